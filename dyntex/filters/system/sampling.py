"""Drawing states and observations from a system."""

import numpy as np
import torch
from torch import Tensor

from ..linalg import factor
from .state_space import StateSpace


def _times(matrix: Tensor, rows: Tensor) -> Tensor:
    """matrix row, for each of rows (batch, size). The matrix may be one for each."""
    return rows @ matrix.mT if matrix.ndim == 2 else (matrix @ rows[..., None])[..., 0]


def sample(space: StateSpace, steps: int, batch: int, seed: int, drive: Tensor | None) -> tuple[Tensor, Tensor]:
    """In float64, where the system's arrays are."""
    like = space.arrays["A"]
    generator = np.random.default_rng(seed)  # on the CPU: one result for all devices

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
        if drive is not None:
            state = state + drive[:, k]
        noise = white(space.m).mul_(R_root) if space.diagonal_noise else _times(R_root, white(space.m))
        x[:, k] = state
        y[:, k] = _times(space.at("C", k), state) + noise
    if (offset := space.over("offset", slice(0, steps))) is not None:
        y += offset
    return x, y
