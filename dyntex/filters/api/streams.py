"""Filters that are given one step at a time. They check each step's arguments, and leave the work to a `Stepper`.

`space` is the checked system, with n states and m observed values.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.errors import DyntexError
from ..._support.settings import guard_settings
from ..._support.tensors import ArrayLike, as_real, tensors_in
from ..._support.transforms import is_transformed
from ..arguments import as_data
from ..engine import Engine
from ..kalman import statistics
from ..linalg import sandwich
from ..stepper import LastStep, Stepper
from ..system.inputs import input_size
from ..system.linear_system import LinearSystem, space_of
from ..system.state_space import REQUIRED, StateSpace
from ..transfer import CPU


class FilterStream:
    """A filter that takes one step's observations at a time. With the same seed, its outputs are those of `run`."""

    def __init__(self, engine: Engine, seed: int) -> None:
        self._space = space = engine.space
        self._stepper = Stepper(engine, seed)
        self._shape: tuple[int, ...] = (space.m,) if space.batch is None else (space.batch, space.m)
        self._dtype = torch.float64
        self._edits = space.edits()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _edits=state["_space"].edits())

    def _notice_edits(self) -> None:
        """Refuse to go on after an edit in place, since a perceptual filter's past output rests on the old system."""
        if edited := [name for name, count in self._space.edits().items() if count != self._edits[name]]:
            raise DyntexError(f"{edited[0]} was edited in place while this stream was running; start a new stream")

    @guard_settings
    def step(self, y: ArrayLike | None, inputs: ArrayLike | None = None) -> Tensor:
        """Take one step. The first call fixes the shape and the dtype, and None there means one sequence in float64.

        Args:
            y: The step's observations, (m,) or (batch, m). None is a missing step, and NaN is a missing element.
            inputs: The step's control inputs, (p,) or (batch, p). The first step needs none.

        Returns:
            The state, (n,) or (batch, n).

        Example:
            >>> stream = dyntex.PerSampleFilter(dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1)).stream()
            >>> stream.step([[2.0], [3.0]]).shape, stream.step(None).shape
            (torch.Size([2, 1]), torch.Size([2, 1]))
        """
        self._notice_edits()
        return self._advance(self._checked(y), inputs)

    def _checked(self, y: ArrayLike | None) -> Tensor:
        """Check one step's observations, and return a copy of the shape (batch, 1, m)."""
        m = self._space.m
        started = self._stepper.position > 0
        data = as_data(self._space, torch.full(self._shape, torch.nan, dtype=self._dtype) if y is None else y)
        data = data[None] if data.ndim == 0 and m == 1 else data
        if not started and data.ndim in (1, 2) and data.shape[-1] == m and data.numel():
            self._shape = tuple(data.shape)
            self._dtype = data.dtype
        if data.shape != self._shape:
            wanted = self._shape if started else f"({m},) or (batch, {m})"
            hint = "; that could be one step of a batch (pass y[:, None]), or several steps of one sequence (use run)"
            raise DyntexError(f"y must have shape {wanted}, got {tuple(data.shape)}{hint * (data.ndim == m == 1)}")
        return data.to(self._dtype, copy=True).reshape(-1, 1, m)

    def _advance(self, y: Tensor, inputs: ArrayLike | None, system: StateSpace | None = None) -> Tensor:
        """Take the step y (batch, 1, m), with the gains of `system` if it is given."""
        arrays = (system or self._space).arrays
        if is_transformed(y, *arrays.values(), *self._space.arrays.values(), *tensors_in(inputs)):
            raise DyntexError(
                "a stream keeps state between calls, so it works with backward() but not with forward-mode "
                "derivatives or torch.func; use run or log_likelihood, with per_sequence for a batch of systems"
            )
        return self._stepper.extend(y, self._checked_inputs(inputs, len(y)), system).reshape(*self._shape[:-1], -1)

    def _checked_inputs(self, inputs: ArrayLike | None, batch: int) -> Tensor | None:
        """Check one step's control inputs, and return them as (batch or 1, 1, p)."""
        p = input_size(self._space, inputs, needed=self._stepper.position > 0)
        if p is None or inputs is None:
            return None
        u = as_real("inputs", inputs)
        if u.shape not in ((p,), (batch, p)) and not (u.ndim == 0 and p == 1):
            raise DyntexError(f"inputs must have shape ({p},) or ({batch}, {p}), got {tuple(u.shape)}")
        return u.reshape(-1, 1, p)


