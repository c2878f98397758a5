"""The closed-form filters. A recipe is one kind of filter for one system. Its couplers make the blends."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..._support.errors import DyntexError
from ..convergence import Convergence
from ..linalg import eye_like, factor, sandwich, spectral_radius, trace
from ..system.state_space import StateSpace
from .costs import CostMatrices, CostReader
from .coupling import Knowledge, couple_update
from .plan import FOREVER, Coupler, Coupling
from .roots import NoiseRoots
from .sensor import Sensors
from .update import KalmanStep, square_root_step


class Recipe:
    """The Kalman filter, on which the others build. Only it passes gradients: an SVD has none at repeated values."""

    is_perceptual = False
    one_at_a_time = False  # it cannot design several patterns or systems as a batch

    def __init__(self, space: StateSpace) -> None:
        self.space = space.detached() if self.is_perceptual else space

    def for_sequences(self, sequences: Tensor | slice | int) -> "Recipe":
        """The same kind of filter for some sequences of a per-sequence system."""
        return type(self)(self.space.select(sequences))

    def coupler(self, seen: np.ndarray | None) -> Coupler:
        """A fresh one. `seen` is the whole horizon's mask, where that is known."""
        return no_coupling


def no_coupling(k: int, step: KalmanStep) -> Coupling:
    return Coupling(None, FOREVER)


class PerSampleRecipe(Recipe):
    is_perceptual = True

    def coupler(self, seen: np.ndarray | None) -> Coupler:
        return _PerSampleCoupler(self.space)


class _PerSampleCoupler:
    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._prior = torch.zeros_like(space.arrays["P0"])
        self._prior_root = self._prior
        self._prior_settled = False
        self._G: Tensor | None = None
        self._prior_convergence = Convergence()
        self._knowledge_convergence = Convergence()

    def __call__(self, k: int, step: KalmanStep) -> Coupling:
        may_settle = k > 0 and not self._space.gains_vary
        if not self._prior_settled:
            prior = sandwich(step.A, self._prior) + self._space.at("Q", k)
            self._prior_settled = may_settle and self._prior_convergence.reached(self._prior, prior)
            self._prior = prior
            self._prior_root = factor(prior)
        knowledge = Knowledge(step, self._G)
        settled = self._G is not None and may_settle and self._knowledge_convergence.reached(self._G, knowledge.root)
        self._G = knowledge.root
        return Coupling(knowledge.show(self._prior_root), FOREVER if settled and self._prior_settled else 1)


class PkfRecipe(Recipe):
    """It lowers sum_k weights_k E|x_k - output_k|^2 over a known horizon."""

    is_perceptual = True

    def __init__(self, space: StateSpace, weights: np.ndarray) -> None:
        super().__init__(space)
        self.weights = weights
        self.roots = NoiseRoots(self.space)
        self.costs = CostMatrices(self.space, weights)

    def for_sequences(self, sequences: Tensor | slice | int) -> Recipe:
        return PkfRecipe(self.space.select(sequences), self.weights)

    def coupler(self, seen: np.ndarray | None) -> Coupler:
        return PkfCoupler(CostReader(self.costs), self.roots)


class PkfCoupler:
    def __init__(self, costs: CostReader, roots: NoiseRoots) -> None:
        self._costs = costs
        self._roots = roots

    def __call__(self, k: int, step: KalmanStep) -> Coupling:
        cost = self._costs.at(k)
        return Coupling(partial(couple_update, step, cost.B, self._roots.at(k)), cost.until - k)


class StationaryRecipe(Recipe):
    """The PKF for an endless horizon: B = I + A' B A."""

    is_perceptual = True

    def __init__(self, space: StateSpace) -> None:
        super().__init__(space)
        if space.gains_vary:
            raise DyntexError(f"the stationary filter needs a constant system, but {sorted(space.time_varying)} vary")
        A = self.space.arrays["A"]
        self._B = eye_like(A)
        if (radius := spectral_radius(A)) >= 1 - 1e-12:
            raise DyntexError(
                f"the stationary filter needs a stable A, but A is unstable: its spectral radius is {radius:.8g}"
            )
        solutions = [
            _solve(scipy.linalg.solve_discrete_lyapunov, one.T, self._B) for one in A.reshape(-1, *self._B.shape)
        ]
        self._B = torch.stack(solutions).view(A.shape)
        self._roots = NoiseRoots(self.space)

    def coupler(self, seen: np.ndarray | None) -> Coupler:
        return self._couple

    def _couple(self, k: int, step: KalmanStep) -> Coupling:
        return Coupling(partial(couple_update, step, self._B, self._roots.at(k)), FOREVER)

    def steady_state_error(self) -> float:
        """tr P + tr B (Q + M - 2 Psi), with every step observed."""
        A = self.space.arrays["A"]
        Q = self.space.arrays["Q"]
        step = square_root_step(A, factor(steady_prediction(self.space)), Sensors(self.space).complete(1))
        news = couple_update(step, self._B, self._roots.at(1)).news
        assert step.update is not None and news is not None
        F = step.update.F
        return float(trace(step.P) + trace(self._B @ (Q + F @ F.mT - 2 * F @ news.mT)))


def steady_prediction(space: StateSpace) -> Tensor:
    """The solution of the algebraic Riccati equation: the limit of Cov(x_k | y_0..y_(k-1))."""
    A = space.arrays["A"]
    Q = space.arrays["Q"]
    sensor = Sensors(space).complete(1)
    # SciPy's solver has absolute tolerances, so it gets a problem in which Q and S are of order one.
    scale = trace(Q).clamp_min(1e-300)
    rows = (sandwich(sensor.C, Q) + sensor.R).diagonal().clamp_min(1e-300).rsqrt()[:, None]
    C = rows * sensor.C * scale.sqrt()
    R = rows * sensor.R * rows.mT
    return scale * _solve(scipy.linalg.solve_discrete_are, A.mT, C.mT, Q / scale, R)


def _solve(solver: Callable[..., np.ndarray], *matrices: Tensor) -> Tensor:
    return torch.as_tensor(solver(*(matrix.cpu().numpy() for matrix in matrices))).to(matrices[0].device)
