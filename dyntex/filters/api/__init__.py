"""The filters as users see them. Each class checks its arguments, and leaves the work to an `Engine`."""

from .base import Filter, engine_of
from .kalman import KalmanFilter
from .perceptual import OptimalPerceptualFilter, PerceptualKalmanFilter, PerSampleFilter, StationaryPerceptualFilter

__all__ = [
    "Filter",
    "KalmanFilter",
    "OptimalPerceptualFilter",
    "PerSampleFilter",
    "PerceptualKalmanFilter",
    "StationaryPerceptualFilter",
    "engine_of",
]
