"""TRANSITIONAL."""
# ruff: noqa
from ..perceptual.costs import Cost as Cost
from ..perceptual.costs import step_weights as step_weights
from ..perceptual.costs import CostMatrices as CostMatrices
from ..perceptual.costs import CostReader as CostReader
