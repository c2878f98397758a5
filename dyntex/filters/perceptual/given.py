"""A perceptual filter with the user's own Pi: x_k = A x_(k-1) + Pi_k K I_k + w_k, with Cov(w_k) = Q - Pi M Pi'.

xi = S^-1/2 (y - C x^-) is the whitened innovation, of r elements. It moves the Kalman state x* by F xi, and M = F F'.
B_k is the cost matrix: a deviation e of the output at step k adds e' B_k e to the weighted error from then on. A
*strategy* is one kind of filter, bound to a system. The PKF is the Perceptual Kalman Filter. Its K I_k is F xi, and L
is a root of Q.
"""

import inspect
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._support.errors import DyntexError
from ..._support.tensors import ArrayLike, as_real, refuse_where
from ..kalman.step import KalmanStep
from ..linalg import eye_like
from ..schedule import FOREVER, GainRule, HeldGain
from ..strategies import PkfStrategy, Strategy
from ..system.state_space import StateSpace
from .costs import CostReader
from .gains import PerceptualGain, gain_from_Pi, with_realism

# The arguments are the step k and the matrices M, Q and B of that step.
PiFunction = Callable[[int, Tensor, Tensor, Tensor], ArrayLike]


def checked_Pi(Pi: ArrayLike, n: int, steps: int | None) -> Tensor:
    """Return a copy of Pi on the CPU in float64, as (n, n), or as (steps, n, n) if `steps` is given and Pi has them.

    A number stands for that multiple of the identity.
    """
    matrix = as_real("Pi", Pi).detach().cpu().double().clone()
    if matrix.shape not in ((), (n, n), (steps, n, n)):
        shapes = f"({n}, {n})" if steps is None else f"({n}, {n}) or ({steps}, {n}, {n})"
        raise DyntexError(f"Pi must be a number or have the shape {shapes}, got {tuple(matrix.shape)}")
    matrix = matrix if matrix.ndim else torch.diag(matrix.expand(n))
    refuse_where(~matrix.isfinite(), "Pi", matrix, "must be finite")
    return matrix


def check_Pi_function(function: PiFunction) -> None:
    """Refuse a function that cannot take the four arguments. It is not called, so its own errors are left alone."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # Some compiled functions do not tell their signature.
    try:
        signature.bind("k", "M", "Q", "B")
    except TypeError:
        raise DyntexError(f"a function Pi must take the arguments (k, M, Q, B), but it takes {signature}") from None


class GivenPiStrategy(PkfStrategy):
    """The PKF's form with the user's Pi, which is a tensor from `checked_Pi` or a function of the step."""

    designs_on_device = False

    def __init__(self, space: StateSpace, weights: np.ndarray, realism: float, Pi: Tensor | PiFunction) -> None:
        super().__init__(space, weights, realism)
        self._Pi = Pi

    def for_sequences(self, sequences: Tensor | slice | int) -> Strategy:
        """Return the same filter for some sequences."""
        return GivenPiStrategy(self.space.select(sequences), self.weights, self.realism, self._Pi)

    def gain_rule(self, seen: np.ndarray | None) -> GainRule:
        """Return a new rule for one pass."""
        return partial(self._held_gain, CostReader(self.costs))

    def _held_gain(self, costs: CostReader, k: int, step: KalmanStep) -> HeldGain:
        L = self.roots.at(k).L
        if step.update is None:
            return HeldGain(with_realism(PerceptualGain(None, None, L), None, self.realism), FOREVER)
        F = step.update.F
        if isinstance(self._Pi, Tensor):
            Pi, lasts = (self._Pi, FOREVER) if self._Pi.ndim == 2 else (self._Pi[k], 1)
        else:
            Pi, lasts = _called_for_each(self._Pi, k, F @ F.mT, self.space.at("Q", k), costs.at(k).B), 1
        return HeldGain(with_realism(gain_from_Pi(Pi, F, L, k), F, self.realism), lasts)


def _called_for_each(function: PiFunction, k: int, M: Tensor, Q: Tensor, B: Tensor) -> Tensor:
    """Call the user's function on copies of single matrices, once for each pattern or system of a batch.

    Where M is zero, nothing was observed and Pi has no effect, so the function is not called.
    """
    matrices = torch.broadcast_tensors(M, Q, B)
    n = M.shape[-1]
    results = []
    for one_M, one_Q, one_B in zip(*(matrix.reshape(-1, n, n) for matrix in matrices), strict=True):
        Pi = function(k, one_M.clone(), one_Q.clone(), one_B.clone()) if one_M.any() else eye_like(M)
        results.append(checked_Pi(Pi, n, None))
    return torch.stack(results).reshape(matrices[0].shape)
