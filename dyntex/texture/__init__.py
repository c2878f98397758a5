"""The dynamic texture model of Freirich et al. (2023): how it is trained, observed, sampled and rendered.

`texture.py` holds the model, and `training.py` lists the steps that fit it. `camera.py` and `observation.py` say how
frames are observed, `trajectory.py` draws latents, and `render.py` turns them into frames.
"""
