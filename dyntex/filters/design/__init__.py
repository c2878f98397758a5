"""Designing gains. They depend on the system and on what is missing, never on the data."""
