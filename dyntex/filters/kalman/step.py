"""One step of the Kalman filter's error covariance, in two forms. The data plays no part in it.

Both forms compute, from the last error covariance P_(k-1) and a measurement model d = C x + N(0, R),

    P^- = A P_(k-1) A' + Q,      S = C P^- C' + R,      K = P^- C' S^-1,      P = (I - K C) P^-.

The *square-root* form is the safe one. An orthogonal matrix Theta turns the step's white sources, those of the
predicted error and of the measurement noise, into the whitened innovation and the sources of the new error:

    [C sources  R^1/2]          [S^1/2  0  0]
    [  sources    0  ] Theta =  [  F    L  0],      sources = [A L_(k-1), Q^1/2],      P = L L',      F = K S^1/2.

Nothing is subtracted, so a direction with variance 1e-8 keeps its digits beside one with 1e8.

The *Joseph* form works on covariances. It is three times as fast for a large state and needs no QR decomposition, which
a GPU cannot batch. It can lose digits, so it reports how many are left.

A Cholesky factor's *margin* is its least pivot relative to that row's *bound*, which is the sum of the standard
deviations that went into the row. Round-off grows by 1 / margin^2. A *collapsed* measurement model projects y to r = n
numbers that hold all of its information, and a *direct* one also has C = I. A deviation is a standard deviation, and a
regular matrix has full rank.

The paper is Freirich, Michaeli and Meir (2023).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import (
    cholesky_with_margin,
    diagonal,
    eye_like,
    inverse_root,
    product,
    side_by_side,
    solve_with_root,
    symmetric,
    times,
    triangular,
)
from .observation import MeasurementModel

# A result on covariances is accepted if each pivot is this share of the standard deviations that were summed into it.
# Half of float64's digits then remain. A smaller share lets errors through, and a larger one declines sound steps.
MIN_MARGIN = 1e-4
# An entry of F under this share of its state's predicted deviation is what a QR decomposition leaves of an exact zero.
_ROUND_OFF = 32 * torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class MeasurementUpdate:
    """The part of a step that reads data: the innovation I_k = d_k - C A x*_(k-1) moves the state by K I_k."""

    model: MeasurementModel
    gain: Tensor  # K is (n, r).
    root: Tensor  # S^1/2 is (r, r), and lower triangular.

    @classmethod
    def through_whitener(cls, model: MeasurementModel, CP: Tensor, root: Tensor) -> "MeasurementUpdate":
        """Compute F = (S^-1/2 C P^-)' and K = F S^-1/2, from `CP` = C P^- and `root` = S^1/2.

        That costs as much as solving for K alone, and leaves `F` and `whitener` ready for a perceptual gain.
        """
        whitener = inverse_root(root)
        F = product(whitener, CP).mT
        update = cls(model, product(F, whitener), root)
        vars(update).update(whitener=whitener, F=F)  # This fills the cached properties.
        return update

    @cached_property
    def whitener(self) -> Tensor:
        """The matrix S^-1/2, (r, r), which gives the whitened innovation xi = S^-1/2 I_k."""
        return inverse_root(self.root)

    @cached_property
    def F(self) -> Tensor:
        """The matrix K S^1/2, (n, r). The state moves by F xi, and the paper's M = K S K' is F F'."""
        return product(self.gain, self.root)

    def on_innovation(self, on_whitened: Tensor) -> Tensor:
        """Turn a matrix that acts on xi into the one that acts on I_k, by multiplying it by S^-1/2."""
        if self.root.ndim == 2:  # LAPACK inverts a single root quickly, and the product goes to the faster BLAS.
            return product(on_whitened, self.whitener)
        return torch.linalg.solve_triangular(self.root, on_whitened, upper=False, left=False)


@dataclass(frozen=True)
class KalmanStep:
    """The matrices of x*_k = A x*_(k-1) + K I_k, whose error has the covariance P = L L'. Each may be a batch."""

    A: Tensor
    P: Tensor
    L: Tensor  # This is lower triangular, and passes no gradients.
    update: MeasurementUpdate | None  # This is None when nothing is observed.
    uncertainty_ratio: float = 0.0  # This bounds the deviation of a predicted observation over that of its noise.


class Prediction(NamedTuple):
    """The error of the state before a step's observation. Its covariance is P^- = carried carried' + Q."""

    carried: Tensor  # A L_(k-1) is (n, n), and is zero at step 0.
    bounds: Tensor  # These (n,) bound the standard deviations that are summed into each state, without cancellation.


def predict(A: Tensor, Q: Tensor, last: KalmanStep | None) -> Prediction:
    """Carry the error of the `last` step through A. At step 0 there is no last step, and Q stands for P0."""
    bounds = diagonal(Q).clamp_min(0).sqrt()
    if last is None:
        return Prediction(torch.zeros_like(Q), bounds)
    return Prediction(product(A, last.L), bounds + times(A.abs(), diagonal(last.P).sqrt()))


