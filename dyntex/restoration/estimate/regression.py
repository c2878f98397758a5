"""The local regression, shared between learning and use.

For each observed block, it predicts the block's 4x4 colour cells, less the mean frame's, as

    trust * (the latent filter's cells) + weights' (nearby observations, now and before).
"""

import torch
from torch import Tensor
from torch.nn import functional

from ...filters.system.linear_system import LinearSystem
from ...texture.dynamics import stationary_system
from ...texture.grids import BLOCK_AT_QUARTER, luma
from ...texture.resampling import Shape
from ..parameters import BLOCK_VALUES, REGRESSION_FEATURES

_MEMORY = 0.8  # of the running mean of observations
_DAMPING = 0.85  # new frames follow the fitted dynamics less closely than the training frames do
_INNER = [6, 7, 8, 11, 12, 13, 16, 17, 18]  # the middle 3x3 of a flat 5x5


def observation_variance(residual_variance: Tensor, noise: float) -> Tensor:
    """R for real frames. The mean residual is added everywhere: a part that was still may start to move."""
    return residual_variance + residual_variance.mean() + noise**2 + 0.01


def cautious_system(A: Tensor, C: Tensor, R: Tensor) -> LinearSystem:
    """The system that tracks real frames: damped dynamics with the same stationary covariance."""
    return stationary_system(_DAMPING * A, C, R)


class Past:
    """The observation before this one and a running mean. Where there is none, the present stands in."""

    def __init__(self) -> None:
        self._last: Tensor | None = None
        self._mean: Tensor | None = None
        self._weight = 0.0

    def skip(self) -> None:
        self._last = None
        self._weight *= _MEMORY

    def push(self, y: Tensor) -> Tensor:
        """(rows, columns) gives (3, rows, columns): y, the last one, the mean."""
        self._weight = self._weight * _MEMORY + 1
        self._mean = y if self._mean is None else torch.lerp(self._mean, y, 1 / self._weight)
        last = y if self._last is None else self._last
        self._last = y
        return torch.stack([y, last, self._mean])


def to_blocks(cells: Tensor) -> Tensor:
    """(frames, 3, 4 rows, 4 columns) to (blocks, frames, 48)."""
    grid = cells.unflatten(3, (-1, BLOCK_AT_QUARTER)).unflatten(
        2, (-1, BLOCK_AT_QUARTER)
    )  # (frames, 3, rows, 4, columns, 4)
    return grid.permute(2, 4, 0, 1, 3, 5).reshape(-1, len(cells), BLOCK_VALUES)


def block_planes(blocks: Tensor, rows: int) -> Tensor:
    """(blocks, frames, 48) as planes (frames, 48, rows, columns)."""
    return blocks.permute(1, 2, 0).unflatten(2, (rows, -1))


def from_blocks(blocks: Tensor, rows: int) -> Tensor:
    return functional.pixel_shuffle(block_planes(blocks, rows).contiguous(), BLOCK_AT_QUARTER)


class Features:
    """Each block's features (blocks, frames, 59). The regression reads the first 43."""

    def __init__(self, shape: Shape, device: torch.device) -> None:
        count = shape[0] * shape[1]
        numbers = torch.arange(count, dtype=torch.float32).view(1, 1, *shape)
        wide = functional.unfold(functional.pad(numbers, (2,) * 4, mode="replicate"), 5)[0].T.long()  # (blocks, 25)
        near = wide[:, _INNER]
        own = torch.arange(count)[:, None] + count * torch.arange(4, 11)
        self._index = torch.cat([near + count * plane for plane in range(4)] + [own], 1).to(device)
        basis = torch.eye(BLOCK_VALUES).view(BLOCK_VALUES, 3, BLOCK_AT_QUARTER, BLOCK_AT_QUARTER)
        quarters = functional.avg_pool2d(luma(basis, 1)[:, None], BLOCK_AT_QUARTER // 2).flatten(1)
        self._summary = torch.cat([quarters, basis.mean((2, 3))], 1).to(device)

    def __call__(self, past: Tensor, latent: Tensor) -> Tensor:
        """From `Past` planes (frames, 3, rows, columns) and the latent filter's cells (blocks, frames, 48).

        In order: 3x3 neighbourhoods of the three planes and of what the latent filter leaves unexplained; the
        latent block's luma by quarter and its mean colour; the ring that completes a 5x5 of the present.
        """
        summary = (latent @ self._summary).permute(2, 0, 1)  # (7, blocks, frames)
        planes = past.flatten(2).permute(1, 2, 0)  # (3, blocks, frames)
        unexplained = planes[:1] - summary[:4].mean(0)
        table = torch.cat([planes, unexplained, summary]).flatten(0, 1)
        return table.index_select(0, self._index.flatten()).unflatten(0, self._index.shape).mT


def linear_estimate(features: Tensor, latent: Tensor, weights: Tensor, trust: Tensor) -> Tensor:
    """(blocks, frames, 48)."""
    return torch.baddbmm(trust[:, None, None] * latent, features[..., :REGRESSION_FEATURES], weights)
