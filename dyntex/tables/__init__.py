"""Filtering files."""
