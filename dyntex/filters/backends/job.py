"""What a back end is given, and what it gives back.

A *back end* is one way of computing a result for a batch. A *job* is one result that is wanted of one filter for one
batch. A back end may *decline* sequences on which it loses precision, and a safer one then does them. A mask is (steps,
m), or (steps, 1) if only whole steps are missing, and its *width* is that last size. A filter's *own mask* is the
`observed` that it was made with. *Padding* is the steps after a sequence's end, in a batch of longer ones. `space` is
the checked system, with n states and m observed values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.devices import free_bytes
from ..._support.tensors import can_use_numpy, wants_gradients
from ..batch import Batch
from ..designer import FilterDesigner
from ..patterns import is_clean, seen_elements

# A back end that works on a GPU plans to fill this share of its free memory. The rest is for workspaces and for
# fragmentation, so a larger share risks running out.
_DEVICE_MEMORY_SHARE = 0.5

Wanted = Literal[
    "means",
    "covariances",
    "log_likelihood",
    "smoothed_means",
    "smoothed_covariances",
    "lag_one_covariances",
    "posterior_sample",
    "forecast",
]


@dataclass(frozen=True)
class Job:
    """One result that is wanted of one filter, for one batch."""

    designer: FilterDesigner
    batch: Batch
    wanted: Wanted = "means"  # "means" is the filter's output. Only the Kalman filter has the others.
    seed: int = 0
    ahead: int = 0  # A forecast is for so many steps at the end of each sequence.

    @property
    def count(self) -> int:
        """The number of sequences."""
        return len(self.batch.y)

    @property
    def steps(self) -> int:
        """The number of steps, with any padding."""
        return self.batch.y.shape[1]

    @property
    def device(self) -> torch.device:
        """The device of the data."""
        return self.batch.y.device

    @property
    def own_mask(self) -> np.ndarray:
        """The steps (steps,) that the filter was told are observed."""
        return self.designer.horizon.mask(0, self.steps)

    @property
    def wants_gradients(self) -> bool:
        """Whether the result must pass gradients to the data or to the system."""
        return wants_gradients(*self.batch.tensors(), *self.designer.space.arrays.values())

    @cached_property
    def gaps(self) -> np.ndarray | None:
        """The masks (batch, steps, 1 or m) of the values that count, or None if all of y is finite.

        Padding counts as observed zeros. It cannot affect a causal result, it lets sequences of different lengths share
        a design, and it keeps the covariance of an unstable system from overflowing. But a final gap goes on through
        the padding, since an observation after a long one could fail. The masks of a filter that is optimised for each
        pattern cover the whole horizon, with nothing observed after a sequence's end.
        """
        batch, horizon = self.batch, self.designer.horizon
        is_optimised = self.designer.strategy.one_at_a_time
        later_steps = (horizon.steps or self.steps) - self.steps if is_optimised else 0
        if not later_steps and batch.lengths is None and is_clean(batch.y):
            return None
        seen = seen_elements(batch, self.own_mask)
        if is_optimised:
            return np.pad(seen, ((0, 0), (0, later_steps), (0, 0)))
        if batch.lengths is not None:
            last = batch.lengths - 1
            ends_in_gap = self.own_mask[last] & ~seen[np.arange(self.count), last].any(1)
            padding = (np.arange(self.steps) > last[:, None]) & ~ends_in_gap[:, None]
            seen = seen | (padding & self.own_mask)[..., None]
        return seen

    @property
    def seen(self) -> np.ndarray:
        """The same masks as `gaps`, also if all of y is finite."""
        return np.broadcast_to(self.own_mask[:, None], (self.count, self.steps, 1)) if self.gaps is None else self.gaps

    @property
    def ends(self) -> np.ndarray:
        """The number of steps (batch,) up to each sequence's last observation, or 1 if it has none."""
        observed = np.asarray(self.seen.any(2))
        if self.batch.lengths is not None:
            observed &= np.arange(self.steps) < self.batch.lengths[:, None]
        observed[:, 0] = True
        return self.steps - observed[:, ::-1].argmax(1)

    @property
    def misses_only_whole_steps(self) -> bool:
        """Whether every step is either fully observed or fully missing."""
        return self.seen.shape[2] == 1

    def select(self, rows: np.ndarray) -> "Job":
        """Return the same job for the sequences with these ascending row numbers, without another scan for gaps."""
        if len(rows) == self.count:
            return self
        part = replace(self, batch=self.batch.select(rows))
        if "gaps" in vars(self):
            vars(part)["gaps"] = None if self.gaps is None else self.gaps[rows]
        return part

    def empty_output(self) -> Tensor:
        """Return a tensor (batch, steps, n) for the filter's output."""
        y, n = self.batch.y, self.designer.space.n
        if can_use_numpy(y):  # NumPy asks for huge pages, which fill several times faster.
            return torch.from_numpy(np.empty((*y.shape[:2], n), y.detach().numpy().dtype))
        return y.new_empty(*y.shape[:2], n)


class Outcome(NamedTuple):
    """A back end's result (batch, ...), and the rows that it declined, for which that result holds nothing of use."""

    result: Tensor | None  # This may be None if every row is declined.
    declined: np.ndarray


Backend = Callable[[Job], Outcome]


def device_budget(device: torch.device) -> int:
    """Return the number of bytes that a back end may plan to use on a device."""
    return int(_DEVICE_MEMORY_SHARE * free_bytes(device))


def row_ranges(count: int, most: int) -> list[np.ndarray]:
    """Split `count` rows into as few equal ranges as possible, with at `most` so many rows each, and at least one."""
    return np.array_split(np.arange(count), -(-count // max(1, most)))
