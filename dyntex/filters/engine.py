"""The way of a checked batch: group it by pattern, design each group's gains, apply them."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.cores import cores, limit_threads, parallel_map
from .._support.devices import free_bytes
from .._support.errors import DyntexError
from .._support.tensors import ArrayLike, wants_gradients
from . import patterns
from .backends import lanes
from .backends import scheduled as runner
from .batch import Batch
from .kalman.observation import MeasurementModels
from .kalman.statistics import Sequences
from .linalg import LARGE
from .patterns import Group
from .run import compiled
from .schedule import Schedule, Scheduler, Segment, each_step
from .strategies import Strategy
from .system.linear_system import LinearSystem, space_of
from .system.state_space import StateSpace

_DESIGN_BUDGET_BYTES = 2**28  # for the patterns that are designed together
_KEPT_BYTES = 2**27  # for gains that are kept from one run to the next
_THREADED_STATE = 384  # from this n on, a single product is worth sharing out
_SINGLE_PATTERN_STATE = 64
_PATTERNS_AT_ONCE = 64
_MANY_DESIGNS = 512  # steps x patterns, from which the Kalman filter of a small system goes in lanes


class Horizon(NamedTuple):
    """What a filter is designed for."""

    space: StateSpace
    steps: int | None
    observed: np.ndarray | None

    @classmethod
    def checked(cls, system: LinearSystem, steps: int | None, observed: ArrayLike | None) -> "Horizon":
        space = space_of(system)
        mask = None
        if observed is not None:
            mask = np.array(observed.cpu().numpy() if isinstance(observed, Tensor) else observed)
            if mask.dtype != bool or mask.ndim != 1 or steps not in (None, len(mask)):
                raise DyntexError(
                    f"observed must be a boolean mask of shape ({steps or 'steps'},), "
                    f"got {mask.dtype} of shape {mask.shape}"
                )
            steps = len(mask)
        steps = space.steps if steps is None else steps
        return cls(space, None if steps is None else space.check_steps(steps), mask)

    def length(self, needed_by: str) -> int:
        if self.steps is None:
            raise DyntexError(f"{needed_by} needs a horizon: give steps")
        return self.steps

    def extended(self, steps: int) -> "Horizon":
        """With so many more steps, in which nothing is observed."""
        observed = None if self.observed is None else np.pad(self.observed, (0, steps))
        return Horizon(self.space, self.steps and self.steps + steps, observed)

    def mask(self, start: int, steps: int) -> np.ndarray:
        return np.broadcast_to(True, steps) if self.observed is None else self.observed[start : start + steps]


def threads_for(space: StateSpace) -> AbstractContextManager[None]:
    return limit_threads(cores() if space.n >= _THREADED_STATE else 1)


class Designed(NamedTuple):
    sensors: MeasurementModels  # their system is that of the group's sequences
    plan: Schedule


class Engine:
    """A recipe over a horizon. Gains for its own mask are kept if they are few, else found again for each use."""

    def __init__(self, horizon: Horizon, recipe: Strategy) -> None:
        self.horizon = horizon
        self.space = horizon.space.detached() if recipe.is_perceptual else horizon.space
        self.recipe = recipe
        self._sensors = MeasurementModels(recipe.space)
        self._kept: list[Segment] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": None, "_sensors": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _sensors=MeasurementModels(state["recipe"].space))

    def threads(self) -> AbstractContextManager[None]:
        return threads_for(self.space)

    def design_ahead(self) -> None:
        """Design now, so that a system that cannot be filtered is refused at once, unless a run can do it faster."""
        space = self.recipe.space
        steps = self.horizon.steps
        if steps is None or space.gains_per_sequence:
            return
        beside_the_run = space.n >= LARGE and space.device.type == "cpu"
        if self._sensors.singular_noise or not (beside_the_run or self._suits_lanes(1, steps, clean=True)):
            for done, stretch in enumerate(self.planned().plan):
                if done * self._bytes_per_stretch() > _KEPT_BYTES:
                    break
                stretch.gains.finish()

    def _bytes_per_stretch(self) -> int:
        n = self.space.n
        r = n if self._sensors.collapses else self.space.m
        return 8 * (n * n + n * r + r * r + (2 * n * r if self.recipe.is_perceptual else 0))

    def planned(self) -> Designed:
        """The design for the filter's own mask, of a system that all sequences share."""
        steps = self.horizon.length("this")
        if any(array.requires_grad for array in self.recipe.space.arrays.values()):  # a graph serves one backward pass
            return self._design(self.recipe, None, steps)
        return Designed(self._sensors, self._kept or self._keeping(self._design(self.recipe, None, steps).plan))

    def _keeping(self, plan: Schedule) -> Iterator[Segment]:
        kept: list[Segment] | None = []
        for stretch in plan:
            if kept is not None:
                kept.append(stretch)
                kept = kept if len(kept) * self._bytes_per_stretch() <= _KEPT_BYTES else None
            yield stretch
        self._kept = kept

    def _design(self, recipe: Strategy, seen: np.ndarray | None, steps: int) -> Designed:
        shared = recipe is self.recipe and not any(array.requires_grad for array in recipe.space.arrays.values())
        sensors = self._sensors if shared else MeasurementModels(recipe.space)
        mask = self.horizon.mask(0, steps)[:, None] if seen is None else seen
        return Designed(sensors, Scheduler(sensors, recipe.gain_rule(seen)).schedule(mask))

    def each_planned(self, steps_held: int, singly: bool = False) -> Iterator[Designed]:
        """The same for any system. With per-sequence gains, designs for parts of the batch, in order."""
        steps = self.horizon.length("this")
        count = self.recipe.space.batch
        if count is None:
            yield self.planned()
        elif singly or self.recipe.one_at_a_time:
            yield from (self._design(self.recipe.for_sequences(row), None, steps) for row in range(count))
        else:
            most = self._capacity(1, 1, steps, steps_held)
            for start in range(0, count, most):
                yield self._design(self.recipe.for_sequences(slice(start, start + most)), None, steps)

    def _capacity(self, members: int, width: int, steps: int, steps_held: int) -> int:
        if self.recipe.one_at_a_time:
            return 1
        space = self.recipe.space
        n = space.n
        m = space.m
        r = n if self._sensors.collapses else m
        own_sensor = width > 1 or not space.per_sequence.isdisjoint(("C", "R"))
        sensor = 4 * m * (n if space.diagonal_noise else n + m) * own_sensor
        each = 8 * steps_held * (6 * (n + r) ** 2 + sensor + 3 * members * (m + n)) + steps * width
        return max(1, min(_DESIGN_BUDGET_BYTES, free_bytes(space.device) // 4) // each)

    def _designed_groups(
        self, batch: Batch, clean: bool, steps_held: int, singly: bool = False
    ) -> Iterator[tuple[Group, Designed]]:
        steps = batch.y.shape[1]
        per_sequence = self.recipe.space.gains_per_sequence
        cover = patterns.lone_groups if per_sequence else patterns.groups
        observed = self.horizon.mask(0, steps)
        for group in cover(
            batch,
            observed,
            clean,
            lambda members, width: 1 if singly else self._capacity(members, width, steps, steps_held),
        ):
            recipe = self.recipe
            if per_sequence and isinstance(group.rows, Tensor):
                rows = group.rows[:, 0] + batch.first_row
                recipe = recipe.for_sequences(int(rows) if recipe.one_at_a_time else rows)
            is_own = group.seen is None and not per_sequence
            yield group, self._for_own_mask(steps) if is_own else self._design(recipe, group.seen, steps)

    def _for_own_mask(self, steps: int) -> Designed:
        return self._design(self.recipe, None, steps) if self.horizon.steps is None else self.planned()

    def _suits_lanes(self, count: int, steps: int, clean: bool) -> bool:
        space = self.recipe.space
        if self.recipe.is_perceptual or max(space.n, space.m) > lanes.LARGEST or steps < 3:
            return False
        if self._sensors.singular_noise or space.device != space.arrays["A"].device:
            return False
        observed = self.horizon.observed
        changes = 0 if observed is None else int(np.count_nonzero(np.diff(observed)))
        if space.gains_per_sequence or not clean:
            return count * steps >= _MANY_DESIGNS * 8
        return (steps if space.gains_vary else 8 * changes) >= _MANY_DESIGNS

    def run(self, batch: Batch, seed: int) -> Tensor:
        """States (batch, steps, n). Two kinds of job have a quicker way, which may decline."""
        count, steps, _ = batch.y.shape
        perceptual = self.recipe.is_perceptual
        out = runner.empty_output(batch, self.space.n)
        with self.threads():
            if runner.suits_projecting_first(self._sensors, batch, out):
                sensors, plan = self._for_own_mask(steps)
                if runner.apply_projecting_first(plan, sensors, batch, seed, perceptual, out):
                    return out
            clean = patterns.is_clean(batch.y)
            plain = not wants_gradients(*batch.tensors(), *self.space.arrays.values())
            if plain and self._suits_lanes(count, steps, clean):
                quick = compiled.filter_compiled if compiled.runs_on(out.device) else lanes.filter_in_lanes
                if quick(self.space, batch, self.horizon.mask(0, steps), out):
                    return out

            def filter_group(job: tuple[Group, Designed]) -> None:
                group, (sensors, plan) = job
                runner.apply(plan, sensors.space, batch, group, seed, perceptual, out)

            singly = plain and not clean and self._suits_single_patterns()
            jobs = self._designed_groups(batch, clean, steps_held=9, singly=singly)
            while some := list(islice(jobs, _PATTERNS_AT_ONCE if singly else 1)):
                parallel_map(filter_group, some) if len(some) > 1 else filter_group(some[0])
        return out

    def _suits_single_patterns(self) -> bool:
        """On a CPU, LAPACK designs large patterns faster one by one, a core for each, than torch does a batch."""
        space = self.recipe.space
        shared = not (space.gains_per_sequence or self.recipe.one_at_a_time)
        return shared and space.n >= _SINGLE_PATTERN_STATE and space.device.type == "cpu"

    def per_sequence(self, batch: Batch, statistic: Callable[[Sequences], Tensor]) -> Tensor:
        """A statistic (..., members, *) of each group, as one (batch, *), in the data's dtype and on its device."""
        return self.in_float64(batch, statistic).to(batch.dtype).to(batch.y.device)

    def in_float64(self, batch: Batch, statistic: Callable[[Sequences], Tensor]) -> Tensor:
        """The same as it is computed, where the system's arrays are."""
        exact = batch.in_float64(self.space.arrays["A"].device)
        count, steps, _ = exact.y.shape
        observed = torch.from_numpy(self.horizon.mask(0, steps).copy()).to(exact.y.device)
        numbers = torch.arange(count, device=exact.y.device)
        results = []
        order = []
        with self.threads():
            for group, (sensors, plan) in self._designed_groups(exact, patterns.is_clean(exact.y), steps_held=steps):
                rows = numbers[group.rows]
                sequences = Sequences(
                    rows=rows,
                    space=sensors.space,
                    steps=[gains.kalman for gains in each_step(plan)],
                    signals=exact.signals(group.rows, slice(None), group.clean),
                    start=exact.initial_state(group.rows, self.space.n),
                    values_seen=(exact.y[group.rows].isfinite().sum(-1) * observed).sum(-1).double(),
                )
                results.append(statistic(sequences).flatten(0, rows.ndim - 1))
                order.append(rows.flatten())
        rows = torch.cat(order)
        place = rows.new_zeros(count).scatter(0, rows, torch.arange(len(rows), device=rows.device))
        return torch.cat(results)[place]
