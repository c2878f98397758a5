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

from ..._support.tensors import surely
from ..linalg import diagonal, eye_like, side_by_side, symmetric, triangular
from ..system.state_space import StateSpace
from .roots import NoiseRoots
from .update import KalmanStep, sources_and_noise


class Rotation(NamedTuple):
    L: Tensor
    from_news: Tensor  # Theta_xi
    from_next: Tensor  # Theta_w
    from_rest: Tensor  # Theta_rest


def _rotation(step: KalmanStep, last_root: Tensor, noise_root: Tensor) -> Rotation:
    n = step.A.shape[-1]
    sensor = None if step.update is None else step.update.sensor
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
            repeating = settled and surely((found[-1].L - L).abs() <= 1e-11 * diagonal(L)[..., None])
        L = found[-1].L
    return found


@torch.no_grad()
def corrections(turns: Sequence[Rotation], news: Sequence[Tensor | None], like: Tensor) -> list[Tensor]:
    """What to add to each filtered state, given the whitened innovations. All are rows, shaped `like` a state."""
    found = []
    w = torch.zeros_like(like)
    for turn, xi in zip(reversed(turns), reversed(news), strict=True):
        found.append(w @ turn.L.mT)
        w = w @ turn.from_next.mT if xi is None else w @ turn.from_next.mT + xi @ turn.from_news.mT
    return found[::-1]


@torch.no_grad()
def covariances(turns: Sequence[Rotation]) -> list[Tensor]:
    found = []
    root = eye_like(turns[0].L)  # of Cov(w_k), given all data
    for turn in reversed(turns):
        error = turn.L @ root
        found.append(symmetric(error @ error.mT))
        root = triangular(side_by_side(turn.from_next @ root, turn.from_rest))
    return found[::-1]
