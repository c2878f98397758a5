"""Frames that did not come. Only texture goes on in them: objects fade into the background, and none appears."""
