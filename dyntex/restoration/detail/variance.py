"""The stage that predicts, place by place, the variance of the detail that the estimate lacks.

*Detail* is the true luma less the minimum mean square error estimate. A small network reads the estimate, and predicts
how far the log of the detail's variance lies above its median in training at that place. Maps are at eighth resolution,
and variances are in grey levels squared. A model's exemplars are normalised with the module's constants, so changing
one needs a new file format.

Other terms:

- The *estimate* is that of the foreground, which is the frame less the motionless background, in RGB at quarter size.
- A *concealed* frame is one that is invented, because its observation is missing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...texture.resampling import resize_bilinear
from ...texture.texture import Texture
from ..network import Weights, channels_last
from ..ops import moving_average
from ..parameters import VARIANCE_NETWORK, DetailParameters, learned_weight
from ..state import FrameState
from .features import LOG_UNIT, FeatureExtractor, patch_descriptors

# The variance may rise to this multiple of its median without any evidence in the foreground's energy. If it is larger,
# rare objects from training appear as noisy ghosts. If it is smaller, a breaking wave stays smooth.
_FREE_RISE = 5.0
# The log variance stays in this range, which is a standard deviation from 0.14 to 90 grey levels.
_LOG_VARIANCE_RANGE = (-4, 9)
# The log variance is smoothed over time in scenes whose crossfades take more frames than this. See `smoothing_rate`.
VARIANCE_SMOOTHING_ONSET = 3.0
# No smoothing is slower than this rate, below which the detail would trail the picture.
_MIN_SMOOTHING_RATE = 0.1


class TrainingMedians(NamedTuple):
    """Medians over the training frames, at each place.

    Attributes:
        log_variance: That of the detail's log variance.
        foreground_energy: That of the local mean square of the estimate less the mean frame, at 1/16 resolution.
    """

    log_variance: Tensor
    foreground_energy: Tensor


def smoothing_rate(crossfade_frames: Tensor, onset: float) -> float:
    """Return the rate of a moving average for a scene of this speed, which is min(1, onset / crossfade_frames).

    Training gives a slow scene long crossfades. In such a scene, jitter from frame to frame would exceed its own
    motion.
    """
    return float((onset / crossfade_frames).clamp(_MIN_SMOOTHING_RATE, 1))


def variance_network_input(features: Tensor, medians: TrainingMedians) -> Tensor:
    """Append the median log variance to the network's features (frames, 6, rows, columns), as a seventh plane."""
    return torch.cat([features, medians.log_variance.expand_as(features[:, :1]) / LOG_UNIT], 1)


def relative_energy(foreground_energy: Tensor, medians: TrainingMedians) -> Tensor:
    """Return max(1, the foreground's energy over its median), enlarged from 1/16 resolution to eighth."""
    log_ratio = (foreground_energy / medians.foreground_energy).clamp_min(1).log()
    return resize_bilinear(log_ratio, (2 * log_ratio.shape[-2], 2 * log_ratio.shape[-1])).exp()


def predict_log_variance(
    weights: Weights, features: Tensor, foreground_energy: Tensor, medians: TrainingMedians
) -> Tensor:
    """Return median + min(the network's output, log(free rise * relative energy)), as (frames, 1, rows, columns).

    So the variance rises far above its median only as far as the foreground's energy does. A rare object from training,
    which the network may wrongly recognise, is then not drawn.
    """
    rise = VARIANCE_NETWORK(weights, variance_network_input(features, medians))
    rise = rise * learned_weight(medians.foreground_energy.numel())  # This matters only in a frame of few blocks.
    max_rise = (_FREE_RISE * relative_energy(foreground_energy, medians)).log()
    return (medians.log_variance + torch.minimum(rise, max_rise)).clamp(*_LOG_VARIANCE_RANGE)


@dataclass(frozen=True)
class VariancePredictionConfig:
    """The switch of `VariancePrediction`. When it is off, each place keeps its median variance."""

    enabled: bool = True


class VariancePrediction:
    """Predict the detail's variance, and describe the frame for patch matching.

    It reads `state.estimate`, and fills in `detail_variance` and `descriptors`.
    """

    def __init__(self, texture: Texture, detail: DetailParameters, config: VariancePredictionConfig) -> None:
        self._weights = channels_last(detail.variance_network)
        self._medians = TrainingMedians(detail.median_log_variance, detail.median_foreground_energy)
        self._config = config
        self._extractor = FeatureExtractor(texture.quarter_mean)
        self._rate = smoothing_rate(detail.crossfade_frames, VARIANCE_SMOOTHING_ONSET)
        self._log_variance: Tensor | None = None

    def step(self, state: FrameState) -> FrameState:
        """Predict the variance for any frame, observed or concealed."""
        features, appearance, foreground_energy = (planes[None] for planes in self._extractor.extract(state.estimate))
        if self._config.enabled:
            present = predict_log_variance(self._weights, features, foreground_energy, self._medians)
        else:
            present = self._medians.log_variance[None, None]
        self._log_variance = moving_average(self._log_variance, present, self._rate)
        descriptors = patch_descriptors(appearance, self._log_variance)[0]
        return state.updated(detail_variance=self._log_variance[0, 0].exp(), descriptors=descriptors)
