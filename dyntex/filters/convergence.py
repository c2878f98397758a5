"""Tests of whether a covariance recursion has reached its fixed point, after which its gains can be held."""

import math

import torch
from torch import Tensor

from .._support.tensors import all_true
from .linalg import diagonal, side_by_side, triangular

# A recursion has converged when one step changes it by less than this, relatively. A larger value freezes a slowly
# converging gain too early, and a much smaller one is never reached in float64.
_CONVERGED_CHANGE = 1e-12
# Round-off may keep an ill-conditioned recursion from ever getting that far. So a change under `_STALLED_CHANGE` is
# enough, once `_STALLED_STEPS` steps have brought no smaller one. Fewer steps would mistake a slow oscillation for it.
_STALLED_CHANGE = 1e-10
_STALLED_STEPS = 50
# A direction whose standard deviation is within this factor of its round-off is taken to be known exactly. With a
# smaller factor, its noise would be divided by next to nothing, and the recursion would never seem to converge.
_EXACT_DIRECTION = 1e4
# Each entry of a root is allowed this many units of round-off.
_ROUND_OFF_UNITS = 4
# These keep a state of variance zero from causing a division by zero.
_TINY_VARIANCE = 1e-300
_TINY_DEVIATION = 1e-150
_EPSILON = torch.finfo(torch.float64).eps


class _ChangeHistory:
    """The smallest relative change of a recursion so far, and the number of steps since it came."""

    def __init__(self) -> None:
        self._smallest = math.inf
        self._stalled = 0

    def is_converged(self, change: Tensor) -> bool:
        """Record one step's relative changes, of any shape, and tell whether the largest is small enough."""
        size = float(change.max())
        self._stalled = 0 if size < self._smallest else self._stalled + 1
        self._smallest = min(self._smallest, size)
        return size < _CONVERGED_CHANGE or (size < _STALLED_CHANGE and self._stalled > _STALLED_STEPS)


class Convergence:
    """A test for one recursion, which must be shown each pair of consecutive covariances (..., n, n) in order."""

    def __init__(self) -> None:
        self._variances = _ChangeHistory()
        self._entries = _ChangeHistory()

    def reached(self, old: Tensor, new: Tensor) -> bool:
        """Tell whether every entry has converged, relative to the standard deviations of its two states.

        That is enough for a covariance that is never inverted.
        """
        if not self._variances_converged(old, new):
            return False
        scale = diagonal(new).abs().sqrt()
        scales = (scale[..., :, None] * scale[..., None, :]).clamp_min(_TINY_VARIANCE)
        return self._entries.is_converged((new - old).abs() / scales)

    def _variances_converged(self, old: Tensor, new: Tensor) -> bool:
        """Test the diagonal alone, which rules out most steps for a fraction of the work."""
        if new.requires_grad:  # A value can converge before its derivative does.
            return False
        before, now = diagonal(old), diagonal(new)
        return self._variances.is_converged(((now - before) / now).abs_().nan_to_num_(0))

    def reached_in_every_direction(self, old: Tensor, new: Tensor, old_root: Tensor, root: Tensor) -> bool:
        """Tell whether the covariance has converged in every direction, relative to that direction's own variance.

        A Kalman gain depends on the small directions too, such as the difference of two very uncertain states. With
        L = `root`, the lower triangular root of `new`, the change is L^-1 (new - old) L^-T, less its own round-off.
        """
        if not self._variances_converged(old, new):
            return False
        round_off = torch.diag_embed(_EPSILON * torch.linalg.vector_norm(root, dim=-1) + _TINY_DEVIATION)
        scale = root
        if not all_true(diagonal(root) > _EXACT_DIRECTION * diagonal(round_off)):
            scale = triangular(side_by_side(root, _EXACT_DIRECTION * round_off))
        whitened = torch.linalg.solve_triangular(scale, side_by_side(old_root, root, round_off), upper=False)
        before, after, noise = whitened.chunk(3, -1)
        noise = _ROUND_OFF_UNITS * torch.linalg.vector_norm(noise, dim=-1)
        change = (after @ after.mT - before @ before.mT).abs()
        return self._entries.is_converged(change - noise[..., :, None] - noise[..., None, :])
