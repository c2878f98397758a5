"""Telling when a covariance recursion has reached its fixed point. A test waits for the device."""

import math

import torch
from torch import Tensor

from .._support.tensors import all_true
from .linalg import diagonal, side_by_side, triangular

_SETTLED = 1e-12  # a relative change
_ROUND_OFF = 1e-10  # on an ill-conditioned system the change may never fall below this
_PATIENCE = 50  # steps without a smaller change
_EPSILON = torch.finfo(torch.float64).eps


class _Watch:
    def __init__(self) -> None:
        self._smallest = math.inf
        self._stalled = 0

    def settles(self, change: Tensor) -> bool:
        size = float(change.max())
        self._stalled = 0 if size < self._smallest else self._stalled + 1
        self._smallest = min(self._smallest, size)
        return size < _SETTLED or (size < _ROUND_OFF and self._stalled > _PATIENCE)


class Convergence:
    def __init__(self) -> None:
        self._variances = _Watch()
        self._all = _Watch()

    def reached(self, old: Tensor, new: Tensor) -> bool:
        """On the scale of each state. That serves sums of covariances, in which no small direction is divided by."""
        if not self._variances_settle(old, new):
            return False
        scale = diagonal(new).abs().sqrt()
        return self._all.settles((new - old).abs() / (scale[..., :, None] * scale[..., None, :]).clamp_min(1e-300))

    def _variances_settle(self, old: Tensor, new: Tensor) -> bool:
        """The usual answer, for a fraction of the work."""
        if new.requires_grad:  # a value can settle before its derivative does
            return False
        before, now = diagonal(old), diagonal(new)
        return self._variances.settles(((now - before) / now).abs_().nan_to_num_(0))

    def reached_in_every_direction(self, old: Tensor, new: Tensor, old_root: Tensor, root: Tensor) -> bool:
        """On each direction's own scale: whitened by the new triangular root, the two must agree."""
        if not self._variances_settle(old, new):
            return False
        round_off = torch.diag_embed(_EPSILON * torch.linalg.vector_norm(root, dim=-1) + 1e-150)
        scale = root
        if not all_true(diagonal(root) > 1e4 * diagonal(round_off)):  # a direction that is known exactly has no scale
            scale = triangular(side_by_side(root, 1e4 * round_off))
        whitened = torch.linalg.solve_triangular(scale, side_by_side(old_root, root, round_off), upper=False)
        before, after, noise = whitened.chunk(3, -1)
        noise = 4 * torch.linalg.vector_norm(noise, dim=-1)
        change = (after @ after.mT - before @ before.mT).abs()
        return self._all.settles(change - noise[..., :, None] - noise[..., None, :])
