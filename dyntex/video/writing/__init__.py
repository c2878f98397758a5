"""Writing frames to files, and encoding them for the link between the sender and the receiver."""
