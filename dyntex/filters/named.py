"""Filters by the names that the command line uses."""

from .._support.errors import DyntexError
from .._support.names import FILTERS
from .._support.tensors import ArrayLike
from .base import Filter
from .kalman import KalmanFilter
from .optimal import OptimalPerceptualFilter
from .perceptual import PerceptualKalmanFilter, PerSampleFilter, StationaryPerceptualFilter
from .system import LinearSystem

_PLAIN = {"kalman": KalmanFilter, "tic": PerSampleFilter, "stationary": StationaryPerceptualFilter}
_WEIGHTED = {"pkf": PerceptualKalmanFilter, "optimal": OptimalPerceptualFilter}


def check_filter_name(name: str, allowed: tuple[str, ...] = FILTERS) -> str:
    if name not in allowed:
        raise DyntexError(f"filter must be one of {', '.join(allowed)}, got {name!r}")
    return name


def make_filter(name: str, system: LinearSystem, steps: int | None = None, observed: ArrayLike | None = None) -> Filter:
    family, _, weights = check_filter_name(name).partition("-")
    if family in _PLAIN:
        return _PLAIN[family](system, steps, observed)
    return _WEIGHTED[family](system, steps, observed, weights or "total")
