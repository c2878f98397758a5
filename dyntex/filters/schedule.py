"""A gain schedule: the gains of consecutive steps, computed forwards in time and without the data's values.

Once the recursions converge, many steps share one set of gains. So a schedule is a sequence of *segments*, each of
which is a set of gains and the number of steps that it serves. Schedules are lazy, and need constant memory.

To *design* is to compute gains, which depend on the system and the gaps but not on the data's values. A *pattern* is
one sequence's mask of observed values, and its *members* are the sequences that have it.

The paper is Freirich, Michaeli and Meir (2023).
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise, repeat
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .kalman.observation import MeasurementModels
from .kalman.riccati import Riccati
from .kalman.step import KalmanStep
from .perceptual.gains import PerceptualGain

FOREVER = 2**62  # This stands for an endless number of steps.

# The Kalman filter has no perceptual gain. A gain on which no later step depends may come as a function, so that any
# thread can compute it, and so that it costs nothing if it is never used.
LazyGain = PerceptualGain | Callable[[], PerceptualGain] | None


class HeldGain(NamedTuple):
    """A perceptual gain, and the number of steps for which it `lasts` if the Kalman step does not change."""

    gain: LazyGain
    lasts: int


class GainRule(Protocol):
    """A rule that gives the perceptual gain of each step. It may keep state, so it serves one pass forwards in time."""

    def __call__(self, k: int, step: KalmanStep) -> HeldGain:
        """Return the gain of step k, given the Kalman filter's matrices for that step."""


class StepGains:
    """The Kalman filter's matrices for one step, and the perceptual gain that goes with them."""

    def __init__(self, kalman: KalmanStep, perceptual: LazyGain) -> None:
        self.kalman = kalman
        self._perceptual = perceptual
        self._innovation_gain: Tensor | None = None

    @property
    def perceptual(self) -> PerceptualGain | None:
        """The perceptual gain, or None for the Kalman filter."""
        if callable(gain := self._perceptual):
            self._perceptual = gain = gain()
        return gain

    @property
    def innovation_gain(self) -> Tensor | None:
        """The paper's Pi K, which is the perceptual gain for an innovation that has not been whitened."""
        gain, update = self.perceptual, self.kalman.update
        if self._innovation_gain is None and gain is not None and gain.from_innovation is not None and update:
            self._innovation_gain = update.on_innovation(gain.from_innovation)
        return self._innovation_gain

    def finish(self) -> None:
        """Compute now what would otherwise be computed at its first use."""
        _ = self.innovation_gain


class Segment(NamedTuple):
    """A set of gains, and the number of consecutive steps that it serves."""

    gains: StepGains
    steps: int


Schedule = Iterable[Segment]


def each_step(schedule: Schedule) -> Iterator[StepGains]:
    """Yield the gains once for each step."""
    return chain.from_iterable(repeat(gains, steps) for gains, steps in schedule)


def first_steps(schedule: Schedule, count: int) -> Iterator[Segment]:
    """Yield the segments of the first `count` steps, at least one, and design no later step."""
    for gains, steps in schedule:
        yield Segment(gains, min(steps, count))
        count -= steps
        if count <= 0:
            return


class Scheduler:
    """Design a filter's gains forwards in time, holding only the present step."""

    def __init__(self, models: MeasurementModels, rule: GainRule, is_perceptual: bool) -> None:
        self.riccati = Riccati(models, whitens=is_perceptual)
        self._rule = rule
        self._step = 0
        self._valid_until = 0
        self._gains: StepGains | None = None

    def resume(self, steps: int, last: KalmanStep) -> None:
        """Start after so many `steps` that were designed elsewhere, and ended in `last`. The rule must allow that."""
        self._step = steps
        self.riccati.last = last

    def schedule(self, seen: np.ndarray) -> Iterator[Segment]:
        """Yield the segments of the next steps.

        `seen` marks the observed elements. It is (steps, m), or (steps, 1) for whole steps, after a dimension of
        patterns if several are designed as a batch.
        """
        seen = np.moveaxis(seen, -2, 0)
        is_constant = seen.strides[0] == 0  # A broadcast mask may be far too long to compare.
        changes = [] if is_constant else (seen[1:] != seen[:-1]).any(tuple(range(1, seen.ndim)))
        for start, stop in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(seen)]):
            end = self._step + stop - start
            while (k := self._step) < end:
                kalman = self.riccati.step(k, seen[start])
                if self._gains is None or kalman is not self._gains.kalman or k >= self._valid_until:
                    held = self._rule(k, kalman)
                    self._gains = StepGains(kalman, held.gain)
                    self._valid_until = k + held.lasts
                self._step = min(end, self._valid_until) if self.riccati.converged else k + 1
                yield Segment(self._gains, self._step - k)
