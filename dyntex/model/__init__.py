"""The public `TextureModel` and its file. A model holds a texture, and what restoration has learned of the same scene.

`texture_model.py` is the public class, `scene.py` is the record behind it, and `file.py` saves and loads that record.
"""
