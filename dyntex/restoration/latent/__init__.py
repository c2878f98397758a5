"""The stages that filter the texture model's latents, and the code that turns latents into images."""
