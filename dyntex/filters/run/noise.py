"""TRANSITIONAL."""
# ruff: noqa
from ..noise import sequence_keys as sequence_keys
from ..noise import normal as normal