class KalmanStream(FilterStream):
    """The Kalman filter's stream. Its properties describe the last step, with a first dimension for a batch."""

    def __init__(self, engine: Engine, seed: int, system: LinearSystem) -> None:
        super().__init__(engine, seed)
        self._system = system

    def _notice_edits(self) -> None:
        """Go on with the system's present values."""
        space = space_of(self._system)
        if space.revision != self._space.revision:
            self._space = space
            self._stepper.set_system(self._system)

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
        """Take one step. The first call fixes the shape and the dtype, and None there means one sequence in float64.

        A matrix that is given stands in for the system's own, for this step alone. With three dimensions, it holds one
        for each sequence. The first step starts from P0, and uses no A or Q.

        Args:
            y: The step's observations, (m,) or (batch, m). None is a missing step, and NaN is a missing element.
            inputs: The step's control inputs, (p,) or (batch, p). The first step needs none.
            A: This step's transition matrix, (n, n).
            Q: This step's covariance of the state's noise, (n, n), or its diagonal.
            C: This step's observation matrix, (m, n).
            R: This step's covariance of the measurement noise, (m, m), or its diagonal.

        Returns:
            The state, (n,) or (batch, n).

        Example:
            >>> stream = dyntex.KalmanFilter(dyntex.LinearSystem(A=1, Q=1, C=1, R=1, P0=1)).stream()
            >>> print(f"{stream.step(2.0, R=3).item():.2f}")
            0.50
        """
        self._notice_edits()
        data = self._checked(y)
        arrays = {"A": A, "Q": Q, "C": C, "R": R}
        given = {name: as_real(name, array) for name, array in arrays.items() if array is not None}
        return self._advance(data, inputs, self._system_with(given, len(data)) if given else None)

    def _system_with(self, given: dict[str, Tensor], batch: int) -> StateSpace:
        """Check the constant system that has the `given` arrays, and otherwise the stream's own of the coming step."""
        space = self._space
        k = self._stepper.position if space.steps is None else min(self._stepper.position, space.steps - 1)
        arrays = {name: space.entry(name, k) for name in REQUIRED} | given
        each = (space.per_sequence & arrays.keys() - given.keys()) | {name for name in given if given[name].ndim == 3}
        new = space_of(LinearSystem(*(array.cpu() for array in arrays.values()), per_sequence=each))
        if (new.n, new.m) != (space.n, space.m) or new.batch not in (None, batch):
            shapes = ", ".join(f"{name} has shape {tuple(array.shape)}" for name, array in given.items())
            raise DyntexError(f"this stream has {batch} sequences with n = {space.n} and m = {space.m}, but {shapes}")
        return new

    def _last_step(self, needed_by: str) -> LastStep:
        if (last := self._stepper.last_step) is None:
            raise DyntexError(f"{needed_by} describes the last step, and none has been taken")
        return last

    def _for_the_user(self, values: Tensor, dimensions: int) -> Tensor:
        """Copy values with so many dimensions of their own into the stream's dtype, device and shape of batch."""
        own = values.shape[values.ndim - dimensions :]
        values = values.reshape(-1, *own).to(self._dtype).to(self._space.device)
        return values.expand(self._shape[0], *own).clone() if len(self._shape) > 1 else values[0].clone()

    @property
    @guard_settings
    def covariance(self) -> Tensor:
        """The covariance (n, n) of the state's error."""
        return self._for_the_user(self._last_step("covariance").step.P, 2)

    @property
    @guard_settings
    def innovation(self) -> Tensor:
        """The observations less their prediction, (m,). It is NaN where they were missing."""
        last = self._last_step("innovation")
        sequences = _as_sequences(last)
        y, control_term = sequences.signals
        predicted = sequences.start @ last.step.A.mT + (0 if control_term is None else control_term[..., 0, :])
        innovation = y[..., 0, :] - predicted @ last.space.at("C", last.batch.first_step).mT
        return self._for_the_user(innovation.where(torch.from_numpy(last.seen), torch.nan), 1)

    @property
    @guard_settings
    def innovation_covariance(self) -> Tensor:
        """The covariance (m, m) of the innovation, C P C' + R for the predicted P."""
        last = self._last_step("innovation_covariance")
        Q, C, R = (last.space.at(name, last.batch.first_step) for name in "QCR")
        predicted = Q if last.previous is None else sandwich(last.step.A, last.previous.P) + Q
        return self._for_the_user(sandwich(C, predicted) + (R.diag_embed() if last.space.diagonal_noise else R), 2)

    @property
    @guard_settings
    def log_likelihood(self) -> Tensor:
        """The log density of the step's observed values, given the earlier ones. Its sum over steps is the filter's."""
        return self._for_the_user(statistics.log_likelihood(_as_sequences(self._last_step("log_likelihood"))), 0)


def _as_sequences(last: LastStep) -> statistics.DesignedSequences:
    """Return the last step on the CPU, as sequences of one step that are each a pattern of their own."""
    batch = last.batch.in_float64(CPU)
    rows = np.arange(len(batch.y))[:, None]
    signals = batch.signals(torch.from_numpy(rows), slice(None), clean=False)
    values_seen = torch.from_numpy(np.broadcast_to(last.seen, batch.y.shape).sum(-1)).double()
    start = last.start.cpu().double()[:, None]
    return statistics.DesignedSequences(last.space, [last.step], signals, start, values_seen, rows, np.ones_like(rows))
