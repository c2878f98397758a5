"""Making filters by the names that the command line uses, such as "kalman" and "pkf-terminal"."""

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

_WITHOUT_WEIGHTS = {"kalman": KalmanFilter, "tic": PerSampleFilter, "stationary": StationaryPerceptualFilter}
_WITH_WEIGHTS = {"pkf": PerceptualKalmanFilter, "optimal": OptimalPerceptualFilter}


def check_filter_name(name: str, allowed: tuple[str, ...] = FILTERS) -> str:
    """Return the name if it is one of those `allowed`, and otherwise raise an error that lists them."""
    return one_of("filter", name, allowed)


def make_filter(name: str, system: LinearSystem, steps: int | None = None, observed: ArrayLike | None = None) -> Filter:
    """Make the filter of that name. What follows a hyphen in the name gives its `weights`."""
    family, _, weights = check_filter_name(name).partition("-")
    if family in _WITHOUT_WEIGHTS:
        return _WITHOUT_WEIGHTS[family](system, steps, observed)
    return _WITH_WEIGHTS[family](system, steps, observed, weights or "total")


def make_stepper(name: str, system: LinearSystem, seed: int = 0) -> Stepper:
    """Make a `Stepper` for a filter that needs no horizon: "kalman", "tic" or "stationary"."""
    return Stepper(engine_of(make_filter(name, system)), seed)
