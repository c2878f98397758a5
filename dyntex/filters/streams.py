"""Filters that are given one step at a time."""

from typing import Any

import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.settings import guard_settings
from .._support.tensors import ArrayLike, as_real, tensors_in
from .._support.transforms import is_transformed
from .batch import as_data
from .engine import Engine
from .kalman import statistics
from .linalg import sandwich
from .stepper import Stepper, Taken
from .system.inputs import input_size
from .system.linear_system import LinearSystem, space_of
from .system.state_space import StateSpace


class FilterStream:
    """Takes one step's observations at a time. With the same seed, its outputs are those of `run`."""

    def __init__(self, engine: Engine, seed: int) -> None:
        self._space = space = engine.space
        self._stepper = Stepper(engine, seed)
        self._shape: tuple[int, ...] = (space.m,) if space.batch is None else (space.batch, space.m)
        self._dtype = torch.float64
        self._edits = space.edits()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _edits=state["_space"].edits())

    def _follow(self) -> None:
        """A perceptual filter's past output rests on the system that it started with, so it keeps that one."""
        if edited := [name for name, count in self._space.edits().items() if count != self._edits[name]]:
            raise DyntexError(f"{edited[0]} was edited in place while this stream was running; start a new stream")

    @guard_settings
    def step(self, y: ArrayLike | None, inputs: ArrayLike | None = None) -> Tensor:
        """y (m,) or (batch, m) gives a state (n,) or (batch, n). None or NaN is missing.

        `inputs` are (p,) or (batch, p). The first call fixes the shape and the dtype; None there means one sequence.
        """
        self._follow()
        return self._advance(self._rows(y), inputs)

    def _rows(self, y: ArrayLike | None) -> Tensor:
        """(batch, 1, m)."""
        m = self._space.m
        started = self._stepper.position > 0
        data = as_data(self._space, torch.full(self._shape, torch.nan, dtype=self._dtype) if y is None else y)
        data = data[None] if data.ndim == 0 and m == 1 else data
        if not started and data.ndim in (1, 2) and data.shape[-1] == m and data.numel():
            self._shape = tuple(data.shape)
            self._dtype = data.dtype
        if data.shape != self._shape:
            wanted = self._shape if started else f"({m},) or (batch, {m})"
            both = "; that could be one step of a batch (pass y[:, None]), or several steps of one sequence (use run)"
            raise DyntexError(f"y must have shape {wanted}, got {tuple(data.shape)}{both * (data.ndim == m == 1)}")
        return data.to(self._dtype, copy=True).reshape(-1, 1, m)

    def _advance(self, rows: Tensor, inputs: ArrayLike | None, system: StateSpace | None = None) -> Tensor:
        arrays = (system or self._space).arrays
        if is_transformed(rows, *arrays.values(), *self._space.arrays.values(), *tensors_in(inputs)):
            raise DyntexError(
                "a stream keeps state between calls, so it works with backward() but not with forward-mode "
                "derivatives or torch.func; use run or log_likelihood, with per_sequence for a batch of systems"
            )
        return self._stepper.extend(rows, self._inputs(inputs, len(rows)), system).reshape(*self._shape[:-1], -1)

    def _inputs(self, inputs: ArrayLike | None, batch: int) -> Tensor | None:
        p = input_size(self._space, inputs, needed=self._stepper.position > 0)
        if p is None or inputs is None:
            return None
        u = as_real("inputs", inputs)
        if u.shape not in ((p,), (batch, p), *[()] * (p == 1)):
            raise DyntexError(f"inputs must have shape ({p},) or ({batch}, {p}), got {tuple(u.shape)}")
        return u.reshape(-1, 1, p)


class KalmanStream(FilterStream):
    """The Kalman filter's stream. Its properties describe the last step, after a dimension for the batch if any."""

    def __init__(self, engine: Engine, seed: int, system: LinearSystem) -> None:
        super().__init__(engine, seed)
        self._system = system

    def _follow(self) -> None:
        space = space_of(self._system)
        if space.revision != self._space.revision:
            self._space = space
            self._stepper.go_on_with(space)

    @guard_settings
    def step(
        self,
        y: ArrayLike | None,
        inputs: ArrayLike | None = None,
        *,
        A: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        C: ArrayLike | None = None,
        R: ArrayLike | None = None,
    ) -> Tensor:
        """As `FilterStream.step`. A, Q, C and R stand in for the system's own, for this step alone.

        With three dimensions, one is given for each sequence. The first step starts from P0, and uses no A or Q.
        """
        self._follow()
        rows = self._rows(y)
        arrays = {"A": A, "Q": Q, "C": C, "R": R}
        given = {name: as_real(name, array) for name, array in arrays.items() if array is not None}
        return self._advance(rows, inputs, self._system_with(given, len(rows)) if given else None)

    def _system_with(self, given: dict[str, Tensor], batch: int) -> StateSpace:
        space = self._space
        step = min(self._stepper.position, (space.steps or self._stepper.position + 1) - 1)
        own = {name: space.entry(name, step) for name in ("A", "Q", "C", "R", "P0")}
        shared = own | {name: array.to(own[name].device) for name, array in given.items()}
        each = (space.per_sequence & own.keys() - given.keys()) | {name for name in given if given[name].ndim == 3}
        system = LinearSystem(*shared.values(), per_sequence=each).to(space.device)
        found = space_of(system)
        if (found.n, found.m) != (space.n, space.m) or found.batch not in (None, batch):
            shapes = ", ".join(f"{name} has shape {tuple(array.shape)}" for name, array in given.items())
            raise DyntexError(f"this stream has {batch} sequences with n = {space.n} and m = {space.m}, but {shapes}")
        return found

    def _taken(self, name: str) -> Taken:
        if (taken := self._stepper.taken) is None:
            raise DyntexError(f"{name} describes the last step, and none has been taken")
        return taken

    def _shaped(self, values: Tensor, dimensions: int) -> Tensor:
        """From (sequences or 1, ...) or a shared array."""
        own = values.shape[values.ndim - dimensions :]
        values = values.reshape(-1, *own).to(self._dtype).to(self._space.device)
        return values.expand(self._shape[0], *own).clone() if len(self._shape) > 1 else values[0].clone()

    @property
    @guard_settings
    def covariance(self) -> Tensor:
        """Of the state's error, (n, n)."""
        return self._shaped(self._taken("covariance").step.P, 2)

    @property
    @guard_settings
    def innovation(self) -> Tensor:
        """y less its prediction, (m,); NaN where y was missing."""
        taken = self._taken("innovation")
        sequences = taken.sequences()
        y, drive = sequences.signals
        predicted = sequences.start @ taken.step.A.mT + (0 if drive is None else drive[..., 0, :])
        innovation = y[..., 0, :] - predicted @ taken.array("C").mT
        return self._shaped(innovation.where(taken.seen(), torch.nan), 1)

    @property
    @guard_settings
    def innovation_covariance(self) -> Tensor:
        """C P C' + R for the predicted P, (m, m)."""
        taken = self._taken("innovation_covariance")
        Q, C, R = map(taken.array, "QCR")
        predicted = Q if taken.last_step is None else sandwich(taken.step.A, taken.last_step.P) + Q
        return self._shaped(sandwich(C, predicted) + (R.diag_embed() if taken.space.diagonal_noise else R), 2)

    @property
    @guard_settings
    def log_likelihood(self) -> Tensor:
        """log p(y | the earlier y), of its observed values. Over the steps it sums to the filter's."""
        return self._shaped(statistics.log_likelihood(self._taken("log_likelihood").sequences()), 0)
