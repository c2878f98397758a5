"""The filters that an experiment compares: dyntex's own by name, and any others through a factory.

A factory is called as `factory(system, steps, observed)`, and returns an object with `run(y, seed)`. dyntex's filter
classes are such factories.

A *contender* is one such filter. `observed` holds a boolean for each step, which is False where y is missing. The state
has n values, and an observation has m. "The paper" is Freirich, Michaeli and Meir, "Perceptual Kalman Filters" (2023).
Its *perceptual* filters give an output that is distributed like the true states.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.tensors import as_real
from ..filters.api import KalmanFilter
from ..filters.named import check_filter_name, make_filter
from ..filters.system.linear_system import LinearSystem
from ..scoring.own_code import call_own_code, check_names, describe_callable

FilterFactory = Callable[[LinearSystem, int, Tensor], Any]
FiltersLike = str | Sequence[str] | Mapping[str, str | FilterFactory]

# "tic" is the paper's temporally inconsistent filter, whose output has the right distribution only at each single step.
# "pkf" is its Perceptual Kalman Filter, and "stationary" is the PKF for an endless horizon. "optimal" is its recursive
# filter with numerically optimised gains. A "terminal" filter is designed for the error of the last step alone, and not
# for the sum over all steps.
FILTER_LABELS = {
    "kalman": "Kalman",
    "tic": "Per-sample (tic)",
    "pkf": "PKF",
    "pkf-terminal": "PKF, terminal",
    "stationary": "Stationary PKF",
    "optimal": "Optimal",
    "optimal-terminal": "Optimal, terminal",
}


class FilterRun(NamedTuple):
    """A filter that has been made, and the `states` (batch, steps, n) that it gave."""

    filter: Any
    states: Tensor


@dataclass(frozen=True)
class Contender:
    """One filter of an experiment.

    Attributes:
        name: Its key in the metrics.
        source: The name of one of dyntex's filters, or a factory.
    """

    name: str
    source: str | FilterFactory

    @property
    def is_built_in(self) -> bool:
        """Whether the filter was chosen by name, so that none of the user's code is involved."""
        return isinstance(self.source, str)

    @property
    def is_from_the_paper(self) -> bool:
        """Whether the filter is one of dyntex's, by name or by class, and not the user's own."""
        return self.is_built_in or getattr(self.source, "__module__", None) == KalmanFilter.__module__

    @property
    def label(self) -> str:
        """What videos, plots and tables call the filter."""
        return FILTER_LABELS.get(self.name, self.name)

    @property
    def description(self) -> str:
        """What `metrics.json` records of how the filter was made."""
        return self.source if isinstance(self.source, str) else describe_callable(self.source)

    def run(self, system: LinearSystem, y: Tensor, observed: np.ndarray, seed: int) -> FilterRun:
        """Make the filter, and run it on y (batch, steps, m), which is NaN at the steps that are not `observed`."""
        steps = len(observed)
        if isinstance(self.source, str):
            made = make_filter(self.source, system, steps, observed)
            return FilterRun(made, made.run(y, seed))
        what = f"the filter {self.name!r}"
        # The user's code gets copies, so that nothing it does can change what the other filters see.
        own = call_own_code(what, self.source, system, steps, torch.tensor(observed))
        if not callable(getattr(own, "run", None)):
            raise DyntexError(f"{what} must have run(y, seed), but {type(own).__name__} has none")
        returned = call_own_code(what, own.run, y.clone(), seed)
        shape = (len(y), steps, system.state_size)
        states = None if returned is None else as_real(f"the result of {what}", returned).detach()
        if states is None or states.shape != shape:
            got = None if states is None else tuple(states.shape)
            raise DyntexError(f"{what} must return states of shape (batch, steps, n) = {shape}, got {got}")
        states = states.to(y.device).to(y.dtype)
        if bad_steps := (~states.isfinite()).any(2).any(0).nonzero().flatten().tolist():
            hint = "" if observed[bad_steps[0]] else "; y is NaN at the steps where `observed` is False"
            raise DyntexError(f"{what} returned NaN or infinity at step {bad_steps[0]}{hint}")
        return FilterRun(own, states)


def contenders_of(filters: FiltersLike, reserved: tuple[str, ...] = ()) -> list[Contender]:
    """Check an experiment's `filters`: names in a list or between commas, or a dict of names and factories.

    No filter may be named "truth" or one of `reserved`, which are the names of the experiment's other results.
    """
    if isinstance(filters, str):
        filters = [name.strip() for name in filters.split(",")]
    if isinstance(filters, Sequence):
        if odd := [item for item in filters if not isinstance(item, str)]:
            raise DyntexError(f'give a filter of your own a name, as in filters={{"mine": Mine}}; got {odd[0]!r}')
        filters = {name: name for name in map(check_filter_name, filters)}
    sources = check_names("filters", filters, '{"kalman": dyntex.KalmanFilter, "mine": Mine}', ("truth", *reserved))
    if not sources:
        raise DyntexError("filters is empty: name at least one")
    for name, source in sources.items():
        if isinstance(source, str):
            check_filter_name(source)
        elif not callable(source):
            raise DyntexError(
                f"the filter {name!r} must be a class or function that is called as factory(system, steps, observed), "
                f"got {type(source).__name__}"
            )
    return [Contender(name, source) for name, source in sources.items()]
