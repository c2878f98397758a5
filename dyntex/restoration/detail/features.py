"""Features of the estimate that tell how strong its missing detail is, and what that detail looks like.

They are read from the model's mean frame and from the *foreground estimate*, which is the restored frame less the
background, in RGB at quarter resolution. So they serve in a gap just as they do with a stream. A model's variance
network and exemplar descriptors are made with the constants here, so changing one needs a new file format.

A *gap* is a run of frames without an observation, whose pictures are *concealed*, that is, invented.

An *exemplar* is one frame of real detail from training, and the *dictionary* holds them all. A *patch* is 16x16 pixels
of an exemplar. A *tile* is a place in the restored frame that shows patches, and that *crossfades* when it moves to
another exemplar. It chooses one whose *descriptors*, a few coarse planes, match the present estimate's.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...texture.grids import BLOCK_AT_QUARTER, luma
from ...texture.resampling import box_blur, downsample
from ..ops import high_pass

# This variance, in grey levels squared, is added before any logarithm is taken, so that flat places stay finite.
VARIANCE_FLOOR = 0.05
# The network's inputs are divided by these, which makes them of order 1: log energies, the foreground, and brightness.
LOG_UNIT = 3
_FOREGROUND_UNIT = 32
_BRIGHTNESS_UNIT = 64
# Changes over time are averaged at this rate, which bridges the frames that a camera sends twice.
_CHANGE_RATE = 0.4
# A difference of 1 in each of these planes counts this much when patches are matched.
_BRIGHTNESS_WEIGHT = 0.15
_CONTRAST_WEIGHT = 1.5
_CHANGE_WEIGHT = 2.0
_LOG_VARIANCE_WEIGHT = 14.0


class EstimateFeatures(NamedTuple):
    """The features of one frame, or of several along an extra first dimension.

    Attributes:
        network_inputs: (6, rows, columns) at eighth resolution. They are the log energies of the local contrast, of the
            high-pass, of the change over time, and of the mean frame's edges; then the foreground and the brightness.
        appearance: (3, rows, columns) at eighth resolution. They are the brightness, the local contrast and the change
            over time, each times its weight in patch matching.
        foreground_energy: (1, rows, columns) at 1/16 resolution. It is 1 + the local mean square of the foreground.
    """

    network_inputs: Tensor
    appearance: Tensor
    foreground_energy: Tensor


class FeatureExtractor:
    """Extracts the features of consecutive frames, given the model's mean frame in RGB at quarter resolution."""

    def __init__(self, quarter_mean: Tensor) -> None:
        self._mean = luma(quarter_mean, 0)
        self._edge_energy = high_pass(self._mean).square()
        self._last: Tensor | None = None
        self._change = torch.zeros_like(self._mean)
        self._change_energy = torch.zeros_like(self._mean)
        self._count = 0

    def extract(self, estimate: Tensor) -> EstimateFeatures:
        """Return the features of the next frame's foreground estimate, (3, rows, columns) in grey levels."""
        foreground = luma(estimate, 0)
        blurred = box_blur(foreground)
        contrast = foreground - box_blur(blurred, 3)
        if self._last is None:  # Nothing is known of the motion yet, so half the local contrast stands in for it.
            self._change_energy = (contrast / 2).square()
        else:
            self._count += 1
            step = foreground - self._last
            self._change = self._change.lerp(step, _CHANGE_RATE)
            self._change_energy = self._change_energy.lerp(step.square(), max(_CHANGE_RATE, 1 / self._count))
        self._last = foreground

        brightness = self._mean + foreground - 128
        energies = [contrast.square(), (foreground - blurred).square(), self._change_energy, self._edge_energy]
        log_energies = (_halved(torch.stack(energies)) + VARIANCE_FLOOR).log() / LOG_UNIT
        levels = _halved(torch.stack([foreground / _FOREGROUND_UNIT, brightness / _BRIGHTNESS_UNIT]))
        weighted = (_BRIGHTNESS_WEIGHT, brightness), (_CONTRAST_WEIGHT, contrast), (_CHANGE_WEIGHT, self._change)
        return EstimateFeatures(
            network_inputs=torch.cat([log_energies, levels]),
            appearance=torch.stack([weight * plane[1::2, 1::2] for weight, plane in weighted]),
            foreground_energy=box_blur(functional.avg_pool2d(foreground[None], BLOCK_AT_QUARTER).square()) + 1,
        )


def _halved(planes: Tensor) -> Tensor:
    """Average planes down to half their size."""
    return downsample(planes, (planes.shape[-2] // 2, planes.shape[-1] // 2))


def patch_descriptors(appearance: Tensor, log_variance: Tensor) -> Tensor:
    """Join the appearance and the detail's log variance into planes (frames, 4, rows, columns) that fit in 8 bits."""
    return torch.cat([appearance, _LOG_VARIANCE_WEIGHT * log_variance], 1).clamp_(-127, 127)
