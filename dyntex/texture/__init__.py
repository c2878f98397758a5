"""The paper's model of a dynamic texture: factors, dynamics, the camera, synthesis and rendering."""
