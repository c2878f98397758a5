"""Ridge regression for each block of 16x16 pixels, with its statistics pooled over the neighbouring blocks.

For each block, the truth T (frames, 48) is predicted as latent_gain L + X weights. Here X (frames, 43) holds the
block's features, L (frames, 48) is the *latents' image*, which is the texture model's own estimate of T, and
latent_gain is one number. The 48 values are the block's 4x4 RGB samples at quarter resolution. The 43 features are 36
observations around the block and 7 means of L. A few hundred frames are too few for 43 x 48 weights. So each block also
learns from its neighbours, over a window whose shape is chosen by cross-validation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.cores import cores, parallel_map

# The ridge is this share of the features' mean energy. With less, the weights fit noise. With more, the result is
# blurred.
_RIDGE = 0.005
# Each block gets this share of the whole frame's mean statistics. With less, a part that never moved in training cannot
# show motion later. With more, every block behaves like the liveliest ones.
_GLOBAL_SHARE = 0.05
# These Gaussian windows are tried, as standard deviations (down, across) in blocks: none, round ones, and long ones for
# scenes that are alike along their rows or columns.
_POOLING_WIDTHS = ((0.01, 0.01), (0.6, 0.6), (0.5, 3.0), (0.01, 16.0), (3.0, 0.5), (2.0, 2.0), (16.0, 16.0))
# Squared distances, in standard deviations, are capped at this, since denormal weights would make the products slow.
_MAX_SQUARED_DISTANCE = 60


class RidgeSolution(NamedTuple):
    """The weights (blocks, 43, 48) and the latent gains (blocks,)."""

    weights: Tensor
    latent_gain: Tensor


@dataclass(frozen=True)
class BlockMoments:
    """The sufficient statistics of each block's regression. They add and subtract as sets of frames do.

    Attributes:
        XX: (blocks, 43, 43). X'X.
        XL: (blocks, 43, 48). X'L.
        XT: (blocks, 43, 48). X'T.
        LL: (blocks,). The sum of the squares of L.
        LT: (blocks,). The sum of the products of L and T.
    """

    XX: Tensor
    XL: Tensor
    XT: Tensor
    LL: Tensor
    LT: Tensor

    @classmethod
    def of(cls, X: Tensor, L: Tensor, T: Tensor) -> "BlockMoments":
        """Sum the products of X (blocks, frames, 43), and of L and T (blocks, frames, 48), over the frames."""
        flat_L, flat_T = L.flatten(1)[:, None], T.flatten(1)[:, None]
        return cls(X.mT @ X, X.mT @ L, X.mT @ T, (flat_L @ flat_L.mT).flatten(), (flat_L @ flat_T.mT).flatten())

    def __add__(self, other: "BlockMoments") -> "BlockMoments":
        return BlockMoments(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def __sub__(self, other: "BlockMoments") -> "BlockMoments":
        return BlockMoments(**{name: value - getattr(other, name) for name, value in vars(self).items()})

    def map(self, function: Callable[[Tensor], Tensor]) -> "BlockMoments":
        """Apply a function to each of the five arrays."""
        return BlockMoments(**{name: function(value) for name, value in vars(self).items()})

    def squared_error(self, solution: RidgeSolution) -> Tensor:
        """Return |latent_gain L + X weights - T|^2 over all blocks, less the constant |T|^2."""
        weights, gain = solution
        of_weights = weights * (self.XX @ weights + 2 * gain[:, None, None] * self.XL - 2 * self.XT)
        return of_weights.sum() + (gain * (gain * self.LL - 2 * self.LT)).sum()


def _gaussian_matrix(size: int, width: Tensor) -> Tensor:
    """Return the matrix (size, size) that takes Gaussian means with the standard deviation `width` along one side."""
    places = torch.arange(size, device=width.device)
    weights = torch.exp(-((places[:, None] - places) / width).square().clamp_max(_MAX_SQUARED_DISTANCE) / 2)
    return weights / weights.sum(1, keepdim=True)


def pool_moments(moments: BlockMoments, rows: int, widths: Tensor) -> BlockMoments:
    """Average the moments of `rows` rows of blocks in a Gaussian window of `widths`, and add a share of their mean."""
    columns = len(moments.LL) // rows
    down, across = _gaussian_matrix(rows, widths[0]), _gaussian_matrix(columns, widths[1])

    def pooled(values: Tensor) -> Tensor:
        nearby = across @ (down @ values.view(rows, -1)).view(rows, columns, -1)
        return nearby.view_as(values).add_(values.mean(0), alpha=_GLOBAL_SHARE)

    return moments.map(pooled)


def _inverses(matrices: Tensor) -> Tensor:
    """Invert a batch of small matrices, a part of it on each thread.

    LAPACK would share each single matrix between its threads, which takes ten times as long on a busy machine.
    """
    parts = parallel_map(torch.linalg.inv_ex, matrices.chunk(cores()), matrices.device)
    return torch.cat([part.inverse for part in parts])


def solve_ridge(moments: BlockMoments) -> RidgeSolution:
    """Solve each block's regression, with its latent gain held between 0 and 1.

    By the Frisch-Waugh-Lovell theorem, the gain is the slope of what X leaves of T on what X leaves of L. The weights
    are then those of the regression of T - gain L on X.
    """
    XX = moments.XX.clone()
    diagonal = XX.diagonal(dim1=1, dim2=2)
    # The small constant keeps the matrix invertible in a block whose features are all 0.
    diagonal += _RIDGE * diagonal.mean(1, keepdim=True) + 1e-3
    inverse = _inverses(XX)
    weights_for_L, weights_for_T = inverse @ moments.XL, inverse @ moments.XT
    covariance = moments.LT - (moments.XL * weights_for_T).sum((1, 2))
    variance = moments.LL - (moments.XL * weights_for_L).sum((1, 2))
    gain = (covariance / variance.clamp_min(1e-3)).clamp(0, 1)
    return RidgeSolution(weights_for_T - gain[:, None, None] * weights_for_L, gain)


def choose_pooling(training: BlockMoments, held_out: BlockMoments, rows: int) -> Tensor:
    """Return the window's widths (2,) with which a regression on `training` has the least error on `held_out`."""
    candidates = torch.tensor(_POOLING_WIDTHS, dtype=torch.float32).to(training.LL.device)
    errors = [held_out.squared_error(solve_ridge(pool_moments(training, rows, widths))) for widths in candidates]
    return candidates.index_select(0, torch.stack(errors).argmin()[None])[0]
