"""The closed-form filters. A recipe is one kind of filter for one system. Its couplers make the blends."""

from functools import partial

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.tensors import all_true
from .convergence import Convergence
from .kalman.observation import MeasurementModels
from .kalman.roots import NoiseRoot, NoiseRoots
from .kalman.step import KalmanStep, square_root_step
from .linalg import diagonal, eye_like, factor, product, sandwich, spectral_radius, trace
from .perceptual.costs import CostMatrices, CostReader
from .perceptual.gains import Information, PerceptualGain, StepSummary, Unutilised, pkf_gain, with_realism
from .schedule import FOREVER, GainRule, HeldGain
from .system.state_space import StateSpace

_DOUBLINGS = 60  # a spectral radius of 1 - 1e-12 needs 46


class Strategy:
    """The Kalman filter, on which the others build. Only it passes gradients: an SVD has none at repeated values."""

    is_perceptual = False
    one_at_a_time = False  # it cannot design several patterns or systems as a batch

    def __init__(self, space: StateSpace) -> None:
        self.space = space.detached() if self.is_perceptual else space

    def for_sequences(self, sequences: Tensor | slice | int) -> "Strategy":
        """The same kind of filter for some sequences of a per-sequence system."""
        return type(self)(self.space.select(sequences))

    def gain_rule(self, seen: np.ndarray | None) -> GainRule:
        """A fresh one. `seen` is the whole horizon's mask, where that is known."""
        return kalman_rule


def kalman_rule(k: int, step: KalmanStep) -> HeldGain:
    return HeldGain(None, FOREVER)


class PerSampleStrategy(Strategy):
    is_perceptual = True

    def gain_rule(self, seen: np.ndarray | None) -> GainRule:
        return _PerSampleCoupler(self.space)


class _PerSampleCoupler:
    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._prior = torch.zeros_like(space.arrays["P0"])
        self._prior_root = self._prior
        self._prior_settled = False
        self._kept: Unutilised | None = None
        self._shape: Tensor | None = None
        self._prior_convergence = Convergence()
        self._knowledge_convergence = Convergence()

    def __call__(self, k: int, step: KalmanStep) -> HeldGain:
        may_settle = k > 0 and not self._space.gains_vary
        if not self._prior_settled:
            prior = sandwich(step.A, self._prior) + self._space.at("Q", k)
            self._prior_settled = may_settle and self._prior_convergence.reached(self._prior, prior)
            self._prior = prior
            self._prior_root = factor(prior)
        knowledge = Information(StepSummary.of(step), self._kept)
        last = self._shape
        settled = last is not None and may_settle and self._knowledge_convergence.reached(last, knowledge.shape)
        self._kept = knowledge.whole
        self._shape = knowledge.shape
        return HeldGain(knowledge.per_sample_gain(self._prior_root), FOREVER if settled and self._prior_settled else 1)


class PkfStrategy(Strategy):
    """It lowers sum_k weights_k E|x_k - output_k|^2 over a known horizon."""

    is_perceptual = True

    def __init__(self, space: StateSpace, weights: np.ndarray, realism: float = 1.0) -> None:
        super().__init__(space)
        self.realism = realism
        self.weights = weights
        self.roots = NoiseRoots(self.space)
        self.costs = CostMatrices(self.space, weights)

    def for_sequences(self, sequences: Tensor | slice | int) -> Strategy:
        return PkfStrategy(self.space.select(sequences), self.weights, self.realism)

    def gain_rule(self, seen: np.ndarray | None) -> GainRule:
        return PkfRule(CostReader(self.costs), self.roots, self.realism)


def _pkf_blend(step: KalmanStep, B: Tensor, root: NoiseRoot, realism: float = 1.0) -> PerceptualGain:
    F = StepSummary.of(step).F
    return with_realism(pkf_gain(F, B, root), F, realism)


class PkfRule:
    def __init__(self, costs: CostReader, roots: NoiseRoots, realism: float) -> None:
        self._realism = realism
        self._costs = costs
        self._roots = roots

    def __call__(self, k: int, step: KalmanStep) -> HeldGain:
        cost = self._costs.at(k)
        return HeldGain(partial(_pkf_blend, step, cost.B, self._roots.at(k), self._realism), cost.until - k)


class StationaryStrategy(Strategy):
    """The PKF for an endless horizon: B = I + A' B A."""

    is_perceptual = True

    def __init__(self, space: StateSpace) -> None:
        super().__init__(space)
        if space.gains_vary:
            raise DyntexError(f"the stationary filter needs a constant system, but {sorted(space.time_varying)} vary")
        A = self.space.arrays["A"]
        if (radius := spectral_radius(A)) >= 1 - 1e-12:
            raise DyntexError(
                f"the stationary filter needs a stable A, but A is unstable: its spectral radius is {radius:.8g}"
            )
        self._B = _endless_cost(A)
        self._roots = NoiseRoots(self.space)

    def gain_rule(self, seen: np.ndarray | None) -> GainRule:
        return self._couple

    def _couple(self, k: int, step: KalmanStep) -> HeldGain:
        return HeldGain(partial(_pkf_blend, step, self._B, self._roots.at(k)), FOREVER)

    def steady_state_error(self) -> float:
        """tr P + tr B (Q + M - 2 Psi), with every step observed."""
        A = self.space.arrays["A"]
        Q = self.space.arrays["Q"]
        step = square_root_step(A, factor(steady_prediction(self.space)), MeasurementModels(self.space).complete(1))
        news = _pkf_blend(step, self._B, self._roots.at(1)).from_innovation
        assert step.update is not None and news is not None
        F = step.update.F
        return float(trace(step.P) + trace(self._B @ (Q + F @ F.mT - 2 * F @ news.mT)))


def _endless_cost(A: Tensor) -> Tensor:
    """B = I + A' B A, by doubling the horizon. Unlike a linear solve, that is as accurate in any units."""
    B = eye_like(A).expand_as(A)
    for _ in range(_DOUBLINGS):
        later = sandwich(A.mT, B)
        B = B + later
        if all_true(diagonal(later) <= torch.finfo(B.dtype).eps * diagonal(B)):
            break
        A = product(A, A)
    return B


def steady_prediction(space: StateSpace) -> Tensor:
    """The solution of the algebraic Riccati equation: the limit of Cov(x_k | y_0..y_(k-1))."""
    A = space.arrays["A"]
    Q = space.arrays["Q"]
    sensor = MeasurementModels(space).complete(1)
    # SciPy's solver has absolute tolerances, so it gets a problem in which Q and S are of order one.
    scale = trace(Q).clamp_min(1e-300)
    rows = (sandwich(sensor.C, Q) + sensor.R).diagonal().clamp_min(1e-300).rsqrt()[:, None]
    C = rows * sensor.C * scale.sqrt()
    R = rows * sensor.R * rows.mT
    solution = scipy.linalg.solve_discrete_are(*(matrix.cpu().numpy() for matrix in (A.mT, C.mT, Q / scale, R)))
    return scale * torch.as_tensor(solution).to(A.device)
