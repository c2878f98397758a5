"""Deciding when frames were taken, which frames are lost, and when each is shown."""
