"""The first stage: check an observation, repair its lost and clipped values, and estimate its noise level."""
