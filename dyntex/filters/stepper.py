"""A filter that takes its steps as they come, in constant memory."""

from dataclasses import replace

import torch
from torch import Tensor

from .._support.cores import serial_blas
from .._support.errors import DyntexError
from .design.plan import Designer
from .design.recipes import Recipe
from .design.sensor import Sensors
from .engine import Engine
from .run.batch import Batch
from .run.blocks import Layout, program
from .run.kernel import Placement
from .run.patterns import seen_elements, whole_steps
from .run.runner import Runner
from .system.linear_system import LinearSystem
from .system.state_space import StateSpace


class _Track:
    """Sequences that one designer serves. Once they differ in their gaps or their system, each is a pattern."""

    def __init__(self, engine: Engine, recipe: Recipe, batch: Batch, seed: int) -> None:
        self._horizon = engine.horizon
        self._n = recipe.space.n
        self._m = recipe.space.m
        self.designer = Designer(Sensors(recipe.space), recipe.coupler(None))
        self._runner = Runner(batch, slice(None), self._n, seed, recipe.is_perceptual)
        self._split = False
        if recipe.space.gains_per_sequence:
            self._divide()

    def _divide(self) -> None:
        if not self._split:
            self._split = True
            self._runner.split()

    def extend(self, batch: Batch) -> Tensor:
        count, steps, _ = batch.y.shape
        observed = self._horizon.mask(batch.first_step, steps)
        seen = whole_steps(seen_elements(batch, observed))
        if (seen == seen[0]).all():
            seen = seen[0]
        else:
            self._divide()
        out = batch.y.new_empty(count, steps, self._n)
        place = Placement(out.dtype, out.device)
        layout = Layout(place, self._n, self._m, None if self._split else count, driven=batch.drive is not None)
        self._runner.run(program(self.designer.plan(seen), layout), batch, False, out)
        return out


class Stepper:
    """With the same seed, its outputs are those of `Engine.run`."""

    def __init__(self, engine: Engine, seed: int = 0, first_sequence: int | None = None) -> None:
        self._engine = engine
        self._seed = seed
        self._first_sequence = first_sequence
        self._tracks: list[_Track] = []
        self._sensors: Sensors | None = None
        self.position = 0

    def observe_through(self, system: LinearSystem) -> None:
        """Go on from the present state with that system's C and R."""
        self._sensors = Sensors(StateSpace.of(system).for_gains())

    def step(self, y: Tensor) -> Tensor:
        """One step (m,) of one sequence, checked already, gives (n,)."""
        return self.extend(y[None, None])[0, 0]

    def extend(self, y: Tensor, inputs: Tensor | None = None) -> Tensor:
        """The next steps: (batch, steps, m) gives (batch, steps, n). `inputs` are (batch or 1, steps, p)."""
        engine = self._engine
        horizon = engine.horizon.steps
        if horizon is not None and self.position + y.shape[1] > horizon:
            raise DyntexError(f"the filter was designed for {horizon} steps, and all have been taken")
        parts = self._parts(Batch.of(engine.space, y, inputs, self._first_sequence, self.position))
        self._tracks = self._tracks or [_Track(engine, self._recipe(part), part, self._seed) for part in parts]
        if self._sensors is not None:
            for track in self._tracks:
                track.designer.riccati.use(self._sensors)
            self._sensors = None
        with serial_blas():
            states = torch.cat([track.extend(part) for track, part in zip(self._tracks, parts, strict=True)])
        self.position += y.shape[1]
        return states

    def _parts(self, batch: Batch) -> list[Batch]:
        recipe = self._engine.recipe
        if not (recipe.one_at_a_time and recipe.space.gains_per_sequence):
            return [batch]

        def alone(row: int) -> Batch:
            y, offset, drive, start = (t if t is None or len(t) == 1 else t[row : row + 1] for t in batch.tensors())
            assert y is not None
            numbers = {"first_sequence": batch.first_sequence + row, "first_row": batch.first_row + row}
            return replace(batch, y=y, offset=offset, drive=drive, start=start, **numbers)

        return [alone(row) for row in range(len(batch.y))]

    def _recipe(self, batch: Batch) -> Recipe:
        recipe = self._engine.recipe
        if not recipe.space.gains_per_sequence:
            return recipe
        rows = slice(batch.first_row, batch.first_row + len(batch.y))
        return recipe.for_sequences(batch.first_row if recipe.one_at_a_time else rows)
