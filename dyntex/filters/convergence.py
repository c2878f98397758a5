"""Telling when a covariance recursion has reached its fixed point. A test waits for the device."""

import math

import torch
from torch import Tensor

from .._support.tensors import surely
from .linalg import diagonal, side_by_side, triangular

_SETTLED = 1e-12  # a relative change
_ROUND_OFF = 1e-10  # on an ill-conditioned system the change may never fall below this
_PATIENCE = 50  # steps without a smaller change
_EPSILON = torch.finfo(torch.float64).eps


class _Watch:
    def __init__(self) -> None:
        self._smallest = math.inf
        self._stalled = 0

    def _judged(self, change: Tensor) -> bool:
        size = float(change.max())
        self._stalled = 0 if size < self._smallest else self._stalled + 1
        self._smallest = min(self._smallest, size)
        return size < _SETTLED or (size < _ROUND_OFF and self._stalled > _PATIENCE)


def _variances_move(old: Tensor, new: Tensor) -> bool:
    """The usual answer, for a fraction of the work."""
    return not surely((new - old).abs() <= _ROUND_OFF * new.abs())


class Convergence(_Watch):
    """On the scale of each state. That serves sums of covariances, in which no small direction is divided by."""

    def reached(self, old: Tensor, new: Tensor) -> bool:
        if new.requires_grad or _variances_move(diagonal(old), diagonal(new)):
            return False
        scale = diagonal(new).abs().sqrt()
        return self._judged((new - old).abs() / (scale[..., :, None] * scale[..., None, :]).clamp_min(1e-300))


class RootConvergence(_Watch):
    """In every direction, on that direction's own scale: the old covariance, whitened by the new, must be I."""

    def reached(self, old: Tensor, new: Tensor) -> bool:
        """Both are lower triangular roots."""
        variances = new.square().sum(-1)
        if _variances_move(old.square().sum(-1), variances):
            return False
        round_off = torch.diag_embed(_EPSILON * variances.sqrt() + 1e-150)
        scale = new
        if not surely(diagonal(new) > 1e4 * diagonal(round_off)):  # a direction that is known exactly has no scale
            scale = triangular(side_by_side(new, 1e4 * round_off))
        whitened = torch.linalg.solve_triangular(scale, side_by_side(old, new, round_off), upper=False)
        before, after, noise = whitened.chunk(3, -1)
        noise = 4 * torch.linalg.vector_norm(noise, dim=-1)
        change = (after @ after.mT - before @ before.mT).abs()
        return self._judged(change - noise[..., :, None] - noise[..., None, :])
