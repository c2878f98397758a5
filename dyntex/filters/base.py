"""What all filters share: design once, run on a batch, or step through a stream."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._support.devices import free_bytes
from .._support.errors import DyntexError, check_seed, whole_number
from .._support.tensors import ArrayLike, as_real, suits_numpy
from .design import Coupler, Designer, Plan, expected_errors
from .patterns import Group, fill_missing, groups, seen_elements, whole_steps
from .runner import Runner
from .sensor import Sensors
from .system import LinearSystem

_DESIGN_BUDGET_BYTES = 2**28


class Filter:
    """A causal filter for `system` over `steps` steps, of which those in the mask `observed` have data.

    `steps` may be left out if the mask or a time-varying system gives it. A filter that needs no horizon may
    go without: it then runs on any length, and designs as it goes.
    """

    def __init__(self, system: LinearSystem, steps: int | None = None, observed: ArrayLike | None = None) -> None:
        self._describe(system, steps, observed)
        self._design()

    def _describe(self, system: LinearSystem, steps: int | None, observed: ArrayLike | None) -> None:
        if not isinstance(system, LinearSystem):
            raise DyntexError(f"system must be a LinearSystem, got {type(system).__name__}")
        self.system = self._for_design(system)
        self._observed = None
        if observed is not None:
            mask = np.array(observed.cpu().numpy() if isinstance(observed, Tensor) else observed)
            if mask.dtype != bool or mask.ndim != 1 or steps not in (None, len(mask)):
                raise DyntexError(
                    f"observed must be a boolean mask of shape ({steps or 'steps'},), "
                    f"got {mask.dtype} of shape {mask.shape}"
                )
            self._observed, steps = mask, len(mask)
        steps = system.steps if steps is None else steps
        self.steps = None if steps is None else system._check_steps(steps)
        self._sensors = Sensors(self.system)

    def _for_design(self, system: LinearSystem) -> LinearSystem:
        return system._detached()  # an SVD has no derivative at repeated singular values

    def _design(self) -> None:
        self._plan = None if self.steps is None else list(self._plan_for(self._mask(0, self.steps)[:, None]))

    def _coupler(self) -> Coupler:
        """A fresh coupler for one pass forwards in time."""
        raise NotImplementedError

    def _plan_for(self, seen: np.ndarray) -> Plan:
        return Designer(self._sensors, self._coupler()).plan(seen)

    def _horizon(self, what: str) -> int:
        if self.steps is None:
            raise DyntexError(f"{what} needs a horizon: give steps")
        return self.steps

    def _mask(self, start: int, steps: int) -> np.ndarray:
        if self._observed is None:
            return np.broadcast_to(True, steps)
        return self._observed[start : start + steps]

    @cached_property
    def expected_mse(self) -> Tensor:
        """E|x_k - output_k|^2 for each step, (steps,), in closed form, under the mask `observed`."""
        self._horizon("expected_mse")
        return expected_errors(self._plan or [])

    def _data(self, y: ArrayLike) -> Tensor:
        """Observations on the system's device, in float32 if they came so (or smaller), else in float64."""
        data = as_real("y", y)
        single = self.system.device.type == "mps" or (data.is_floating_point() and data.itemsize <= 4)
        return data.to(torch.float32 if single else torch.float64).to(self.system.device)

    def _batch(self, y: ArrayLike) -> tuple[Tensor, bool]:
        """y as (batch, steps, m), and whether it came as one sequence."""
        data, m = self._data(y), self.system.observation_size
        if data.ndim not in (2, 3) or data.shape[-1] != m or self.steps not in (None, data.shape[-2]):
            shape = f"{self.steps or 'steps'}, {m})"
            raise DyntexError(f"y must have shape (batch, {shape} or ({shape}, got {tuple(data.shape)}")
        if not data.numel():
            raise DyntexError(f"y is empty: its shape is {tuple(data.shape)}")
        return (data[None], True) if data.ndim == 2 else (data, False)

    def _most_patterns(self, members: int, width: int, steps: int, steps_held: int) -> int:
        n, m = self.system.state_size, self.system.observation_size
        r = n if self._sensors.collapse else m
        sensor = 0 if width == 1 else 4 * m * (n if self.system.diagonal_noise else n + m)
        each = 8 * steps_held * (6 * (n + r) ** 2 + sensor + 3 * members * (m + n)) + steps * width
        return max(1, min(_DESIGN_BUDGET_BYTES, free_bytes(self.system.device) // 4) // each)

    def _groups(self, y: Tensor, first_sequence: int = 0, steps_held: int = 9) -> Iterator[tuple[Group, Plan]]:
        steps = y.shape[1]
        mask = self._mask(0, steps)
        for group in groups(y, mask, lambda c, w: self._most_patterns(c, w, steps, steps_held), first_sequence):
            if group.seen is None and self._plan is not None:
                yield group, self._plan
            else:
                yield group, self._plan_for(mask[:, None] if group.seen is None else group.seen)

    def run(self, y: ArrayLike, seed: int = 0, *, first_sequence: int = 0) -> Tensor:
        """Filter y (batch, steps, m) into states (batch, steps, n), or one sequence (steps, m) into (steps, n).

        NaN marks missing data, in whole steps or single elements. To filter a large batch in parts with the
        same result, pass each part's position as `first_sequence`.
        """
        data, single = self._batch(y)
        seed, first_sequence = check_seed(seed), whole_number("first_sequence", first_sequence, 0)
        out = _empty(data, *data.shape[:2], self.system.state_size)
        for group, plan in self._groups(data, first_sequence):
            rows = torch.arange(len(data), device=data.device) if group.rows is None else group.rows
            runner = Runner(self.system, rows + first_sequence, data.dtype, seed)
            if group.clean:
                _run_all(runner, plan, data, out)
                continue
            for block in runner.blocks(plan):
                span = slice(runner.position, runner.position + len(block))
                part = data.new_empty(*rows.shape, len(block), out.shape[-1])
                runner.run(block, fill_missing(data[:, span][rows], runner.offset_at(len(block))), part)
                if part.requires_grad:  # padding repeats a row, whose gradient must count once
                    first = torch.ones_like(rows, dtype=torch.bool)
                    first[..., 1:] = rows[..., 1:] != rows[..., :1]
                    part = torch.where(first[..., None, None], part, part.detach())
                out[rows, span] = part
        return out[0] if single else out

    def stream(self, seed: int = 0) -> "FilterStream":
        """A step-by-step form of `run`, in constant memory."""
        return FilterStream(self, check_seed(seed))


def _empty(like: Tensor, *shape: int) -> Tensor:
    if suits_numpy(like):  # numpy asks for huge pages, which fill several times faster
        return torch.from_numpy(np.empty(shape, like.detach().numpy().dtype))
    return like.new_empty(shape)


def _run_all(runner: Runner, plan: Plan, y: Tensor, out: Tensor) -> None:
    start = 0
    for block in runner.blocks(plan):
        span = slice(start, start + len(block))
        runner.run(block, y[..., span, :], out[..., span, :])
        start = span.stop


class FilterStream:
    """Takes one step's observations at a time. With the same seed, its outputs are those of `run`."""

    def __init__(self, source: Filter, seed: int, first_sequence: int = 0) -> None:
        self._filter, self._seed, self._first = source, seed, first_sequence
        self._designer = Designer(source._sensors, source._coupler())
        self._runner: Runner | None = None
        self._shape: tuple[int, ...] = (source.system.observation_size,)
        self._dtype = torch.float64
        self._split = False

    def step(self, y: ArrayLike | None) -> Tensor:
        """y (m,) or (batch, m) gives a state (n,) or (batch, n). None or NaN is missing.

        The first call fixes the shape and the dtype; None there means one sequence.
        """
        m = self._filter.system.observation_size
        data = self._filter._data(torch.full(self._shape, torch.nan, dtype=self._dtype) if y is None else y)
        if self._runner is None and data.ndim in (1, 2) and data.shape[-1] == m and data.numel():
            self._shape, self._dtype = tuple(data.shape), data.dtype
        if data.shape != self._shape:
            wanted = self._shape if self._runner else f"({m},) or (batch, {m})"
            raise DyntexError(f"y must have shape {wanted}, got {tuple(data.shape)}")
        states = self._extend(data.to(self._dtype).reshape(-1, 1, m), missing=y is None)
        return states.reshape(*self._shape[:-1], -1)

    def _observe_through(self, system: LinearSystem) -> None:
        """Go on from the present state with that system's C and R."""
        self._designer.riccati.use(Sensors(system))

    def _extend(self, y: Tensor, missing: bool = False) -> Tensor:
        """The next steps at once: (batch, steps, m) gives (batch, steps, n)."""
        source, (batch, steps, _) = self._filter, y.shape
        if self._runner is None:
            sequences = torch.arange(batch, device=y.device) + self._first
            self._runner = Runner(source.system, sequences, y.dtype, self._seed)
        runner = self._runner
        if source.steps is not None and runner.position + steps > source.steps:
            raise DyntexError(f"the filter was designed for {source.steps} steps, and all have been taken")
        observed = source._mask(runner.position, steps) & (not missing)
        seen = whole_steps(seen_elements(y, observed, self._first, runner.position))
        y = fill_missing(y, runner.offset_at(steps), seen)
        shared = (seen == seen[0]).all()
        plan = self._designer.plan(seen[0] if shared else seen)
        if not shared and not self._split:
            self._split = True
            runner.split()
        out = y.new_empty(batch, steps, source.system.state_size)
        _run_all(runner, plan, *((y[:, None], out[:, None]) if self._split else (y, out)))
        return out
