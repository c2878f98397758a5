"""Read a filter's closed forms, and decide whether they describe the run that was made.

The closed forms are `expected_mse`, the error at each step, and `perceptual_distance(window, stride)`, the exact
Wasserstein-2 distance of the output from the true states' distribution. dyntex's filters have both. A filter that the
user's own function made may have neither, or may have them for another experiment: it may be a subclass that replaces
`run`, or have been built for another system, or without the missing steps.

A *closed form* is a quantity that is computed from the system's matrices, without sampling. A *contender* is one of the
filters that an experiment compares. A *window* is a run of consecutive steps whose states are taken as one vector.
"""

import math
from contextlib import suppress
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from .._support.errors import DyntexError, warn
from ..filters.api import OptimalPerceptualFilter, StationaryPerceptualFilter
from ..filters.system.linear_system import LinearSystem
from ..scoring.own_code import call_own_code
from .contenders import Contender

# The closed form of a user's filter is rejected if the measured error would be this unlikely under it. With a larger
# value, right closed forms would be rejected by chance.
_REJECTION_LEVEL = 1e-7


def _describes_its_run(filter: Any, attribute: str) -> bool:
    """Return whether a filter has this closed form, and has not inherited it from a class whose `run` it replaces."""
    for scope in (getattr(filter, "__dict__", {}), *map(vars, type(filter).__mro__)):
        if attribute in scope or "run" in scope:
            return attribute in scope
    return False


def _agrees(expected: Tensor, errors: Tensor) -> bool:
    """Test by Student's t whether squared errors (batch, steps) have the `expected` mean (steps,) over all steps."""
    means = errors.mean(1).cpu()
    if len(means) < 2:
        return True
    limit = stats.t.isf(_REJECTION_LEVEL / 2, len(means) - 1) * float(means.std()) / math.sqrt(len(means))
    return math.isclose(float(means.mean()), float(expected.mean()), abs_tol=limit)


def _same_system(other: object, system: LinearSystem) -> bool:
    """Return whether `other` has the matrices of `system`, as a copy on another device does."""
    if not isinstance(other, LinearSystem):
        return False
    pairs = [(getattr(other, name).cpu(), getattr(system, name).cpu()) for name in ("A", "Q", "C", "R", "P0")]
    return all(torch.equal(theirs, ours) for theirs, ours in pairs)


def _read(contender: Contender, filter: Any, attribute: str, *arguments: int) -> Tensor | None:
    """Read a closed form, or call it with `arguments`, and return it as a vector. None means that there is none."""

    def read() -> Any:
        value = getattr(filter, attribute)
        return value(*arguments) if arguments else value

    def read_if_possible() -> Any:
        with suppress(DyntexError):  # One of dyntex's filters that was made without `steps` has no closed form.
            return read()

    if contender.is_built_in:
        return read()
    if not _describes_its_run(filter, attribute):
        return None
    value = call_own_code(f"{attribute} of the filter {contender.name!r}", read_if_possible)
    return None if value is None else torch.as_tensor(value).detach().cpu().double().flatten()


def closed_forms(
    contender: Contender, filter: Any, system: LinearSystem, errors: Tensor, window: int, stride: int
) -> dict[str, Any]:
    """Return the closed forms of a filter that can be trusted, under their keys in `metrics.json`.

    Args:
        contender: The filter's name, and whether it is built in, which means that it was chosen by name.
        filter: The filter.
        system: The system that the truth was sampled from.
        errors: The squared errors of its run, (batch, steps).
        window: The number of steps in each window of the distance.
        stride: The number of steps between the starts of two windows.
    """
    its_system = getattr(filter, "system", system)
    if its_system is not system and not _same_system(its_system, system):
        return {}
    found: dict[str, Any] = {}
    expected = _read(contender, filter, "expected_mse")
    if expected is not None:
        if not contender.is_built_in and (len(expected) != errors.shape[1] or not _agrees(expected, errors)):
            warn(
                f"the expected_mse of the filter {contender.name!r} does not match its measured error, so measured "
                "values are shown; does its factory pass on `steps` and `observed`?"
            )
            return {}
        found["expected_mse"] = expected.tolist()
        if isinstance(filter, OptimalPerceptualFilter):
            # The "cost" is the weighted sum of `expected_mse`. No causal filter whose output is distributed like the
            # true states costs less than "lower_bound". The "gap" is the duality gap, (cost - lower_bound) / cost.
            found |= {"cost": filter.cost, "lower_bound": filter.lower_bound, "gap": filter.gap}
        if isinstance(filter, StationaryPerceptualFilter):
            found["steady_state_mse"] = filter.steady_state_mse
    # A window of 1 with a stride of 1 gives the distance at each single step.
    of_steps = _read(contender, filter, "perceptual_distance", 1, 1)
    of_windows = _read(contender, filter, "perceptual_distance", window, stride)
    if of_steps is not None and of_windows is not None:
        found |= {"exact_distance_step": of_steps.tolist(), "exact_distance_window": of_windows.tolist()}
    return found
