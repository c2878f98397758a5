"""Designing one filter's gain schedules: for its own mask, for other patterns of gaps, and for each of many systems.

Design is small, sequential, in float64 and full of decisions, so it is done on the CPU whatever the data's device.

To *design* is to compute gains, which depend on the system and the gaps but not on the data's values. `space` is the
checked system, with n states and m observed values. A *strategy* is one kind of filter, bound to a system. A *horizon*
is the number of steps, with the mask of those that are observed. A *schedule* gives the gains of consecutive steps as
*segments*, each of which is a set of gains and the number of steps that it serves. A *pattern* is one sequence's mask
of observed values, and its *members* are the sequences that have it. A mask is (steps, m), or (steps, 1) if only whole
steps are missing, and its *width* is that last size. A filter's *own mask* is the `observed` that it was made with.
"""

import threading
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch

from .._support.devices import free_bytes
from .batch import as_index
from .horizon import Horizon
from .kalman.observation import MeasurementModels
from .schedule import FOREVER, Schedule, Scheduler, Segment, first_steps
from .strategies import Strategy
from .system.state_space import StateSpace
from .transfer import CPU

# The schedule for a filter's own mask is kept between runs if it fits in this many bytes. With less, more filters
# design anew for each run. With more, each filter holds on to more memory.
_CACHE_BYTES = 2**27
# The Python objects of one segment take about this many bytes, beyond the values of its matrices.
_SEGMENT_OVERHEAD_BYTES = 4096
# Patterns are designed together within this many bytes. A larger batch gains nothing on a CPU.
_BATCH_BYTES = 2**28
# They also take at most this share of the free memory, since the estimate of their size is rough.
_FREE_MEMORY_SHARE = 0.25
_VALUE_BYTES = torch.float64.itemsize


class Design(NamedTuple):
    """A gain schedule, and the system on the CPU that it is for."""

    space: StateSpace
    schedule: Schedule


class _ScheduleCache:
    """A schedule that keeps its segments as they are first used, so that nothing is designed before it is needed.

    If more than `capacity` segments come, the cache is given up, and each later pass designs its own. Several threads
    may iterate at once.
    """

    def __init__(self, new_schedule: Callable[[], Iterator[Segment]], capacity: int) -> None:
        self._new_schedule = new_schedule
        self._capacity = capacity
        self._lock = threading.RLock()
        self.segments: list[Segment] | None = []
        self._rest: Iterator[Segment] | None = None  # This continues after the kept segments.

    def _segment(self, index: int) -> Segment | Iterator[Segment] | None:
        """Return that segment, or None after the last. Without a cache, return an iterator from that segment on."""
        if self.segments is not None and index < len(self.segments):
            return self.segments[index]
        # The iterator is put back only after a step that succeeds, since an error or an interrupt ends a generator.
        rest, self._rest = self._rest or islice(self._new_schedule(), index, None), None
        if self.segments is None or len(self.segments) >= self._capacity:
            self.segments = None
            return rest
        if (segment := next(rest, None)) is not None:
            self.segments.append(segment)
        self._rest = rest
        return segment

    def __iter__(self) -> Iterator[Segment]:
        for index in range(FOREVER):
            with self._lock:
                found = self._segment(index)
            if not isinstance(found, Segment):
                yield from found or ()
                return
            yield found


