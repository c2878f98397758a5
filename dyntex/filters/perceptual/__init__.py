"""The gains of the perceptual filters."""
