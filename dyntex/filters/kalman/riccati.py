"""The Kalman filter's covariance recursion, one step at a time, until it has converged."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._support.errors import DyntexError, warn
from ..._support.tensors import all_true, wants_gradients
from ..convergence import Convergence
from ..linalg import LARGE, diagonal, product, side_by_side, times
from .observation import MeasurementModel, MeasurementModels
from .roots import NoiseRoots
from .step import KalmanStep, quick_step, square_root_step, with_derivatives

_HOPELESS_SPREAD = 1e11  # round-off is then 1e-5 of the noise, and soon more


class Riccati:
    """Produces each step from the last."""

    def __init__(self, sensors: MeasurementModels) -> None:
        self.settled = False
        self.last: KalmanStep | None = None
        self._convergence = Convergence()
        self._warned = False
        self.use(sensors)

    def use(self, sensors: MeasurementModels) -> None:
        """Go on with another system."""
        self._sensors = sensors
        self._space = sensors.space
        self._roots = NoiseRoots(sensors.space)
        self._seen = np.zeros(0, dtype=bool)

    def step(self, k: int, seen: np.ndarray) -> KalmanStep:
        """Step k, observing the elements `seen`: (m,) or (1,), after a dimension of patterns if any."""
        last = self.last
        same = last is not None and np.array_equal(seen, self._seen)
        if last is not None and same and self.settled:
            return last
        if not same:
            self._seen = seen
            self._convergence = Convergence()

        sensor = None
        if last is not None and last.update is not None and same and not self._sensors.varies:
            sensor = last.update.model
        elif seen.any():
            sensor = self._sensors.at(k, seen)
        self.last = step = self._next(k, sensor)

        self.settled = False
        if last is not None and same and not self._space.gains_vary:
            self.settled = self._convergence.reached_in_every_direction(last.P, step.P, last.L, step.L)
        return step

    def _next(self, k: int, sensor: MeasurementModel | None) -> KalmanStep:
        last = self.last
        A = self._space.at("A", k)
        Q = self._space.at("Q", k)
        with torch.no_grad():
            terms = diagonal(Q).clamp_min(0).sqrt()
            if last is not None:
                terms = terms + times(A.abs(), diagonal(last.P).sqrt())
            carried = torch.zeros_like(Q) if last is None else product(A, last.L)
            step = quick_step(A, product(carried, carried.mT) + Q, terms, sensor) if self._space.n >= LARGE else None
            if step is None:
                step = square_root_step(A, side_by_side(carried, self._roots.at(k).L), sensor)
            spread = self._checked_spread(k, step, terms)
        if wants_gradients(*self._space.arrays.values(), None if last is None else last.P):
            step = with_derivatives(step, Q if last is None else product(A, last.P, A.mT) + Q)
        return replace(step, spread=spread)

    def _checked_spread(self, k: int, step: KalmanStep, terms: Tensor) -> float:
        if step.update is None:
            return 0.0
        sensor = step.update.model
        observed = sensor.terms(terms)
        spread = float((observed / sensor.deviations).max())
        if spread < _HOPELESS_SPREAD and not self._sensors.singular_noise:
            return spread

        pivots = diagonal(step.update.root)
        if not all_true(pivots.isfinite()) or (
            self._sensors.singular_noise and not all_true(pivots > 1e-11 * observed)
        ):
            raise DyntexError(
                "C P C' + R is singular to working precision: an observation is predicted exactly, or P has "
                "overflowed; add noise to R or drop the redundant rows of C"
            )
        # What a single step adds is no loss, however exact the sensor is.
        Q = self._space.at("Q", max(k, min(1, (self._space.steps or 2) - 1)))
        noises = ((product(sensor.C, Q) * sensor.C).sum(-1) + diagonal(sensor.R)).sqrt()
        worst = float((observed / noises).where(noises > 0, 0).max())
        if worst > _HOPELESS_SPREAD and not self._warned:
            self._warned = True
            cause = "an unstable state went unobserved for long, or P0 is huge" if k else "P0 is huge"
            warn(
                f"precision is lost at step {k}: the prediction is {worst:.0e} times as uncertain as the noise, more "
                f"than float64 can hold beside it, so estimates and covariances may be inaccurate; {cause} "
                "(a variance 1e8 times the noise's is as good as unknown)"
            )
        return math.inf