def pre_array(sources: Tensor, model: MeasurementModel | None) -> Tensor:
    """Return the matrix that Theta multiplies in the module's equation.

    The noise's columns come last, because Householder reflections then leave a small noise its digits.
    """
    if model is None:
        return sources
    return side_by_side(model.C_above_identity @ sources, model.noise_root_above_zero)


def square_root_step(A: Tensor, sources: Tensor, model: MeasurementModel | None) -> KalmanStep:
    """Take the step on square roots. `sources` (n, columns) is any root of P^-, and no model means no observation."""
    rotated = triangular(pre_array(sources, model))
    r = rotated.shape[-1] - A.shape[-1]
    L = rotated[..., r:, r:]
    P = L @ L.mT
    if model is None:
        return KalmanStep(A, P, L, None)
    root = rotated[..., :r, :r]
    F = rotated[..., r:, :r]
    # Where nothing is learned F must be zero, or a perceptual filter would take its round-off for a direction.
    F = F * (F.abs() > _ROUND_OFF * torch.linalg.vector_norm(sources, dim=-1, keepdim=True))
    K = torch.linalg.solve_triangular(root, F, upper=False, left=False)
    return KalmanStep(A, P, L, MeasurementUpdate(model, K, root))


def _joseph_covariance(predicted: Tensor, K: Tensor, model: MeasurementModel) -> Tensor:
    """Return P = (I - K C) P^- (I - K C)' + K R K'. For C = I that equals K R, in which nothing cancels."""
    if model.direct:
        return symmetric(product(K, model.R))
    rest = eye_like(predicted) - product(K, model.C)
    return symmetric(product(rest, predicted, rest.mT) + product(K, model.R, K.mT))


def _innovation_moments(predicted: Tensor, model: MeasurementModel) -> tuple[Tensor, Tensor]:
    """Return C P^- and S."""
    CP = predicted if model.direct else product(model.C, predicted)
    return CP, (CP if model.direct else product(CP, model.C.mT)) + model.R


def joseph_step(
    A: Tensor,
    Q: Tensor,
    prediction: Prediction,
    model: MeasurementModel | None,
    observed: Tensor | None = None,
    whitens: bool = False,
) -> tuple[KalmanStep, Tensor]:
    """Take the step on covariances, without waiting for the device.

    The step comes with a margin for each matrix of the batch, and may be used only where that exceeds `MIN_MARGIN`.
    Where `observed` (batch, 1, 1) is False, P stays P^-. The gain is computed there all the same, and the caller masks
    it. `whitens` says that the update's F and S^-1/2 will be needed, so a single update is computed through them.
    """
    predicted = product(prediction.carried, prediction.carried.mT) + Q
    if model is None:
        L, margin = cholesky_with_margin(predicted, prediction.bounds)
        return KalmanStep(A, symmetric(predicted), L, None), margin
    CP, S = _innovation_moments(predicted, model)
    root, innovation_margin = cholesky_with_margin(S, model.bounds(prediction.bounds))
    if whitens and root.ndim == 2:
        update = MeasurementUpdate.through_whitener(model, CP, root)
    else:
        update = MeasurementUpdate(model, solve_with_root(root, CP).mT, root)
    P = _joseph_covariance(predicted, update.gain, model)
    if observed is not None:
        P = torch.where(observed, P, predicted)
    L, margin = cholesky_with_margin(P, prediction.bounds)
    return KalmanStep(A, P, L, update), torch.minimum(margin, innovation_margin)


def derivatives_of(values: Tensor) -> Tensor:
    """Return a tensor of zeros that has the derivatives of `values`."""
    return values - values.detach()


def with_derivatives(step: KalmanStep, predicted: Tensor) -> KalmanStep:
    """Return a step with the same values, and with derivatives of any order through the covariance `predicted`.

    A root has no derivative where it is singular, but a covariance has. So the values come from either form of the
    step, and the derivatives come from the Joseph form, evaluated at those values.
    """
    if step.update is None:
        return KalmanStep(step.A, step.P + derivatives_of(symmetric(predicted)), step.L, None)
    model, K, root = step.update.model, step.update.gain, step.update.root
    dCP, dS = map(derivatives_of, _innovation_moments(predicted, model))
    # The root of S + dS is S^1/2 chol(I + S^-1/2 dS S^-T/2), and the gain follows from (S + dS) K' = C P^- + dCP.
    whitened = torch.linalg.solve_triangular(root, torch.linalg.solve_triangular(root, dS, upper=False).mT, upper=False)
    root = root @ torch.linalg.cholesky_ex(eye_like(dS) + symmetric(whitened)).L
    K = K + solve_with_root(root, dCP - dS @ K.mT).mT
    P = step.P + derivatives_of(_joseph_covariance(predicted, K, model))
    return KalmanStep(step.A, P, step.L, MeasurementUpdate(model, K, root))
