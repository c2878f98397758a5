"""The public model and its file. It holds a texture, and what restoration has learned of the same scene."""
