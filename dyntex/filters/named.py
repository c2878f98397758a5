"""Filters by the names that the command line uses."""

from .._support.errors import one_of
from .._support.names import FILTERS
from .._support.tensors import ArrayLike
from .api import (
    Filter,
    KalmanFilter,
    OptimalPerceptualFilter,
    PerceptualKalmanFilter,
    PerSampleFilter,
    StationaryPerceptualFilter,
    engine_of,
)
from .stepper import Stepper
from .system.linear_system import LinearSystem

_PLAIN = {"kalman": KalmanFilter, "tic": PerSampleFilter, "stationary": StationaryPerceptualFilter}
_WEIGHTED = {"pkf": PerceptualKalmanFilter, "optimal": OptimalPerceptualFilter}


def check_filter_name(name: str, allowed: tuple[str, ...] = FILTERS) -> str:
    return one_of("filter", name, allowed)


def make_filter(name: str, system: LinearSystem, steps: int | None = None, observed: ArrayLike | None = None) -> Filter:
    family, _, weights = check_filter_name(name).partition("-")
    if family in _PLAIN:
        return _PLAIN[family](system, steps, observed)
    return _WEIGHTED[family](system, steps, observed, weights or "total")


def make_stepper(name: str, system: LinearSystem, seed: int = 0) -> Stepper:
    """For a filter that needs no horizon."""
    return Stepper(engine_of(make_filter(name, system)), seed)
