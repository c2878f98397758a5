"""The Kalman filter's covariance recursion (the algorithm of the paper's first appendix), one step at a time."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..._support.errors import DyntexError, warn
from ..._support.tensors import surely
from ..linalg import Convergence, cholesky, diagonal, eye_like, product, solve_with_root, symmetric
from ..system.state_space import StateSpace
from .sensor import Sensor, Sensors, has_tiny_pivot

_HOPELESS_SPREAD = 1e13  # float64 then keeps about three digits


@dataclass(frozen=True)
class Update:
    """The part of a step that reads data: the innovation I_k = d_k - C A x*_(k-1) moves the state by K I_k."""

    sensor: Sensor
    gain: Tensor  # K (n, r)
    root: Tensor  # S^1/2 (r, r), lower triangular

    @property
    def F(self) -> Tensor:
        """K S^1/2 (n, r): the whitened innovation xi moves the state by F xi, and the paper's M = K S K' is F F'."""
        return product(self.gain, self.root)


@dataclass(frozen=True)
class KalmanStep:
    """x*_k = A x*_(k-1) + K I_k, with error covariance P."""

    A: Tensor
    P: Tensor
    update: Update | None  # None when nothing is observed


def kalman_step(A: Tensor, predicted: Tensor, sensor: Sensor, singular_noise: bool = False) -> KalmanStep:
    """Condition the predicted covariance on a sensor."""
    CP = predicted if sensor.direct else product(sensor.C, predicted)
    S = (CP if sensor.direct else product(CP, sensor.C.mT)) + sensor.R
    root, failed = cholesky(S)
    if failed or (singular_noise and has_tiny_pivot(S, root)):
        raise DyntexError(
            "C P C' + R is singular to working precision: an observation is predicted exactly, or P has "
            "overflowed; add noise to R or drop the redundant rows of C"
        )
    K = solve_with_root(root, CP).mT
    if sensor.direct:
        P = product(K, sensor.R)  # (I - K) predicted, with nothing to cancel
    else:
        rest = eye_like(A) - product(K, sensor.C)
        P = product(rest, predicted, rest.mT) + product(K, sensor.R, K.mT)  # Joseph form: stays semidefinite
    return KalmanStep(A, symmetric(P), Update(sensor, K, root))


class Riccati:
    """Produces each step from the last, and stops computing once the covariance has converged."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        self._space = sensors.space
        self.settled = False
        self._last: KalmanStep | None = None
        self._seen = np.zeros(0, dtype=bool)
        self._convergence = Convergence()

    def use(self, sensors: Sensors) -> None:
        """Go on with another C and R."""
        self._sensors = sensors
        self._seen = np.zeros(0, dtype=bool)

    def step(self, k: int, seen: np.ndarray) -> KalmanStep:
        """Step k, observing the elements `seen`: (m,) or (1,), after a dimension of patterns if any."""
        last = self._last
        same = last is not None and np.array_equal(seen, self._seen)
        if last is not None and same and self.settled:
            return last
        if not same:
            self._seen = seen
            self._convergence = Convergence()
        A = self._space.at("A", k)
        Q = self._space.at("Q", k)
        predicted = Q if last is None else product(A, last.P, A.mT) + Q
        if seen.any():
            reusable = last.update if last is not None and same and not self._sensors.varies else None
            sensor = self._sensors.at(k, seen) if reusable is None else reusable.sensor
            step = kalman_step(A, predicted, sensor, self._sensors.singular_noise)
        else:
            step = KalmanStep(A, symmetric(predicted), None)
        may_settle = same and not self._space.gains_vary
        self.settled = last is not None and may_settle and self._convergence.reached(last.P, step.P)
        self._last = step
        return step


def start_spread(space: StateSpace) -> Tensor:
    """How many times as much the first observations vary from P0 as from the noises. So many digits are lost."""
    k = min(1, (space.steps or 2) - 1)
    A, Q, C, R = (space.at(name, k).detach() for name in "AQCR")
    P0 = space.arrays["P0"].detach()
    noise = (product(C, Q) * C).sum(-1) + (R if space.diagonal_noise else diagonal(R))
    seen_later = product(C, A)
    start = (product(seen_later, P0) * seen_later).sum(-1)
    return (start / noise).where(noise > 0, 0).max()


def warn_of_lost_digits(spread: Tensor) -> None:
    if surely(spread > _HOPELESS_SPREAD):
        warn(
            f"P0 is {float(spread):.0e} times the noise, more than float64 can hold beside it, so the first estimates "
            "and covariances may be inaccurate; 1e8 times is as good as unknown"
        )
