"""Restoration of real footage from a small, noisy stream. `pipeline.py` lists the stages that a frame passes."""
