"""The kinds of filter that have closed-form gains.

A *strategy* is one kind of filter, bound to one system on the CPU. It holds what all passes share, such as the cost
matrices. For each pass forwards in time it makes a *gain rule*, which turns each Kalman step into a perceptual gain.

`space` is the checked system, with n states and m observed values. xi = S^-1/2 (y - C x^-) is the whitened innovation,
of r elements. It moves the Kalman state x* by F xi, and M = F F'. B_k is the cost matrix: a deviation e of the output
at step k adds e' B_k e to the weighted error from then on. Step 0 is written as a step with A = I and Q = P0, from a
state that is known exactly. A filter's *own mask* is the `observed` that it was made with. The PKF is the Perceptual
Kalman Filter, x_k = A x_(k-1) + Pi F xi + noise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._support.errors import DyntexError
from .convergence import Convergence
from .kalman.observation import MeasurementModels
from .kalman.roots import NoiseRoot, NoiseRoots
from .kalman.step import KalmanStep, square_root_step
from .linalg import factor, sandwich, spectral_radius, trace
from .perceptual.costs import Cost, CostMatrices, CostReader, endless_cost
from .perceptual.gains import Information, PerceptualGain, StepSummary, Unutilised, pkf_gain, with_realism
from .schedule import FOREVER, GainRule, HeldGain
from .system.state_space import StateSpace

# The stationary filter needs a spectral radius under this. Nearer to 1, stability cannot be told from round-off.
_MAX_STABLE_RADIUS = 1 - 1e-12
_TINY_VARIANCE = 1e-300  # This prevents a division by zero.


class Strategy:
    """The Kalman filter, on which the other strategies build.

    Only the Kalman filter passes gradients to the system, because an SVD has no derivative at repeated singular values.

    Attributes:
        is_perceptual: Whether the filter has a perceptual gain, and so may draw noise.
        one_at_a_time: Whether the gains come from an optimisation over the whole horizon. They then depend on later
            gaps too, and several patterns or systems cannot be designed as a batch.
        designs_on_device: Whether the batched back end can design this filter.
        keeps_memory: Whether a gain depends on earlier gains, so that a rule must be shown every step from the first.
    """

    is_perceptual = False
    one_at_a_time = False
    designs_on_device = True
    keeps_memory = False

    def __init__(self, space: StateSpace) -> None:
        self.space = space.detached() if self.is_perceptual else space

    def for_sequences(self, sequences: Tensor | slice | int) -> "Strategy":
        """Return the same kind of filter for some sequences of a system that has arrays for each sequence."""
        return type(self)(self.space.select(sequences))

    def gain_rule(self, seen: np.ndarray | None) -> GainRule:
        """Return a new rule for one pass. `seen` is the mask of the whole pass, or None for the filter's own mask."""
        return kalman_rule


def kalman_rule(k: int, step: KalmanStep) -> HeldGain:
    """Give no perceptual gain, which is the Kalman filter's rule."""
    return HeldGain(None, FOREVER)


class PerSampleStrategy(Strategy):
    """The per-sample filter, which transports each Kalman state onto the prior distribution of its step."""

    is_perceptual = True
    designs_on_device = False
    keeps_memory = True

    def gain_rule(self, seen: np.ndarray | None) -> GainRule:
        """Return a new rule for one pass."""
        return _PerSampleRule(self.space)


