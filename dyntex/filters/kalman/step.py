"""One step of the Kalman filter's error covariance (the algorithm of the paper's first appendix).

The step is taken on square roots. An orthogonal matrix turns the step's white sources, those of the predicted error
and of the sensor's noise, into the whitened innovation and the new error's:

    [C sources  R^1/2]          [S^1/2  0  0]
    [  sources    0  ] Theta =  [  F    L  0],      sources = [A L_(k-1), Q^1/2].

Nothing is subtracted, so a direction with variance 1e-8 keeps its digits beside one with 1e8.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._support.tensors import all_true
from ..linalg import (
    cholesky,
    diagonal,
    eye_like,
    inverse_root,
    product,
    side_by_side,
    solve_with_root,
    symmetric,
    triangular,
)
from .observation import MeasurementModel

# Of the variance that went into a sum, the least that may be left of it. Half of float64's digits then remain.
LEAST_LEFT = 1e-8
_ROUND_OFF = 32 * torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Update:
    """The part of a step that reads data: the innovation I_k = d_k - C A x*_(k-1) moves the state by K I_k."""

    model: MeasurementModel
    gain: Tensor  # K (n, r)
    root: Tensor  # S^1/2 (r, r), lower triangular

    @cached_property
    def whitener(self) -> Tensor:
        """S^-1/2."""
        return inverse_root(self.root)

    @cached_property
    def F(self) -> Tensor:
        """K S^1/2 (n, r): the whitened innovation xi moves the state by F xi, and the paper's M = K S K' is F F'."""
        return product(self.gain, self.root)


@dataclass(frozen=True)
class KalmanStep:
    """x*_k = A x*_(k-1) + K I_k, with error covariance P = L L'."""

    A: Tensor
    P: Tensor
    L: Tensor  # it passes no gradients
    update: Update | None  # None when nothing is observed
    spread: float = 0.0  # how many times the sensor's noise the terms of its prediction are


def sources_and_noise(sources: Tensor, sensor: MeasurementModel | None) -> Tensor:
    """The left side of the equation above. The noise comes last: reflections then leave a small one its digits."""
    if sensor is None:
        return sources
    return side_by_side(sensor.seen_and_state @ sources, sensor.noise_sources)


def square_root_step(A: Tensor, sources: Tensor, sensor: MeasurementModel | None) -> KalmanStep:
    """`sources` is any root of the predicted covariance, (n, columns)."""
    rotated = triangular(sources_and_noise(sources, sensor))
    r = rotated.shape[-1] - A.shape[-1]
    L = rotated[..., r:, r:]
    P = L @ L.mT
    if sensor is None:
        return KalmanStep(A, P, L, None)
    root = rotated[..., :r, :r]
    F = rotated[..., r:, :r]
    # Where nothing is learned F must be zero, or a perceptual filter would take its round-off for a direction.
    F = F * (F.abs() > _ROUND_OFF * torch.linalg.vector_norm(sources, dim=-1, keepdim=True))
    K = torch.linalg.solve_triangular(root, F, upper=False, left=False)
    return KalmanStep(A, P, L, Update(sensor, K, root))


def _joseph(predicted: Tensor, K: Tensor, sensor: MeasurementModel) -> Tensor:
    if sensor.direct:
        return symmetric(product(K, sensor.R))  # (I - K) predicted, with nothing to cancel
    rest = eye_like(predicted) - product(K, sensor.C)
    return symmetric(product(rest, predicted, rest.mT) + product(K, sensor.R, K.mT))


def _observed(predicted: Tensor, sensor: MeasurementModel) -> tuple[Tensor, Tensor]:
    """C P and S."""
    CP = predicted if sensor.direct else product(sensor.C, predicted)
    return CP, (CP if sensor.direct else product(CP, sensor.C.mT)) + sensor.R


def _trusted_root(covariance: Tensor, terms: Tensor) -> Tensor | None:
    """Its Cholesky factor, if every pivot stands well clear of the round-off in sums of such `terms`."""
    root, failed = cholesky(covariance)
    return None if failed or not all_true(diagonal(root).square() > LEAST_LEFT * terms.square()) else root


def quick_step(A: Tensor, predicted: Tensor, terms: Tensor, sensor: MeasurementModel | None) -> KalmanStep | None:
    """The same step on covariances, which for a large state is several times as fast. None if digits were lost.

    `terms` (n,) bounds the deviations that were summed into each predicted state.
    """
    update = None
    P = predicted
    if sensor is not None:
        CP, S = _observed(predicted, sensor)
        if (root := _trusted_root(S, sensor.terms(terms))) is None:
            return None
        update = Update(sensor, solve_with_root(root, CP).mT, root)
        P = _joseph(predicted, update.gain, sensor)
    L = _trusted_root(P, terms)
    return None if L is None else KalmanStep(A, P if update else symmetric(P), L, update)


def derivatives_of(values: Tensor) -> Tensor:
    """Zero, with the derivatives of `values`."""
    return values - values.detach()


def with_derivatives(step: KalmanStep, predicted: Tensor) -> KalmanStep:
    """The same values, differentiable to any order. A root has no derivative where it is singular; a covariance has."""
    if step.update is None:
        return KalmanStep(step.A, step.P + derivatives_of(symmetric(predicted)), step.L, None)
    sensor, K, root = step.update.model, step.update.gain, step.update.root
    CP, S = map(derivatives_of, _observed(predicted, sensor))
    whitened = torch.linalg.solve_triangular(root, torch.linalg.solve_triangular(root, S, upper=False).mT, upper=False)
    root = root @ torch.linalg.cholesky_ex(eye_like(S) + symmetric(whitened)).L
    K = K + solve_with_root(root, CP - S @ K.mT).mT
    P = step.P + derivatives_of(_joseph(predicted, K, sensor))
    return KalmanStep(step.A, P, step.L, Update(sensor, K, root))
