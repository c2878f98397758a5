"""Texture models: factor analysis, dynamics, the camera, the model file and restoration."""