class _PerSampleRule:
    """Follow the prior covariance of the state and the covariance of the Kalman state, until both have converged."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._prior = torch.zeros_like(space.arrays["P0"])
        self._prior_root = self._prior
        self._prior_converged = False
        self._kalman_state: Unutilised | None = None
        self._scaled_root: Tensor | None = None
        self._prior_convergence = Convergence()
        self._information_convergence = Convergence()

    def __call__(self, k: int, step: KalmanStep) -> HeldGain:
        may_converge = k > 0 and not self._space.gains_vary
        if not self._prior_converged:
            prior = sandwich(step.A, self._prior) + self._space.at("Q", k)
            self._prior_converged = may_converge and self._prior_convergence.reached(self._prior, prior)
            self._prior = prior
            self._prior_root = factor(prior)
        information = Information(StepSummary.of(step), self._kalman_state)
        last, new = self._scaled_root, information.scaled_root
        converged = last is not None and may_converge and self._information_convergence.reached(last, new)
        self._kalman_state = information.whole
        self._scaled_root = new
        lasts = FOREVER if converged and self._prior_converged else 1
        return HeldGain(information.per_sample_gain(self._prior_root), lasts)


class PkfRule:
    """The rule of the PKF, whose gain at step k depends only on that Kalman step, on B_k and on the root of Q_k."""

    def __init__(self, cost_at: Callable[[int], Cost], roots: NoiseRoots, realism: float = 1.0) -> None:
        self.cost_at = cost_at
        self.roots = roots
        self.realism = realism

    def __call__(self, k: int, step: KalmanStep) -> HeldGain:
        """Return the gain of step k, as a function that computes it."""
        cost = self.cost_at(k)
        return HeldGain(partial(self.gain, step, cost.B, self.roots.at(k)), cost.until - k)

    def gain(self, step: KalmanStep, B: Tensor, root: NoiseRoot) -> PerceptualGain:
        """Compute the PKF's gain, mixed with the Kalman filter's if `realism` is under 1."""
        F = StepSummary.of(step).F
        return with_realism(pkf_gain(F, B, root), F, self.realism)


class PkfStrategy(Strategy):
    """The PKF, which minimises sum_k weights_k E|x_k - output_k|^2 over a known horizon among filters of its form."""

    is_perceptual = True

    def __init__(self, space: StateSpace, weights: np.ndarray, realism: float = 1.0) -> None:
        super().__init__(space)
        self.weights = weights
        self.realism = realism
        self.roots = NoiseRoots(self.space)
        self.costs = CostMatrices(self.space, weights)

    def for_sequences(self, sequences: Tensor | slice | int) -> Strategy:
        """Return the same filter for some sequences."""
        return PkfStrategy(self.space.select(sequences), self.weights, self.realism)

    def gain_rule(self, seen: np.ndarray | None) -> GainRule:
        """Return a new rule for one pass."""
        return PkfRule(CostReader(self.costs).at, self.roots, self.realism)


class StationaryStrategy(Strategy):
    """The PKF for an endless horizon, on which B = I + A' B A is the same at every step."""

    is_perceptual = True

    def __init__(self, space: StateSpace) -> None:
        super().__init__(space)
        if space.gains_vary:
            raise DyntexError(f"the stationary filter needs a constant system, but {sorted(space.time_varying)} vary")
        A = self.space.arrays["A"]
        if (radius := spectral_radius(A)) >= _MAX_STABLE_RADIUS:
            raise DyntexError(
                f"the stationary filter needs a stable A, but A is unstable: its spectral radius is {radius:.8g}"
            )
        self._B = endless_cost(A)
        self._roots = NoiseRoots(self.space)

    def _cost_at(self, k: int) -> Cost:
        return Cost(self._B, FOREVER)

    def gain_rule(self, seen: np.ndarray | None) -> GainRule:
        """Return a new rule for one pass."""
        return PkfRule(self._cost_at, self._roots)

    def steady_state_error(self) -> float:
        """Return the limit of the MSE with every step observed, tr P + tr B (Q + M - 2 M Pi')."""
        A, Q = self.space.arrays["A"], self.space.arrays["Q"]
        step = square_root_step(A, factor(steady_prediction(self.space)), MeasurementModels(self.space).complete(1))
        assert step.update is not None
        F = step.update.F
        Pi_F: Any = pkf_gain(F, self._B, self._roots.at(1)).from_innovation
        return float(trace(step.P) + trace(self._B @ (Q + F @ F.mT - 2 * F @ Pi_F.mT)))


def steady_prediction(space: StateSpace) -> Tensor:
    """Solve the algebraic Riccati equation, which gives the limit (n, n) of Cov(x_k | y_0..y_(k-1))."""
    A, Q = space.arrays["A"], space.arrays["Q"]
    model = MeasurementModels(space).complete(1)
    # SciPy's solver has absolute tolerances, so it gets a problem in which Q and S are of order one.
    scale = trace(Q).clamp_min(_TINY_VARIANCE)
    row_scales = (sandwich(model.C, Q) + model.R).diagonal().clamp_min(_TINY_VARIANCE).rsqrt()[:, None]
    C = row_scales * model.C * scale.sqrt()
    R = row_scales * model.R * row_scales.mT
    solution = scipy.linalg.solve_discrete_are(*(matrix.cpu().numpy() for matrix in (A.mT, C.mT, Q / scale, R)))
    return scale * torch.as_tensor(solution).to(A.device)
