"""Restoring real footage. `pipeline.py` shows the way of one frame: a stage for each folder here."""
