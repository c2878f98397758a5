"""Motion-adaptive denoising over time, by a scalar Kalman filter for each sample of an image.

Each sample is modelled as a random walk that is seen through noise of variance R. The Kalman gain is then 1 - R / S,
where S is the variance of the innovation. S is measured around each sample, so the walk's own variance need not be
known, and the gain is near 1 wherever the scene moves by more than the noise.
"""

import torch
from torch import Tensor

from ...texture.resampling import box_blur
from ..ops import garrote, moving_average

# This is the weight of each new frame in the running mean that measures S, and also the least gain. A lower rate
# removes more noise, and leaves trails behind faint motion.
MIN_RATE = 0.15
# S is at least the present innovation's 3x3 mean square divided by this factor, so that a sudden motion shows at once.
# If it is lower, noise passes for motion. If it is higher, the leading edge of an object lags.
_SUDDEN_FACTOR = 2.0


class TemporalFilter:
    """Denoises a sequence of images (channels, rows, columns), with one gain for all channels of a sample."""

    def __init__(self) -> None:
        self._estimate: Tensor | None = None
        self._innovation_variance: Tensor | None = None
        self._count = 0

    def reset(self) -> None:
        """Forget the past, as after a gap."""
        self._estimate = self._innovation_variance = None
        self._count = 0

    def update(self, image: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        """Return the denoised image and the gain (1, rows, columns), given the noise's standard deviation."""
        self._count += 1
        if self._estimate is None or not noise:
            self._estimate = image
            return image, torch.ones_like(image[:1])
        innovation = image - self._estimate
        energy = box_blur(innovation.square().mean(0, keepdim=True))
        # Rates of 1 / count make both averages plain means over the first few frames.
        rate = max(MIN_RATE, 1 / (self._count - 1))
        self._innovation_variance = moving_average(self._innovation_variance, energy, rate)
        S = torch.maximum(self._innovation_variance, energy / _SUDDEN_FACTOR)
        gain = garrote(S, noise**2).clamp_min(max(MIN_RATE, 1 / self._count))
        self._estimate = self._estimate + gain * innovation
        return self._estimate, gain
