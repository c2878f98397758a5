"""The smoother on square roots.

Let the filter's error be L_k w_k with w_k white. The orthogonal matrix of a step (see update.py) gives

    w_(k-1) = Theta_xi xi_k + Theta_w w_k + Theta_rest rest,

where no observation ever tells of `rest`. So the mean and the covariance of w, given all data, are carried backwards by
contractions alone. Nothing is subtracted or inverted, and Q and P0 may be singular.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import all_true
from ..linalg import diagonal, eye_like, side_by_side, symmetric, triangular
from ..system.state_space import StateSpace
from .roots import NoiseRoots
from .step import KalmanStep, sources_and_noise


class Rotation(NamedTuple):
    L: Tensor
    from_news: Tensor  # Theta_xi
    from_next: Tensor  # Theta_w
    from_rest: Tensor  # Theta_rest


def _rotation(step: KalmanStep, last_root: Tensor, noise_root: Tensor) -> Rotation:
    n = step.A.shape[-1]
    sensor = None if step.update is None else step.update.model
    wide = sources_and_noise(side_by_side(step.A @ last_root, noise_root), sensor)
    r = wide.shape[-2] - n
    Theta, upper = torch.linalg.qr(wide.mT, mode="complete")
    signs = torch.where(diagonal(upper) < 0, -1, 1)[..., None, :]  # as the filter's roots have them
    turned = Theta[..., :n, : r + n] * signs
    L = upper[..., r : r + n, r:].mT * signs[..., r:]
    return Rotation(L, turned[..., :r], turned[..., r:], Theta[..., :n, r + n :].clone())


@torch.no_grad()
def rotations(space: StateSpace, steps: Sequence[KalmanStep]) -> list[Rotation]:
    """Once the filter has settled and its root repeats, so does the rotation."""
    roots = NoiseRoots(space)
    L = torch.zeros_like(space.arrays["P0"])
    found: list[Rotation] = []
    repeating = False
    for k, step in enumerate(steps):
        settled = k > 0 and step is steps[k - 1]
        found.append(found[-1] if settled and repeating else _rotation(step, L, roots.at(k).L))
        if not (settled and repeating):
            repeating = settled and all_true((found[-1].L - L).abs() <= 1e-11 * diagonal(L)[..., None])
        L = found[-1].L
    return found


@torch.no_grad()
def corrections(
    turns: Sequence[Rotation], news: Sequence[Tensor | None], like: Tensor, white: Tensor | None = None
) -> list[Tensor]:
    """What to add to each filtered state, given the whitened innovations. All are rows, shaped `like` a state.

    That gives the posterior mean. With `white` noise (..., steps, n) for the last w and for each `rest`, it gives a
    sample of the posterior.
    """
    found = []
    w = torch.zeros_like(like) if white is None else white[..., 0, :]
    for k in reversed(range(len(turns))):
        turn = turns[k]
        found.append(w @ turn.L.mT)
        w = w @ turn.from_next.mT
        if (xi := news[k]) is not None:
            w = w + xi @ turn.from_news.mT
        if white is not None:
            w = w + white[..., k, :] @ turn.from_rest.mT
    return found[::-1]


class Covariances(NamedTuple):
    """Given all data."""

    own: list[Tensor]  # Cov(x_k)
    lagged: list[Tensor]  # Cov(x_k, x_(k-1)), which is zero for step 0


@torch.no_grad()
def covariances(turns: Sequence[Rotation]) -> Covariances:
    own = []
    lagged = []
    root = eye_like(turns[0].L)  # of Cov(w_k)
    for k in reversed(range(len(turns))):
        turn = turns[k]
        error = turn.L @ root
        carried = turn.from_next @ root
        own.append(symmetric(error @ error.mT))
        lagged.append(error @ (turns[k - 1].L @ carried).mT if k else torch.zeros_like(error))
        root = triangular(side_by_side(carried, turn.from_rest))
    return Covariances(own[::-1], lagged[::-1])
