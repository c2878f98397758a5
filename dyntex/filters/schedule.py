"""A filter's gains, step by step."""

import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise, repeat
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .kalman.observation import MeasurementModels
from .kalman.riccati import Riccati
from .kalman.step import KalmanStep
from .linalg import product
from .perceptual.gains import PerceptualGain

FOREVER = sys.maxsize


class HeldGain(NamedTuple):
    # None for the Kalman filter. A blend that no later one depends on comes as a function, for any thread to call.
    blend: PerceptualGain | Callable[[], PerceptualGain] | None
    lasts: int  # steps for which it holds if the Kalman step does not change


class GainRule(Protocol):
    """One pass of a filter forwards in time."""

    def __call__(self, k: int, step: KalmanStep) -> HeldGain: ...


class StepGains:
    def __init__(self, kalman: KalmanStep, blend: PerceptualGain | Callable[[], PerceptualGain] | None) -> None:
        self.kalman = kalman
        self._blend = blend
        self._innovation_gain: Tensor | None = None

    @property
    def perceptual(self) -> PerceptualGain | None:
        if callable(blend := self._blend):
            self._blend = blend = blend()
        return blend

    @property
    def innovation_gain(self) -> Tensor | None:
        """The paper's Pi K: the blend's `news`, to act on the innovation before it is whitened."""
        blend = self.perceptual
        update = self.kalman.update
        if (
            self._innovation_gain is None
            and blend is not None
            and blend.from_innovation is not None
            and update is not None
        ):
            self._innovation_gain = product(blend.from_innovation, update.whitener)
        return self._innovation_gain

    def finish(self) -> None:
        """Do now what would otherwise be done at first use."""
        _ = self.innovation_gain


class Segment(NamedTuple):
    gains: StepGains
    steps: int  # consecutive ones that they serve


Schedule = Iterable[Segment]


def each_step(plan: Schedule) -> Iterator[StepGains]:
    return chain.from_iterable(repeat(gains, steps) for gains, steps in plan)


class Scheduler:
    """Designs a filter forwards in time, holding only the present step."""

    def __init__(self, sensors: MeasurementModels, coupler: GainRule) -> None:
        self.riccati = Riccati(sensors)
        self._coupler = coupler
        self._step = 0
        self._valid_until = 0
        self._gains: StepGains | None = None

    def schedule(self, seen: np.ndarray) -> Iterator[Segment]:
        """StepGains for the next steps. `seen` is (steps, m) or (steps, 1), after a dimension of patterns if any."""
        seen = np.moveaxis(seen, -2, 0)
        changes = [] if seen.strides[0] == 0 else (seen[1:] != seen[:-1]).any(tuple(range(1, seen.ndim)))
        for start, stop in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(seen)]):
            end = self._step + stop - start
            while (k := self._step) < end:
                kalman = self.riccati.step(k, seen[start])
                if self._gains is None or kalman is not self._gains.kalman or k >= self._valid_until:
                    coupling = self._coupler(k, kalman)
                    self._gains = StepGains(kalman, coupling.blend)
                    self._valid_until = k + coupling.lasts
                self._step = min(end, self._valid_until) if self.riccati.settled else k + 1
                yield Segment(self._gains, self._step - k)
