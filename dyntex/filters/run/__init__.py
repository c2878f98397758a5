"""Applying gains to data."""
