"""The paper's four experiments, their plots, and the demo."""
