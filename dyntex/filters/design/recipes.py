"""TRANSITIONAL."""
# ruff: noqa
from ..strategies import steady_prediction
