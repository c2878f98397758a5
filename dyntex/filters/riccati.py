"""The Kalman filter's covariance recursion (the algorithm of the paper's first appendix), one step at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.tensors import has_values
from .linalg import Convergence, eye_like, symmetric
from .sensor import Sensor, Sensors, well_factored


@dataclass(frozen=True)
class Update:
    """The part of a step that reads data: the innovation, whitened to xi, moves the state by F xi."""

    sensor: Sensor
    gate: Tensor | None  # 0 for the patterns that miss this whole step
    gain: Tensor  # K (n, r)
    whitener: Tensor  # S^-1/2 (r, r), lower triangular
    F: Tensor  # K S^1/2 (n, r), so that the paper's M = K S K' is F F'
    A: Tensor

    @cached_property
    def predictor(self) -> Tensor:
        """S^-1/2 C A (r, n): xi = whitener d - predictor x*_(k-1). A plain Kalman run never asks for it."""
        return self.whitener @ self.sensor.C @ self.A


@dataclass(frozen=True)
class KalmanStep:
    """x*_k = closed_loop x*_(k-1) + K d_k, with error covariance P."""

    A: Tensor
    closed_loop: Tensor
    P: Tensor
    update: Update | None  # None when nothing is observed


def kalman_step(
    A: Tensor, predicted: Tensor, sensor: Sensor, gate: Tensor | None = None, check: bool = False
) -> KalmanStep:
    """Condition the predicted covariance on a sensor. `check` refuses a singular innovation covariance."""
    CP = sensor.C @ predicted
    S = (CP @ sensor.C.mT).add_(sensor.R)
    root, info = torch.linalg.cholesky_ex(S)
    if has_values(S) and not (well_factored(S, root, info) if check else not info.any()):
        raise DyntexError(
            "C P C' + R is singular to working precision: an observation is predicted exactly, or P has "
            "overflowed; add noise to R or drop the redundant rows of C"
        )
    whitener = torch.linalg.solve_triangular(root, eye_like(S), upper=False)
    F = (whitener @ CP).mT
    K = F @ whitener
    rest = eye_like(A) - K @ sensor.C
    KR = K @ sensor.R if sensor.projection is None else K  # a collapsed sensor has R = I
    P = symmetric(rest @ predicted @ rest.mT + KR @ K.mT)  # Joseph form: stays semidefinite
    return KalmanStep(A, rest @ A, P, Update(sensor, gate, K, whitener, F, A))


class Riccati:
    """Produces each step from the last, and stops computing once the covariance has converged."""

    def __init__(self, sensors: Sensors) -> None:
        self.sensors, self.system = sensors, sensors.system
        self.settled = False
        self._last: KalmanStep | None = None
        self._seen = np.zeros(0, dtype=bool)
        self._convergence = Convergence()

    def use(self, sensors: Sensors) -> None:
        """Go on with another C and R."""
        self.sensors, self._seen = sensors, np.zeros(0, dtype=bool)

    def step(self, k: int, seen: np.ndarray) -> KalmanStep:
        """Step k, observing the elements `seen`: (m,) or (1,), after a dimension of patterns if any."""
        last, same = self._last, np.array_equal(seen, self._seen)
        if last is not None and same and self.settled:
            return last
        if not same:
            self._seen, self._convergence = seen, Convergence()
        A, Q = self.system._at("A", k), self.system._at("Q", k)
        predicted = Q if last is None else (A @ last.P @ A.mT).add_(Q)
        if not seen.any():
            step = KalmanStep(A, A, symmetric(predicted), None)
        elif same and not self.sensors.varies and last is not None and last.update is not None:
            step = kalman_step(A, predicted, last.update.sensor, last.update.gate, self.sensors.singular_noise)
        else:
            step = kalman_step(A, predicted, *self.sensors.at(k, seen), self.sensors.singular_noise)
        constant = self.system.time_varying <= {"offset"}
        self.settled = constant and same and last is not None and self._convergence.reached(last.P, step.P)
        self._last = step
        return step
