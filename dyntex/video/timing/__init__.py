"""When frames were taken, which are lost, and when to show them."""
