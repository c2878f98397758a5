"""The system: its arrays, their checks and files, and samples of it."""
