"""The paper's model of a dynamic texture: how it is trained, observed, sampled and rendered.

`texture.py` holds the model, and `training.py` lists the steps that fit it. `camera.py` and `observation.py` say how
frames are observed, `trajectory.py` draws latents, and `render.py` turns them into frames.
"""
