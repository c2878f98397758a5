"""The stages that estimate the scene without its motion, as it is today, and subtract it from the stream.

Down to the stream's resolution, the background follows the stream's own running mean. Finer detail comes from the
model's mean frame and from the last still, each only where the stream still agrees with it.
"""
