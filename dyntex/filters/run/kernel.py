"""TRANSITIONAL."""
# ruff: noqa
from ..means import Array as Array
from ..means import Means as State
from ..means import Sensing as Sensing
from ..means import Mixing as Mixing
from ..means import StepMatrices as Matrices
from ..means import Placement as Placement
from ..means import matrices as matrices
from ..means import advance as advance
