"""The least-error picture, and what is shown in its place during a gap."""
