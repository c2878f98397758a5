"""Draws states and observations from a linear-Gaussian system, by running its recursion on white noise.

The system is x_k = A x_(k-1) + state_offset + control u_k + N(0, Q) and y_k = C x_k + offset + N(0, R), and its first
state is N(initial_mean, P0). It has n states and m observed values.
"""

import numpy as np
import torch
from torch import Tensor

from ..linalg import factor
from .state_space import StateSpace


def _times(matrix: Tensor, rows: Tensor) -> Tensor:
    """Multiply each of the vectors `rows` (batch, size) by a matrix, which is shared or has a batch dimension."""
    return rows @ matrix.mT if matrix.ndim == 2 else (matrix @ rows[..., None])[..., 0]


def sample(space: StateSpace, steps: int, batch: int, seed: int, control: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return states x (batch, steps, n) and observations y (batch, steps, m), in float64 beside the system's arrays.

        x_k = A x_(k-1) + control_k + Q^(1/2) w_k,    y_k = C x_k + offset + R^(1/2) v_k,

    where w and v are standard normal. `control` is the control term, (batch or 1, steps, n). For step 0, `space.at`
    gives I for A and P0 for Q, so the same formula draws x_0 around the initial mean.
    """
    like = space.arrays["A"]
    generator = np.random.default_rng(seed)  # It runs on the CPU, so that all devices give the same sample.

    def white(size: int) -> Tensor:
        return torch.from_numpy(generator.standard_normal((batch, size))).to(like.device)

    x = like.new_empty(batch, steps, space.n)
    y = like.new_empty(batch, steps, space.m)
    state = space.arrays.get("initial_mean", like.new_zeros(space.n)).expand(batch, space.n)
    for k in range(steps):
        if k < 2 or "Q" in space.time_varying:
            Q_root = factor(space.at("Q", k))
        if k < 1 or "R" in space.time_varying:
            R_root = space.at("R", k).sqrt() if space.diagonal_noise else factor(space.at("R", k))
        state = _times(space.at("A", k), state) + _times(Q_root, white(space.n))
        if control is not None:
            state = state + control[:, k]
        noise = white(space.m).mul_(R_root) if space.diagonal_noise else _times(R_root, white(space.m))
        x[:, k] = state
        y[:, k] = _times(space.at("C", k), state) + noise
    if (offset := space.over("offset", slice(0, steps))) is not None:
        y += offset
    return x, y
