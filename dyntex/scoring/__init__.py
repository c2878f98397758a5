"""Scores of a video against the truth, and the side-by-side comparison of several videos."""
