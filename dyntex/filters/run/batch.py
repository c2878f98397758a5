"""TRANSITIONAL."""
# ruff: noqa
from ..batch import Signals as Signals
from ..batch import Batch as Batch
from ..batch import part_of as part_of
from ..batch import as_data as as_data
from ..batch import other_readings as other_readings
from ..batch import Form as Form
from ..batch import checked_batch as checked_batch
