"""A filter's expected error, in closed form."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .convergence import Convergence
from .kalman.step import KalmanStep
from .linalg import product, sandwich, side_by_side, stacked, trace
from .perceptual.gains import PerceptualGain
from .schedule import Schedule


class _Dynamics(NamedTuple):
    """Of the joint vector [x* - accumulated output; u], and for an output that does not accumulate, x* - output."""

    transition: Tensor
    driven: Tensor  # the covariance that a step adds
    distance: slice  # where x* - output sits


def expected_errors(plan: Schedule) -> Tensor:
    """E|x_k - output_k|^2 = tr P_k + tr D_k (the paper's orthogonality and Lyapunov equations), (..., steps).

    D is the covariance of x* - output, propagated jointly with the kept knowledge u through the very gains
    that a run uses.
    """
    errors = []
    joint: Tensor | None = None
    for gains, steps in plan:
        kalman_error = trace(gains.kalman.P)
        if gains.perceptual is None:
            errors.append(_held(kalman_error, steps))
            continue
        transition, driven, distance = _dynamics(gains.kalman, gains.perceptual)
        convergence = Convergence()
        for done in range(steps):
            before = torch.zeros_like(driven) if joint is None else _resized(joint, driven.shape[-1])
            joint = sandwich(transition, before) + driven
            settled = steps > 1 and convergence.reached(before, joint)
            errors.append(_held(kalman_error + trace(joint[..., distance, distance]), steps - done if settled else 1))
            if settled:
                break
    return side_by_side(*errors)[..., 0, :]


def _held(error: Tensor, steps: int) -> Tensor:
    return error[..., None, None].expand(*error.shape, 1, steps)


def _resized(joint: Tensor, size: int) -> Tensor:
    """Add or drop the block of u, where a filter starts or stops keeping knowledge."""
    return functional.pad(joint, (0, size - joint.shape[-1]) * 2)


def _dynamics(step: KalmanStep, blend: PerceptualGain) -> _Dynamics:
    n = step.A.shape[-1]
    size = next(
        matrix for matrix in (blend.from_innovation, blend.from_noise, blend.from_memory) if matrix is not None
    ).shape[-2]
    F = step.A[..., :0] if step.update is None else step.update.F

    def or_zeros(matrix: Tensor | None, rows: int, columns: int) -> Tensor:
        return F.new_zeros(rows, columns) if matrix is None else matrix

    # Columns: the old distance, the old u, xi, eta.
    drift = side_by_side(step.A, F.new_zeros(n, size - n), F, F.new_zeros(n, n))
    mix = side_by_side(
        F.new_zeros(size, n),
        or_zeros(blend.from_memory, size, size - n),
        or_zeros(blend.from_innovation, size, F.shape[-1]),
        or_zeros(blend.from_noise, size, n),
    )
    J = mix[..., :n, :]
    u = mix[..., n:, :]
    full = stacked(drift - J, u) if blend.accumulate else stacked(drift, u, drift - J)
    old = full[..., :size]
    white = full[..., size:]
    transition = functional.pad(old, (0, full.shape[-2] - size))
    return _Dynamics(transition, product(white, white.mT), slice(0, n) if blend.accumulate else slice(size, size + n))
