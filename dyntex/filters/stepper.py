"""A filter that takes its steps as they come, in constant memory.

It designs on the CPU, like the scheduled back end.

To *design* is to compute gains, which depend on the system and the gaps but not on the data's values. A *pattern* is
one sequence's mask of observed values, and its *members* are the sequences that have it. A mask is (steps, m), or
(steps, 1) if only whole steps are missing, and its *width* is that last size. `space` is the checked system, with n
states and m observed values.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.cores import serial_blas
from .._support.errors import DyntexError
from .backends.blocks import BlockMaker
from .backends.runner import Runner
from .batch import Batch, SequenceNumbers
from .engine import Engine
from .kalman.observation import MeasurementModels
from .kalman.step import KalmanStep
from .patterns import seen_elements
from .schedule import Scheduler
from .system.linear_system import LinearSystem, space_of
from .system.state_space import StateSpace
from .transfer import on_cpu


class LastStep(NamedTuple):
    """What describes the latest step of all sequences. Nothing is computed from it until that is asked for."""

    space: StateSpace  # This is the system of that step, on the CPU.
    step: KalmanStep
    previous: KalmanStep | None  # This is the step before it.
    batch: Batch  # This holds that step's data alone.
    start: Tensor  # These are the Kalman states before it, (sequences, n).
    seen: np.ndarray  # These are its masks, (sequences, 1, 1 or m).


class _SteppedGroup:
    """Sequences that one `Scheduler` serves. Once their gaps or systems differ, each is its own pattern."""

    def __init__(self, engine: Engine, batch: Batch, seed: int) -> None:
        strategy = engine.designer.strategy_for(batch.numbering.system_rows)
        self._horizon = engine.horizon
        self._own_models = self._models = MeasurementModels(strategy.space)
        self._scheduler = Scheduler(self._own_models, strategy.gain_rule(None), strategy.is_perceptual)
        self._runner = Runner(batch, np.arange(len(batch.y)), strategy.space.n, seed, strategy.is_perceptual)
        self._maker: BlockMaker | None = None
        self._is_split = False
        self.last_step: LastStep | None = None

    def extend(self, batch: Batch, models: MeasurementModels | None) -> Tensor:
        """Filter the next steps, with the system of `models` if they are given, and return (sequences, steps, n)."""
        count, steps, _ = batch.y.shape
        seen = seen_elements(batch, self._horizon.mask(batch.first_step, steps))
        models = models or self._own_models
        space = models.space
        if models is not self._models:
            self._models = models
            self._scheduler.riccati.set_models(models)
        share_gaps = (seen == seen[0]).all()
        if not self._is_split and (space.gains_per_sequence or not share_gaps):
            self._is_split = True
            self._runner.split()
            self._maker = None
        if self._maker is None or self._maker.dtype != batch.y.dtype:
            self._runner.cast(batch.y.dtype)
            sharing = None if self._is_split else count
            self._maker = BlockMaker(batch.y, space.n, sharing, batch.control_term is not None, numpy=False)

        start = self._runner.means.kalman.flatten(0, -2)
        previous = self._scheduler.riccati.last
        out = batch.y.new_empty(count, steps, space.n)
        schedule = self._scheduler.schedule(seen[0] if share_gaps else seen)
        self._runner.run(self._maker.blocks(schedule), batch, False, out)
        step = self._scheduler.riccati.last
        self.last_step = LastStep(space, step, previous, batch, start, seen) if step and steps == 1 else None
        return out.to(batch.dtype)


class Stepper:
    """Filter checked data piece by piece. With the same seed, the outputs are those of `Engine.run`.

    Attributes:
        position: The number of steps taken.
    """

    def __init__(self, engine: Engine, seed: int = 0, first_sequence: int | None = None) -> None:
        self._engine = engine
        self._space = engine.space
        self._seed = seed
        self._first_sequence = first_sequence
        self._groups: list[_SteppedGroup] = []
        self._models: MeasurementModels | None = None
        self._dtype = torch.float32
        self.position = 0

    def set_system(self, system: LinearSystem) -> None:
        """Go on from the present state with another system. A perceptual filter may change only C and R."""
        self._space = space_of(system)
        self._models = MeasurementModels(on_cpu(self._space.for_gains()))

    @property
    def last_step(self) -> LastStep | None:
        """The latest step of a Kalman filter, if it came alone."""
        return self._groups[0].last_step if self._groups else None

    def step(self, y: Tensor | None) -> Tensor:
        """Take one step (m,) of one sequence, and return the state (n,) in the dtype of y.

        None is a missing step. Its result has the dtype of the last step, or float32 if there was none.
        """
        if y is None:
            y = torch.full((self._space.m,), torch.nan, dtype=self._dtype, device=self._space.device)
        return self.extend(y[None, None])[0, 0]

    def extend(self, y: Tensor, inputs: Tensor | None = None, system: StateSpace | None = None) -> Tensor:
        """Take the next steps (batch, steps, m), and return their states (batch, steps, n).

        `inputs` are (batch or 1, steps, p). If a `system` is given, it decides the gains of these steps alone.
        """
        engine = self._engine
        horizon = engine.horizon.steps
        if horizon is not None and self.position + y.shape[1] > horizon:
            raise DyntexError(f"the filter was designed for {horizon} steps, and all have been taken")
        numbering = SequenceNumbers.of(self._space, len(y), self._first_sequence)
        batch = Batch.of(self._space, y, inputs, numbering, self.position)
        singly = engine.designer.strategy.one_at_a_time and engine.designer.space.gains_per_sequence
        parts = [batch.select(np.array([row])) for row in range(len(y))] if singly else [batch]
        # The groups are kept only after their first step has succeeded, since it fixes the number of sequences.
        groups = self._groups or [_SteppedGroup(engine, part, self._seed) for part in parts]
        models = self._models if system is None else MeasurementModels(on_cpu(system))
        with serial_blas():
            states = [group.extend(part, models) for group, part in zip(groups, parts, strict=True)]
        self._groups = groups
        self._dtype = y.dtype
        self.position += y.shape[1]
        return torch.cat(states) if singly else states[0]
