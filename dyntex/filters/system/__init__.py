"""This package holds the public `LinearSystem`, its checks and its files, and the `StateSpace` that filters read."""
