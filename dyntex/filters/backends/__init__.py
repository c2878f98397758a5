"""The ways of filtering a batch."""