class FilterDesigner:
    """The source of all gain schedules of one strategy over one horizon.

    A strategy that is `one_at_a_time` solves an optimisation for each pattern or system, so it is never given a batch.
    """

    def __init__(self, horizon: Horizon, strategy: Strategy) -> None:
        self.horizon = horizon
        self.strategy = strategy
        self.space = space = strategy.space
        self.models = MeasurementModels(space)
        # A graph of derivatives serves one backward pass, so nothing that holds one is kept.
        self._is_reusable = not any(array.requires_grad for array in space.arrays.values())
        n, r = space.n, self._update_size
        # A segment holds P, K and the root of S, and a perceptual filter's gain before and after whitening.
        values = n * n + n * r + r * r + (2 * n * r if strategy.is_perceptual else 0)
        self.cache = _ScheduleCache(
            self._own_schedule, _CACHE_BYTES // (_VALUE_BYTES * values + _SEGMENT_OVERHEAD_BYTES)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.horizon, self.strategy)

    @property
    def _update_size(self) -> int:
        """The number of elements in an innovation."""
        return self.space.n if self.models.collapses else self.space.m

    def _schedule(self, strategy: Strategy, seen: np.ndarray | None) -> Iterator[Segment]:
        """Start a new schedule for the mask `seen`, or for the filter's own mask if that is None."""
        models = self.models if strategy is self.strategy and self._is_reusable else MeasurementModels(strategy.space)
        mask = self.horizon.mask(0, self.horizon.steps or FOREVER)[:, None] if seen is None else seen
        return Scheduler(models, strategy.gain_rule(seen), strategy.is_perceptual).schedule(mask)

    def _own_schedule(self) -> Iterator[Segment]:
        return self._schedule(self.strategy, None)

    def _branching_schedule(self, seen: np.ndarray) -> Iterator[Segment]:
        """Yield the schedule of one pattern. Until it first differs from the filter's own mask, the cache serves it."""
        differs = np.flatnonzero((seen != self.horizon.mask(0, len(seen))[:, None]).any(1))
        shared = int(differs[0]) if len(differs) else len(seen)
        scheduler = Scheduler(self.models, self.strategy.gain_rule(seen), self.strategy.is_perceptual)
        if shared:
            for segment in first_steps(self.cache, shared):
                yield segment
            scheduler.resume(shared, segment.gains.kalman)
        if shared < len(seen):
            yield from scheduler.schedule(seen[shared:])

    def strategy_for(self, system_rows: np.ndarray) -> Strategy:
        """Return the strategy for the sequences with these rows in the system's per-sequence arrays."""
        if not self.space.gains_per_sequence:
            return self.strategy
        return self.strategy.for_sequences(
            int(system_rows[0]) if self.strategy.one_at_a_time else as_index(system_rows)
        )

    def design(self, steps: int, seen: np.ndarray | None = None, strategy: Strategy | None = None) -> Design:
        """Return the lazy design of the first `steps` steps.

        `seen` is a mask as `Scheduler.schedule` takes it, or None for the filter's own. `strategy` comes from
        `strategy_for`, and must be given if the gains are per sequence.
        """
        strategy = strategy or self.strategy
        may_use_cache = strategy is self.strategy and self._is_reusable
        schedule: Schedule
        if may_use_cache and seen is None:
            schedule = self.cache
        elif may_use_cache and seen is not None and seen.ndim == 2 and not strategy.keeps_memory:
            schedule = self._branching_schedule(seen)
        else:
            schedule = self._schedule(strategy, seen)
        return Design(strategy.space, first_steps(schedule, steps))

    def check(self) -> None:
        """Design the first step, so that a system that cannot be filtered is refused when the filter is made.

        With a singular R, it may take n + 1 more steps until an observation is predicted exactly. A filter without a
        horizon, or with gains for each sequence, is not checked until it runs.
        """
        if self.horizon.steps is not None and not self.space.gains_per_sequence:
            steps = self.space.n + 2 if self.models.singular_noise else 1
            for _ in self.design(min(steps, self.horizon.steps)).schedule:
                pass

    def designs_of_each_system(self, steps: int, singly: bool) -> Iterator[Design]:
        """Yield the design for the filter's own mask. If the gains are per sequence, yield one for each part of them.

        The parts come in order. With `singly`, each is one system, without a batch dimension.
        """
        count = self.space.batch  # This system has only the arrays that decide the gains.
        if count is None:
            yield self.design(steps)
        elif singly or self.strategy.one_at_a_time:
            yield from (self.design(steps, None, self.strategy.for_sequences(row)) for row in range(count))
        else:
            most = self.capacity(members=1, width=1, steps_held=2, device=CPU)
            for start in range(0, count, most):
                yield self.design(steps, None, self.strategy.for_sequences(slice(start, start + most)))

    def capacity(self, members: int, width: int, steps_held: int, device: torch.device) -> int:
        """Return how many patterns may be designed as one batch, and applied on `device`.

        Each has so many `members` and a mask of that `width`, and the matrices of `steps_held` steps are held at once.
        """
        if self.strategy.one_at_a_time:
            return 1
        space = self.space
        n, m = space.n, space.m
        # These are rough counts of values: six copies of a step's QR decomposition, four of the measurement model if
        # the patterns do not share it, and three of the data.
        has_own_model = width > 1 or not space.per_sequence.isdisjoint(("C", "R"))
        model = 4 * m * (n if space.diagonal_noise else n + m) * has_own_model
        values = 6 * (n + self._update_size) ** 2 + model + 3 * members * (m + n)
        budget = min(_BATCH_BYTES, int(_FREE_MEMORY_SHARE * min(map(free_bytes, {CPU, device}))))
        return max(1, budget // (_VALUE_BYTES * steps_held * values))
