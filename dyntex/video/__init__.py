"""Reading, timing and writing frames. Nothing in this package knows of models.

Start at `reading/series.py`, which opens any clip, and at `writing/output.py`, which writes any output.
"""
