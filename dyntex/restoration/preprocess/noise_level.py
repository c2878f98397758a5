"""Causal estimation of the sensor's noise level from the stream alone.

As in Donoho and Johnstone's (1994) estimator, the noise is measured in the diagonal Haar coefficients, where a scene
has least energy. A second difference in time removes more of the scene, and both filters keep the variance of white
noise. A small stream of moving water still leaves much, so the mean square at each place is modelled as

    variance = motion_gain v + shake_gain m + noise^2.

Here v is what the scene's motion left there in training, and m is the energy of the mean frame's own coefficients,
which a shaking camera turns into change. The two gains and the noise level are fitted together, by a grid search on a
likelihood that is robust to passing objects. Values are in grey levels, and everything stays on the CPU.

The *stream* is the small video that is being restored.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...texture.resampling import box_blur
from ..stream import luma_of

# These are the orders of the difference in time. Order 2 needs three frames in a row, so the lower ones serve at the
# start, and in a stream that loses most of its frames.
DIFFERENCE_ORDERS = range(3)
# The mean squares remember about this many frames. With more, they follow a change of the camera's noise late. With
# fewer, the estimate wanders.
_MEMORY_FRAMES = 100
# At most this many random places are measured. More cost time in every frame, and fewer make the estimate noisy.
_MAX_PLACES = 1024
# These pairs (motion_gain, shake_gain) are searched: any gain of motion without shake, or some shake at the usual gain.
_GAINS = [(gain, 0.0) for gain in np.logspace(-1.5, 1.5, 13)] + [(1.0, gain) for gain in np.logspace(-1.5, 0.5, 5)]
# The noise levels that are searched run from 10^-0.5 to 10^2 grey levels, in steps of 6%.
_LOG10_NOISE_RANGE = (-0.5, 2)
_NOISE_STEPS = 101
# After this many frames, a place with about three times its modelled variance begins to count as an outlier. If it is
# smaller, the large values that noise has by chance are discounted, and the estimate is too low. If it is larger,
# objects raise the estimate.
_OUTLIER_FRAMES = 25
# Where the scene moves alike everywhere, its motion cannot be told from noise. These penalties, on log(motion_gain)^2
# and on any shake, then choose the motion of training. Larger ones take a wilder scene for a noisier camera.
_MOTION_GAIN_PENALTY = 0.002
_SHAKE_PENALTY = 0.02


def haar_differences(frames: Tensor, order: int) -> Tensor:
    """Return the diagonal Haar coefficients of every 2x2 square, differenced `order` times in time.

    The result is scaled so that white noise keeps its variance. Luma (frames, rows, columns) gives
    (frames - order, rows - 1, columns - 1). A side of length 1 is left as it is, and any further dimensions are kept.
    """
    for dim in (1, 2):
        if frames.shape[dim] > 1:
            frames = frames.diff(dim=dim) / math.sqrt(2)
    return frames.diff(order, dim=0) / math.sqrt(math.comb(2 * order, order))


class NoiseEstimator:
    """Estimates the standard deviation of the noise in a stream's luma.

    Args:
        scene_variance: (3, rows, columns) at any resolution. The formula's v, for each order of the difference.
        mean: (1 or 3, rows, columns). The model's mean frame in the stream's size and channels.
    """

    def __init__(self, scene_variance: Tensor, mean: Tensor) -> None:
        _, height, width = mean.shape
        rows, columns = max(height - 1, 1), max(width - 1, 1)
        places = torch.randperm(rows * columns, generator=torch.Generator().manual_seed(0))[:_MAX_PLACES]
        # These are the flat indices, (2, 2, places), of the 2x2 window at each place.
        offsets = width * torch.arange(min(2, height))[:, None] + torch.arange(min(2, width))
        self._windows = offsets[..., None] + places // columns * width + places % columns
        self._mean = mean.flatten(1)[:, self._windows]
        self._scene_variance = functional.interpolate(scene_variance[None], (rows, columns))[0].flatten(1)[:, places]
        self._mean_energy = box_blur(haar_differences(luma_of(mean)[None], 0).square(), 2).flatten()[places]
        self._last_frames: list[Tensor] = []  # the windows' luma in up to three consecutive frames
        self._mean_squares = [mean.new_zeros(len(places)) for _ in DIFFERENCE_ORDERS]
        self._counts = [0 for _ in DIFFERENCE_ORDERS]

    def update(self, planes: Tensor | None) -> None:
        """Take the stream's next frame, (1 or 3, rows, columns), or None for a missing one."""
        if planes is None:
            self._last_frames = []
            return
        samples = luma_of(planes.flatten(1)[:, self._windows] - self._mean)
        if self._last_frames and torch.equal(samples, self._last_frames[-1]):
            return  # A frame that is sent twice has the same noise twice, which would cancel in the difference.
        self._last_frames = [*self._last_frames[-2:], samples]
        order = len(self._last_frames) - 1
        self._counts[order] += 1
        energy = haar_differences(torch.stack(self._last_frames), order).flatten().square()
        rate = 1 / min(self._counts[order], _MEMORY_FRAMES)
        self._mean_squares[order] = self._mean_squares[order].lerp(energy, rate)

    def estimate(self) -> float:
        """Return the noise level with the least cost, from the order of difference that has the most frames.

        A place whose mean square is r times the modelled variance costs the gamma deviance d = r - log r - 1. Above
        r = 1 that is softened to log(1 + s d) / s. The robustness s grows with the number of frames, because the more
        there are, the less can chance explain an excess, and the more surely an object caused it.
        """
        order = max(DIFFERENCE_ORDERS, key=lambda order: (self._counts[order], order))
        noise_levels = torch.logspace(*_LOG10_NOISE_RANGE, _NOISE_STEPS, dtype=torch.float32)
        robustness = min(max(self._counts[order], 1), _MEMORY_FRAMES) / _OUTLIER_FRAMES
        costs = []
        for motion_gain, shake_gain in _GAINS:
            of_scene = motion_gain * self._scene_variance[order] + shake_gain * self._mean_energy
            ratio = (self._mean_squares[order] + 1e-3) / (of_scene + noise_levels[:, None] ** 2)  # (levels, places)
            deviance = ratio - ratio.log() - 1
            deviance = torch.where(ratio > 1, (robustness * deviance).log1p() / robustness, deviance)
            penalty = _MOTION_GAIN_PENALTY * math.log(motion_gain) ** 2 + _SHAKE_PENALTY * bool(shake_gain)
            costs.append(deviance.mean(1) + penalty)
        return float(noise_levels[torch.stack(costs).amin(0).argmin()])
