"""Error concealment: the frames that are shown in a gap. Textures go on, objects fade away, and none appears."""
