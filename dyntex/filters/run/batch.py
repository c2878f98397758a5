"""TRANSITIONAL."""
# ruff: noqa
from ..arguments import checked_batch, as_data, other_readings
from ..batch import Batch
