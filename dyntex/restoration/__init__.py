"""Restoring real footage. `pipeline.py` shows the way of one frame: clean, estimate, paint, add detail."""
