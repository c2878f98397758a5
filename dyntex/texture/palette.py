# TRANSITIONAL: delete the whole file
from .quantiles import KNOTS, KNOTS_PER_DEVIATION, QuantileTable  # noqa: F401

Palette = QuantileTable
