"""Ridge regression for each block, with statistics pooled over its neighbours."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.cores import cores, parallel_map
from ..parameters import REGRESSION_FEATURES

_RIDGE = 0.005
_SHARE_OF_ALL = 0.05  # of the whole picture's statistics in each block's, for parts that never moved
# Candidate Gaussian widths (rows, columns), in blocks, over which neighbours' statistics are pooled.
_POOLINGS = ((0.01, 0.01), (0.6, 0.6), (0.5, 3.0), (0.01, 16.0), (3.0, 0.5), (2.0, 2.0), (16.0, 16.0))


class Fit(NamedTuple):
    weights: Tensor  # (blocks, 43, 48)
    trust: Tensor  # (blocks,)


@dataclass(frozen=True)
class Moments:
    """Sums over frames, for each block, of the features X, the latent filter's cells L and the truth T."""

    XX: Tensor  # (blocks, 43, 43)
    XL: Tensor  # (blocks, 43, 48)
    XT: Tensor  # (blocks, 43, 48)
    LL: Tensor  # (blocks,)
    LT: Tensor  # (blocks,)

    @classmethod
    def of(cls, features: Tensor, latent: Tensor, truth: Tensor) -> "Moments":
        X = features[..., :REGRESSION_FEATURES]
        L = latent.flatten(1)[:, None]
        T = truth.flatten(1)[:, None]
        return cls(XX=X.mT @ X, XL=X.mT @ latent, XT=X.mT @ truth, LL=(L @ L.mT).flatten(), LT=(L @ T.mT).flatten())

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def __sub__(self, other: "Moments") -> "Moments":
        return Moments(**{name: value - getattr(other, name) for name, value in vars(self).items()})

    def map(self, function: Callable[[Tensor], Tensor]) -> "Moments":
        return Moments(**{name: function(value) for name, value in vars(self).items()})

    def error(self, fit: Fit) -> Tensor:
        """|trust L + X weights - T|^2, less the constant |T|^2."""
        w, t = fit
        of_weights = w * (self.XX @ w + 2 * t[:, None, None] * self.XL - 2 * self.XT)
        return of_weights.sum() + (t * (t * self.LL - 2 * self.LT)).sum()


def _gaussian(size: int, width: Tensor) -> Tensor:
    places = torch.arange(size, device=width.device)
    weights = torch.exp(-((places[:, None] - places) / width).square().clamp_max(60) / 2)
    return weights / weights.sum(1, keepdim=True)


def pool(moments: Moments, rows: int, widths: Tensor) -> Moments:
    columns = len(moments.LL) // rows
    down = _gaussian(rows, widths[0])
    across = _gaussian(columns, widths[1])

    def over_neighbours(values: Tensor) -> Tensor:
        nearby = across @ (down @ values.view(rows, -1)).view(rows, columns, -1)
        return nearby.view_as(values).add_(values.mean(0), alpha=_SHARE_OF_ALL)

    return moments.map(over_neighbours)


def _inverses(matrices: Tensor) -> Tensor:
    """LAPACK would share out each small matrix, which takes ten times as long on a busy machine."""
    shares = parallel_map(torch.linalg.inv_ex, matrices.chunk(cores()), matrices.device)
    return torch.cat([share.inverse for share in shares])


def regress(pooled: Moments) -> Fit:
    XX = pooled.XX.clone()
    diagonal = XX.diagonal(dim1=1, dim2=2)
    diagonal += _RIDGE * diagonal.mean(1, keepdim=True) + 1e-3
    inverse = _inverses(XX)
    to_latent = inverse @ pooled.XL
    to_truth = inverse @ pooled.XT
    # The trust is the regression of what X leaves of T on what it leaves of L.
    shared = pooled.LT - (pooled.XL * to_truth).sum((1, 2))
    own = pooled.LL - (pooled.XL * to_latent).sum((1, 2))
    trust = (shared / own.clamp_min(1e-3)).clamp(0, 1)
    return Fit(to_truth - trust[:, None, None] * to_latent, trust)


def choose_pooling(training: Moments, held_out: Moments, rows: int) -> Tensor:
    candidates = torch.tensor(_POOLINGS).to(training.LL.device)
    errors = torch.stack([held_out.error(regress(pool(training, rows, widths))) for widths in candidates])
    return candidates.index_select(0, errors.argmin()[None])[0]
