"""TRANSITIONAL."""

# ruff: noqa
from .api import Filter as Filter
from .api import engine_of as engine_of
from .api import KalmanFilter as KalmanFilter
from .api import PerSampleFilter as PerSampleFilter
from .api import StationaryPerceptualFilter as StationaryPerceptualFilter
from .api import PerceptualKalmanFilter as PerceptualKalmanFilter
from .api import OptimalPerceptualFilter as OptimalPerceptualFilter
