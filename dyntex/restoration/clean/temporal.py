"""Denoising over time.

For a random walk seen through noise of variance R, the Kalman gain is 1 - R / S, where S is the variance of the
innovation, and the filter's steps are then as large as the walk's own. S is measured around each sample, so the gain
is 1 wherever the scene moves by more than the noise.
"""

import torch
from torch import Tensor

from ...texture.resampling import box_blur
from ..comparison import garrote

RATE = 0.15  # of the running innovation variance, and the least gain
_SUDDEN = 2.0  # an innovation this many times the noise's variance is motion at once


class TemporalFilter:
    """An adaptive Kalman filter for each sample of planes (channels, rows, columns)."""

    def __init__(self) -> None:
        self.estimate = torch.zeros(())
        self._variance: Tensor | None = None
        self._count = 0

    def skip(self) -> None:
        self._variance = None
        self._count = 0

    def update(self, planes: Tensor, noise: float) -> Tensor:
        """Updates `estimate` and returns the gain (1, rows, columns)."""
        self._count += 1
        if self._count == 1 or not noise:
            self.estimate = planes
            return torch.ones_like(planes[:1])
        innovation = planes - self.estimate
        local = box_blur(innovation.square().mean(0, keepdim=True))
        rate = max(RATE, 1 / (self._count - 1))
        self._variance = local if self._variance is None else self._variance.lerp(local, rate)
        S = torch.maximum(self._variance, local / _SUDDEN)
        gain = garrote(S, noise**2).clamp_min(max(RATE, 1 / self._count))
        self.estimate = self.estimate + gain * innovation
        return gain
