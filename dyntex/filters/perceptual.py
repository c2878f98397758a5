"""The paper's closed-form perceptual filters: per sample, finite horizon and stationary."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.tensors import ArrayLike, as_real, has_values, refuse_where, surely
from .base import Filter
from .coupling import Blend, Knowledge, couple_update
from .design import FOREVER, Coupler
from .linalg import Convergence, eye_like, factor, sandwich, spectral_radius, trace
from .riccati import KalmanStep, kalman_step
from .sensor import Sensors
from .system import LinearSystem


class PerSampleFilter(Filter):
    """The paper's temporally inconsistent filter (`tic`): each output has its step's prior distribution.

    The Kalman state is transported optimally onto the prior. Nothing ties one step to the next, so whatever
    is not observed flickers.
    """

    def _coupler(self) -> Coupler:
        return _PerSampleCoupler(self.system)


class _PerSampleCoupler:
    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        self.prior = torch.zeros_like(system.P0)
        self.G: Tensor | None = None
        self.convergence = Convergence(), Convergence()

    def __call__(self, k: int, step: KalmanStep) -> tuple[Blend, int]:
        prior, G = self.prior, self.G
        self.prior = sandwich(step.A, prior) + self.system._at("Q", k)
        blend, self.G = Knowledge(step, G).show(factor(self.prior))
        if G is None or self.system.time_varying - {"offset"}:
            return blend, 1
        settled = [self.convergence[0].reached(prior, self.prior), self.convergence[1].reached(G, self.G)]
        return blend, FOREVER if all(settled) else 1


def noise_roots(system: LinearSystem) -> Callable[[int], Tensor]:
    """k -> L_k with L_k L_k' = Q_k, where Q_0 is P0."""
    first, later = factor(system.P0), factor(system.Q)
    return lambda k: first if k == 0 else later[k] if later.ndim == 3 else later


class WeightedFilter(Filter):
    """A filter that lowers sum_k weights_k E|x_k - output_k|^2 over a known horizon."""

    def _weigh(self, weights: str | ArrayLike) -> None:
        steps = self._horizon(type(self).__name__)
        if isinstance(weights, str):
            if weights not in ("total", "terminal"):
                raise DyntexError(f"weights must be 'total', 'terminal' or a vector, got {weights!r}")
            values = np.ones(steps) if weights == "total" else np.eye(1, steps, steps - 1)[0]
        else:
            vector = as_real("weights", weights).detach().cpu().double()
            if vector.shape != (steps,):
                raise DyntexError(f"weights must have shape ({steps},), got {tuple(vector.shape)}")
            refuse_where(~vector.isfinite() | (vector < 0), "weights", vector, "must be finite and at least 0")
            if surely(vector == 0):
                raise DyntexError("weights are all zero, which leaves nothing to minimise")
            values = np.array(weights, dtype=float) if not has_values(vector) else vector.numpy().copy()
        self.weights = torch.as_tensor(values).to(self.system.A.device)
        self._roots = noise_roots(self.system)
        self._B, self._B_until = _cost_matrices(self.system, values)

    @property
    def cost(self) -> float:
        """The weighted sum of `expected_mse`."""
        return float(self.weights @ self.expected_mse)

    def _coupler(self) -> Coupler:
        def couple(k: int, step: KalmanStep) -> tuple[Blend, int]:
            return couple_update(step, self._B[k], self._roots(k)), self._B_until[k] - k

        return couple


def _cost_matrices(system: LinearSystem, weights: np.ndarray) -> tuple[list[Tensor], list[int]]:
    """B_k = w_k I + A_(k+1)' B_(k+1) A_(k+1), and for each k the step before which B keeps that value."""
    steps, I = len(weights), eye_like(system.P0)
    B, until = [float(weights[-1]) * I] * steps, [steps] * steps
    convergence, settled = Convergence(), False
    for k in reversed(range(steps - 1)):
        if settled and weights[k] == weights[k + 1]:
            B[k], until[k] = B[k + 1], until[k + 1]
        else:
            B[k], until[k] = float(weights[k]) * I + sandwich(system._at("A", k + 1).mT, B[k + 1]), k + 1
            settled = not system.time_varying and convergence.reached(B[k + 1], B[k])
    if surely(~B[0].isfinite().all()):
        raise DyntexError(f"A grows so fast that the cost over {steps} steps overflows; use fewer steps")
    return B, until


class PerceptualKalmanFilter(WeightedFilter):
    """The PKF (the paper's Algorithm 1): x_k = A x_(k-1) + J_k, with J white and of covariance Q.

    The whole output trajectory is distributed like the true one. J_k follows the Kalman update as closely as
    that allows. `weights` is "total", "terminal" or a vector (steps,).
    """

    def __init__(
        self,
        system: LinearSystem,
        steps: int | None = None,
        observed: ArrayLike | None = None,
        weights: str | ArrayLike = "total",
    ) -> None:
        self._describe(system, steps, observed)
        self._weigh(weights)
        self._design()


class StationaryPerceptualFilter(Filter):
    """The PKF for an endless horizon: B solves B = I + A' B A. It needs a stable, constant system.

    Its gains converge to those of the paper's stationary filter, and from then on one set is held. Until then,
    and after a gap, they follow the Riccati recursion, which keeps perception perfect at every step.
    """

    def _design(self) -> None:
        system = self.system
        if varying := system.time_varying - {"offset"}:
            raise DyntexError(f"the stationary filter needs a constant system, but {sorted(varying)} vary")
        self._B = eye_like(system.A)
        if has_values(system.A):
            if (radius := spectral_radius(system.A)) >= 1 - 1e-12:
                raise DyntexError(
                    f"the stationary filter needs a stable A, but A is unstable: its spectral radius is {radius:.8g}"
                )
            self._B = _solve(scipy.linalg.solve_discrete_lyapunov, system.A.mT, self._B)
        self._roots = noise_roots(system)
        super()._design()

    def _coupler(self) -> Coupler:
        return lambda k, step: (couple_update(step, self._B, self._roots(k)), FOREVER)

    @property
    def steady_state_mse(self) -> float:
        """The limit of `expected_mse` with every step observed: tr P + tr B (Q + M - 2 Psi)."""
        sensor, _ = self._sensors.at(1, np.ones(1, dtype=bool))
        step = kalman_step(self.system.A, steady_prediction(self.system), sensor)
        news = couple_update(step, self._B, self._roots(1)).news
        assert step.update is not None and news is not None
        F = step.update.F
        return float(trace(step.P) + trace(self._B @ (self.system.Q + F @ F.mT - 2 * F @ news.mT)))


def steady_prediction(system: LinearSystem) -> Tensor:
    """The solution of the algebraic Riccati equation: the limit of Cov(x_k | y_0..y_(k-1))."""
    sensor, _ = Sensors(system).at(1, np.ones(1, dtype=bool))
    # SciPy's solver has absolute tolerances, so it gets a problem in which Q and S are of order one.
    scale = trace(system.Q).clamp_min(1e-300)
    rows = (sandwich(sensor.C, system.Q) + sensor.R).diagonal().clamp_min(1e-300).rsqrt()[:, None]
    C, R = rows * sensor.C * scale.sqrt(), rows * sensor.R * rows.mT
    return scale * _solve(scipy.linalg.solve_discrete_are, system.A.mT, C.mT, system.Q / scale, R)


def _solve(solver: Callable[..., np.ndarray], *matrices: Tensor) -> Tensor:
    return torch.as_tensor(solver(*(matrix.cpu().numpy() for matrix in matrices))).to(matrices[0].device)
