"""The parts of `restore` around the restoration itself: what arrives, where it is written, and the record."""
