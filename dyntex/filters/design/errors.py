"""TRANSITIONAL."""
# ruff: noqa
from ..analysis import expected_errors as expected_errors
