"""The Kalman filter's covariance recursion (the Riccati recursion), one step at a time, on the CPU.

A *pattern* is one sequence's mask of observed values, and its *members* are the sequences that have it. Step 0 is
written as a step with A = I and Q = P0, from a state that is known exactly. A deviation is a standard deviation, and a
regular matrix has full rank. `space` is the checked system, with n states and m observed values.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._support.errors import DyntexError, warn
from ..._support.tensors import all_true, wants_gradients
from ..convergence import Convergence
from ..linalg import LARGE, diagonal, product, side_by_side
from .observation import MeasurementModel, MeasurementModels
from .roots import NoiseRoots
from .step import MIN_MARGIN, KalmanStep, joseph_step, predict, square_root_step, with_derivatives

# When a predicted observation is this many times as uncertain as the noise, round-off is 1e-5 of the noise, and a
# warning says so. A smaller ratio would warn of sound results, and a larger one would pass over wrong ones.
_MAX_UNCERTAINTY_RATIO = 1e11


class Riccati:
    """Compute each `KalmanStep` from the last, and repeat the last one once the recursion has converged.

    A large state tries the Joseph form first, and takes the square-root form for any step in which that loses digits.
    `whitens` says that the caller works with the whitened innovation, as a perceptual filter does. It only saves time.

    Attributes:
        last: The latest step, or None before the first.
        converged: Whether further steps with the same mask would equal `last`.
    """

    def __init__(self, models: MeasurementModels, whitens: bool = False) -> None:
        self._whitens = whitens
        self.converged = False
        self.last: KalmanStep | None = None
        self._convergence = Convergence()
        self._warned = False
        self.set_models(models)

    def set_models(self, models: MeasurementModels) -> None:
        """Go on from the present covariance with the system of `models`."""
        self._models = models
        self._space = models.space
        self._roots = NoiseRoots(models.space)
        self._seen = np.zeros(0, dtype=bool)

    def step(self, k: int, seen: np.ndarray) -> KalmanStep:
        """Return step k, which observes the elements `seen`: (m,) or (1,), after a dimension of patterns if any."""
        last = self.last
        same_mask = last is not None and np.array_equal(seen, self._seen)
        if last is not None and same_mask and self.converged:
            return last
        if not same_mask:
            self._seen = seen
            self._convergence = Convergence()

        model = None
        if last is not None and last.update is not None and same_mask and not self._models.varies:
            model = last.update.model
        elif seen.any():
            model = self._models.at(k, seen)
        self.last = step = self._next(k, model)

        self.converged = False
        if last is not None and same_mask and not self._space.gains_vary:
            self.converged = self._convergence.reached_in_every_direction(last.P, step.P, last.L, step.L)
        return step

    def _next(self, k: int, model: MeasurementModel | None) -> KalmanStep:
        """Compute step k from `last`, with derivatives if any array of the system wants them."""
        last = self.last
        A = self._space.at("A", k)
        Q = self._space.at("Q", k)
        with torch.no_grad():
            prediction = predict(A, Q, last)
            step = margin = None
            if self._space.n >= LARGE:
                step, margin = joseph_step(A, Q, prediction, model, whitens=self._whitens)
            if step is None or margin is None or not all_true(margin > MIN_MARGIN):
                step = square_root_step(A, side_by_side(prediction.carried, self._roots.at(k).L), model)
            ratio = self._checked_uncertainty_ratio(k, step, prediction.bounds)
        if wants_gradients(*self._space.arrays.values(), None if last is None else last.P):
            step = with_derivatives(step, Q if last is None else product(A, last.P, A.mT) + Q)
        return replace(step, uncertainty_ratio=ratio)

    def _checked_uncertainty_ratio(self, k: int, step: KalmanStep, state_bounds: Tensor) -> float:
        """Return the largest ratio of a predicted observation's deviation to its noise's, or infinity if it is huge.

        A singular S raises an error, and a ratio that float64 cannot hold gives a warning, once.
        """
        if step.update is None:
            return 0.0
        model = step.update.model
        bounds = model.bounds(state_bounds)
        ratio = float((bounds / model.deviations).max())
        if ratio < _MAX_UNCERTAINTY_RATIO and not self._models.singular_noise:
            return ratio

        # A pattern that misses this step has C = 0. Its state may have overflowed, which does no harm until it is seen.
        pivots = diagonal(step.update.root)
        checked = model.C.flatten(-2).any(-1, keepdim=True) | (pivots + bounds).isfinite()
        pivots, bounds = pivots.where(checked, 1), bounds.where(checked, 0)
        is_singular = self._models.singular_noise and not all_true(pivots > bounds / _MAX_UNCERTAINTY_RATIO)
        if is_singular or not all_true(pivots.isfinite()):
            raise DyntexError(
                "C P C' + R is singular to working precision: an observation is predicted exactly, or P has "
                "overflowed; add noise to R or drop the redundant rows of C"
            )
        # A very exact measurement loses nothing by itself. So the comparison is with the noise of one whole step,
        # C Q C' + R. Step 0 borrows the Q of step 1, if the system has such a step.
        Q = self._space.at("Q", max(k, min(1, (self._space.steps or 2) - 1)))
        noises = ((product(model.C, Q) * model.C).sum(-1) + diagonal(model.R)).sqrt()
        worst = float((bounds / noises).where(noises > 0, 0).max())
        if worst > _MAX_UNCERTAINTY_RATIO and not self._warned:
            self._warned = True
            cause = "an unstable state went unobserved for long, or P0 is huge" if k else "P0 is huge"
            warn(
                f"precision is lost at step {k}: the prediction is {worst:.0e} times as uncertain as the noise, more "
                f"than float64 can hold beside it, so estimates and covariances may be inaccurate; {cause} "
                "(a variance 1e8 times the noise's is as good as unknown)"
            )
        return math.inf
