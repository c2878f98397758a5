from .strategy import OptimalStrategy as OptimalRecipe  # noqa  # TRANSITIONAL
from .strategy import Optimum  # noqa  # TRANSITIONAL
