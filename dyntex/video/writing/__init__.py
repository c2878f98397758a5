"""From frames to files and pipes."""
