"""Error covariances in square-root form: semidefinite by construction, and accurate from an unknown start.

Let the filter's error be L_k w_k with w_k white. One orthogonal matrix takes a step's white sources to its results:

    [w_(k-1); q_k; r_k] = Theta [xi_k; w_k; rest],

where no observation ever tells of `rest`. Given all data, w_(k-1) so has the covariance
Theta_w Cov(w_k) Theta_w' + Theta_rest Theta_rest'. Nothing is subtracted or inverted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import eye_like, factor, side_by_side, stacked, symmetric, triangular
from ..system.state_space import StateSpace
from .recipes import NoiseRoots
from .riccati import KalmanStep


class _Rotated(NamedTuple):
    L: Tensor
    from_next: Tensor  # Theta_w
    from_rest: Tensor  # Theta_rest


@torch.no_grad()
def _forwards(space: StateSpace, steps: Sequence[KalmanStep]) -> list[_Rotated]:
    n = space.n
    roots = NoiseRoots(space)
    L = torch.zeros_like(space.arrays["P0"])
    rotated = []
    sensor = None
    for k, step in enumerate(steps):
        sources = side_by_side(step.A @ L, roots.at(k).L)
        r = 0
        if step.update is not None:
            if step.update.sensor is not sensor:
                sensor = step.update.sensor
                noise_root = factor(sensor.R)
            r = noise_root.shape[-1]
            innovation = side_by_side(step.update.sensor.C @ sources, noise_root)
            sources = stacked(innovation, side_by_side(sources, sources.new_zeros(n, r)))
        Theta, upper = torch.linalg.qr(sources.mT, mode="complete")
        L = upper[..., r : r + n, r:].mT
        rotated.append(_Rotated(L, Theta[..., :n, r : r + n].clone(), Theta[..., :n, r + n :].clone()))
    return rotated


def filtered_covariances(space: StateSpace, steps: Sequence[KalmanStep]) -> list[Tensor]:
    return [symmetric(step.L @ step.L.mT) for step in _forwards(space, steps)]


def smoothed_covariances(space: StateSpace, steps: Sequence[KalmanStep]) -> list[Tensor]:
    covariances = []
    root = eye_like(steps[0].A)  # of Cov(w_k), given all data
    for step in reversed(_forwards(space, steps)):
        error = step.L @ root
        covariances.append(symmetric(error @ error.mT))
        root = triangular(side_by_side(step.from_next @ root, step.from_rest))
    return covariances[::-1]
