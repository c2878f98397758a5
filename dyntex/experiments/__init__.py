"""The paper's four experiments, with their measurements and plots, and the demo that runs them."""
