"""A filter that takes its steps as they come, in constant memory."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.cores import serial_blas
from .._support.errors import DyntexError
from .backends.blocks import Layout, program
from .backends.scheduled import Runner
from .batch import Batch
from .engine import Engine
from .kalman.observation import MeasurementModels
from .kalman.statistics import Sequences
from .kalman.step import KalmanStep
from .means import Placement
from .patterns import seen_elements, whole_steps
from .schedule import Scheduler
from .strategies import Strategy
from .system.linear_system import LinearSystem, space_of
from .system.state_space import StateSpace


class Taken(NamedTuple):
    """The last step of all sequences. What is told of it is worked out only on request."""

    space: StateSpace  # the system at that step
    step: KalmanStep
    last_step: KalmanStep | None
    batch: Batch  # of that step alone
    start: Tensor  # the states before it, (sequences, n)
    observed: bool

    def array(self, name: str) -> Tensor:
        return self.space.at(name, self.batch.first_step)

    def seen(self) -> Tensor:
        """(sequences, 1, m), where the system's arrays are."""
        return self.batch.y.isfinite().to(self.step.A.device) & self.observed

    def sequences(self) -> Sequences:
        """Each as a pattern of its own."""
        exact = self.batch.in_float64(self.step.A.device)
        rows = torch.arange(len(exact.y), device=exact.y.device)[:, None]
        start = self.start.to(exact.y.device).double()[:, None]
        signals = exact.signals(rows, slice(None), clean=False)
        return Sequences(rows, self.space, [self.step], signals, start, self.seen().sum(-1).double())


class _Track:
    """Sequences that one designer serves. Once they differ in their gaps or their system, each is a pattern."""

    def __init__(self, engine: Engine, recipe: Strategy, batch: Batch, seed: int) -> None:
        self._horizon = engine.horizon
        self._own = self._sensors = MeasurementModels(recipe.space)
        self._designer = Scheduler(self._own, recipe.gain_rule(None))
        self._runner = Runner(batch, slice(None), recipe.space.n, seed, recipe.is_perceptual)
        self._split = False
        self.taken: Taken | None = None

    def _divide(self) -> None:
        if not self._split:
            self._split = True
            self._runner.split()

    def extend(self, batch: Batch, sensors: MeasurementModels | None) -> Tensor:
        count, steps, _ = batch.y.shape
        observed = self._horizon.mask(batch.first_step, steps)
        seen = whole_steps(seen_elements(batch, observed))
        sensors = sensors or self._own
        space = sensors.space
        if sensors is not self._sensors:
            self._sensors = sensors
            self._designer.riccati.use(sensors)
        alike = (seen == seen[0]).all()
        if space.gains_per_sequence or not alike:
            self._divide()

        self._runner.cast(batch.y.dtype)
        start = self._runner.kalman_states
        last_step = self._designer.riccati.last
        out = batch.y.new_empty(count, steps, space.n)
        place = Placement(out.dtype, out.device)
        layout = Layout(place, space.n, space.m, None if self._split else count, driven=batch.drive is not None)
        self._runner.run(program(self._designer.schedule(seen[0] if alike else seen), layout), batch, False, out)
        step = self._designer.riccati.last
        self.taken = Taken(space, step, last_step, batch, start, bool(observed[0])) if step and steps == 1 else None
        return out.to(batch.dtype)


class Stepper:
    """With the same seed, its outputs are those of `Engine.run`."""

    def __init__(self, engine: Engine, seed: int = 0, first_sequence: int | None = None) -> None:
        self._engine = engine
        self._space = engine.space
        self._seed = seed
        self._first_sequence = first_sequence
        self._tracks: list[_Track] = []
        self._sensors: MeasurementModels | None = None
        self.position = 0
        self._dtype = torch.float32

    def go_on_with(self, space: StateSpace) -> None:
        """Go on from the present state with that system. A perceptual filter may change only its sensor."""
        self._space = space
        self._sensors = MeasurementModels(space.for_gains())

    def set_system(self, system: LinearSystem) -> None:
        """Go on from the present state with another system. A perceptual filter may change only C and R."""
        self.go_on_with(space_of(system))

    @property
    def taken(self) -> Taken | None:
        """For a Kalman filter that is given single steps."""
        return self._tracks[0].taken if self._tracks else None

    def step(self, y: Tensor | None) -> Tensor:
        """One step (m,) of one sequence, checked already, gives (n,). None is a missing step."""
        if y is None:
            y = torch.full((self._space.m,), torch.nan, dtype=self._dtype, device=self._space.device)
        return self.extend(y[None, None])[0, 0]

    def extend(self, y: Tensor, inputs: Tensor | None = None, system: StateSpace | None = None) -> Tensor:
        """The next steps: (batch, steps, m) gives (batch, steps, n). `inputs` are (batch or 1, steps, p).

        A `system` decides the gains of these steps alone.
        """
        engine = self._engine
        horizon = engine.horizon.steps
        if horizon is not None and self.position + y.shape[1] > horizon:
            raise DyntexError(f"the filter was designed for {horizon} steps, and all have been taken")
        self._dtype = y.dtype
        parts = self._parts(Batch.of(self._space, y, inputs, self._first_sequence, self.position))
        self._tracks = self._tracks or [_Track(engine, self._recipe(part), part, self._seed) for part in parts]
        sensors = self._sensors if system is None else MeasurementModels(system)
        with serial_blas():
            states = torch.cat([track.extend(part, sensors) for track, part in zip(self._tracks, parts, strict=True)])
        self.position += y.shape[1]
        return states

    def _parts(self, batch: Batch) -> list[Batch]:
        recipe = self._engine.recipe
        if not (recipe.one_at_a_time and recipe.space.gains_per_sequence):
            return [batch]

        def alone(row: int) -> Batch:
            y, offset, drive, start = (t if t is None or len(t) == 1 else t[row : row + 1] for t in batch.tensors())
            assert y is not None
            placed = replace(batch, first_sequence=batch.first_sequence + row, first_row=batch.first_row + row)
            return replace(placed, y=y, offset=offset, drive=drive, start=start)

        return [alone(row) for row in range(len(batch.y))]

    def _recipe(self, batch: Batch) -> Strategy:
        recipe = self._engine.recipe
        if not recipe.space.gains_per_sequence:
            return recipe
        rows = slice(batch.first_row, batch.first_row + len(batch.y))
        return recipe.for_sequences(batch.first_row if recipe.one_at_a_time else rows)
