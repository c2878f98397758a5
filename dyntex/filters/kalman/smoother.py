"""The fixed-interval smoother, on square roots.

Write the Kalman filter's error at step k as L_k w_k, where w_k is white. The orthogonal matrix Theta of a square-root
step (see `step.py`) rewrites the old white vector in terms of new ones:

    w_(k-1) = Theta_xi xi_k + Theta_w w_k + Theta_rest rest_k.

Here xi_k is the whitened innovation, which the data gives, and no observation ever depends on rest_k. So the mean and
the covariance of w, given all data, are carried backwards by contractions alone. Nothing is subtracted or inverted, and
Q and P0 may be singular.

Sequences of different lengths share one set of rotations. The backward pass of each starts anew at its own end, which
is its last step or its last observation. `ended` says where: for each step it is a mask (..., sequences, 1) of those
whose end is this step or an earlier one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import all_true
from ..linalg import diagonal, eye_like, side_by_side, symmetric, triangular
from ..system.state_space import StateSpace
from .roots import NoiseRoots
from .step import KalmanStep, pre_array

# A rotation is reused once the root changes by less than this share of its pivots. A larger value would bias the
# smoother, and one near machine precision would never be reached, so that every step would need its own QR.
_CONVERGED_ROOT = 1e-11


class Rotation(NamedTuple):
    """The root L_k of one step, and the three blocks of its Theta in the module's equation."""

    L: Tensor  # (n, n)
    from_innovation: Tensor  # Theta_xi is (n, r).
    from_next: Tensor  # Theta_w is (n, n).
    from_rest: Tensor  # Theta_rest is (n, n).


def _rotation(step: KalmanStep, last_root: Tensor, noise_root: Tensor) -> Rotation:
    """Repeat the QR decomposition of a square-root step, and keep the rows of Theta that belong to w_(k-1)."""
    n = step.A.shape[-1]
    model = None if step.update is None else step.update.model
    wide = pre_array(side_by_side(step.A @ last_root, noise_root), model)
    r = wide.shape[-2] - n
    Theta, upper = torch.linalg.qr(wide.mT, mode="complete")
    signs = torch.where(diagonal(upper) < 0, -1, 1)[..., None, :]  # The filter's roots have no negative pivot.
    signed = Theta[..., :n, : r + n] * signs
    L = upper[..., r : r + n, r:].mT * signs[..., r:]
    return Rotation(L, signed[..., :r], signed[..., r:], Theta[..., :n, r + n :].clone())


@torch.no_grad()
def rotations_of(space: StateSpace, steps: Sequence[KalmanStep]) -> list[Rotation]:
    """Return the rotation of each step. Once the filter and its root have converged, the same object is repeated."""
    roots = NoiseRoots(space)
    L = torch.zeros_like(space.arrays["P0"])
    rotations: list[Rotation] = []
    root_converged = False
    for k, step in enumerate(steps):
        same_step = k > 0 and step is steps[k - 1]
        if same_step and root_converged:
            rotations.append(rotations[-1])
            continue
        rotations.append(_rotation(step, L, roots.at(k).L))
        change = (rotations[-1].L - L).abs()
        root_converged = same_step and all_true(change <= _CONVERGED_ROOT * diagonal(L)[..., None])
        L = rotations[-1].L
    return rotations


@torch.no_grad()
def corrections(
    rotations: Sequence[Rotation],
    innovations: Sequence[Tensor | None],
    last_w: Tensor,
    rest: Tensor | None,
    ended: Sequence[Tensor] | None,
    unobserved_after: Sequence[Tensor] | None = None,
) -> list[Tensor]:
    """Return L_k w_k for each step, which is what smoothing adds to the filtered state. All vectors are rows.

    `innovations` are the xi_k, (..., sequences, r), or None where nothing was observed. `last_w` (..., sequences, n) is
    w at a sequence's last step. If it is zero and `rest` is None, the result gives the posterior mean. If it and `rest`
    (..., sequences, steps, n) are white noise, the result gives a sample of the posterior.

    `unobserved_after` is shaped like `ended`, and marks the steps that no observation follows. There w is white, so
    where the step after has overflowed, fresh noise takes its place.
    """
    results = []
    w = last_w
    for k, rotation in reversed(list(enumerate(rotations))):
        if ended is not None:
            w = torch.where(ended[k], last_w, w)
        results.append(w @ rotation.L.mT)
        w = w @ rotation.from_next.mT
        if (xi := innovations[k]) is not None:
            w = w + xi @ rotation.from_innovation.mT
        if rest is not None:
            w = w + rest[..., k, :] @ rotation.from_rest.mT
            if unobserved_after is not None and k > 0:
                overflowed = ~w.isfinite().all(-1, keepdim=True)
                w = torch.where(unobserved_after[k - 1] & overflowed, rest[..., k, :], w)
    return results[::-1]


@torch.no_grad()
def posterior_covariances(rotations: Sequence[Rotation], lag: int, ended: Sequence[Tensor] | None) -> list[Tensor]:
    """Return Cov(x_k, x_(k-lag) | all data) for each step, for a lag of 0 or 1. With a lag of 1, entry 0 is zero.

    Each is (..., sequences, n, n). Without `ended` all sequences share it, and their dimension has the size 1.
    """
    results = []
    identity = root = eye_like(rotations[0].L)  # This is a root of Cov(w_k | all data).
    for k, rotation in reversed(list(enumerate(rotations))):
        L, _, from_next, from_rest = (matrix.unsqueeze(-3) for matrix in rotation)
        if ended is not None:
            root = torch.where(ended[k][..., None], identity, root)
        error = L @ root
        carried = from_next @ root
        if lag == 0:
            results.append(symmetric(error @ error.mT))
        else:
            results.append(error @ (rotations[k - 1].L.unsqueeze(-3) @ carried).mT if k else torch.zeros_like(error))
        root = triangular(side_by_side(carried, from_rest.expand(*carried.shape[:-1], -1)))
    return results[::-1]
