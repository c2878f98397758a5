"""Learning sampled detail: a network that predicts the residual's variance, and a dictionary of normalised residuals.

A *residual* is the true luma less its minimum mean square error estimate, on a *run* of consecutive frames that were
held out. Each is divided by its predicted standard deviation, so that it can be reused at any other strength. Variances
are maps (frames, 1, rows, columns) at eighth resolution, in grey levels squared.

An *exemplar* is one frame of real detail from training, and the *dictionary* holds them all. A *patch* is 16x16 pixels
of an exemplar. A *tile* is a place in the restored frame that shows patches, and that *crossfades* when it moves to
another exemplar. It chooses one whose *descriptors*, a few coarse planes, match the present estimate's.

Other terms:

- The *estimate* is that of the foreground, which is the frame less the motionless background, in RGB at quarter size.
- *Sampled detail* is random fine texture, copied from training, that is added to the estimate to make it look real.
"""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._support.packing import bits_per_value
from ...texture.loadings import QuantisedLoadings
from ...texture.texture import Texture
from ...texture.tiles import to_blocks
from ..detail.features import patch_descriptors
from ..detail.variance import (
    VARIANCE_SMOOTHING_ONSET,
    TrainingMedians,
    predict_log_variance,
    relative_energy,
    smoothing_rate,
    variance_network_input,
)
from ..ops import moving_average
from ..parameters import PATCH_STEPS_PER_DEVIATION, VARIANCE_NETWORK, DetailParameters
from .networks import NetworkExamples, train_network
from .residuals import FullResidual, ResidualRun, full_residuals

# The variance network is trained for this many steps. More take time and change little, and fewer blur its maps.
_NETWORK_STEPS = 400
# A residual of over this many times its predicted variance is a rare event, and not texture. If it is larger, splashes
# are replayed at random. If it is smaller, the texture's own peaks are flattened.
_OUTLIER_RATIO = 4.0
# A residual counts as an unobserved object only from this multiple of that ratio, and from this RMS in grey levels.
# With lower limits, spray is erased from the exemplars. With higher ones, a bird from training flies through
# restorations.
_OBJECT_RATIO = 2
_OBJECT_RMS = 45.0
# The gain that makes up for flattened outliers is at most this. Above it, the calm parts come out too rough.
_MAX_COMPENSATION = 1.15
# A crossfade may add this share to the residual's own change between frames. With a larger share the detail changes
# visibly too fast, and with a smaller one the tiles react slowly.
_CROSSFADE_SHARE = 0.25
# In a quantised model the patches take at most this many bits a pixel, so five runs of 512x512 take 25 MB. With fewer,
# the rounding shows as noise. The quantiser is made coarser by this factor at a time until they fit.
_MAX_BITS_PER_PIXEL = 3.7
_COARSENING = 0.9
# The bits are counted on every so many frames, and the change between frames on every so many pixels, to save time.
_BITS_FRAME_STRIDE = 16
_CHANGE_PIXEL_STRIDE = 3


def fit_detail(
    runs: list[ResidualRun], batches: Iterable[np.ndarray], texture: Texture, generator: torch.Generator
) -> DetailParameters:
    """Train the variance network, and build the dictionary. `batches` are the clip's uint8 frames."""
    residuals = full_residuals(runs, batches, texture)
    medians = TrainingMedians(
        log_variance=_median_over_frames([residual.variance for residual in residuals]).log(),
        foreground_energy=_median_over_frames([run.features.foreground_energy for run in runs]),
    )
    object_gains = [_object_gain(run, residual, medians) for run, residual in zip(runs, residuals, strict=True)]
    # The network learns the log variance less its median. Where an unobserved object passes, it is to predict no rise.
    examples = [
        NetworkExamples.of(
            variance_network_input(run.features.network_inputs, medians),
            (residual.variance.log() - medians.log_variance) * object_gain,
        )
        for run, residual, object_gain in zip(runs, residuals, object_gains, strict=True)
    ]
    label = "Learning the strength of detail"
    weights = train_network(VARIANCE_NETWORK, examples, gamma_deviance, _NETWORK_STEPS, generator, label)
    crossfade_frames = _crossfade_frames(residuals)

    descriptors, kept_shares = [], []
    for run, residual, object_gain in zip(runs, residuals, object_gains, strict=True):
        predicted = predict_log_variance(weights, run.features.network_inputs, run.features.foreground_energy, medians)
        predicted = _smoothed_over_time(predicted, smoothing_rate(crossfade_frames, VARIANCE_SMOOTHING_ONSET))
        # An event that the network did not foresee is scaled down to a texture's strength. Its descriptor gets the
        # larger variance, so that it is matched only to frames that call for as much.
        log_variance = torch.maximum(predicted, (residual.variance / _OUTLIER_RATIO).log())
        gain = (-log_variance / 2).exp() * object_gain
        # This is the share of the residual's energy that restoration gets back, by scaling to the predicted variance.
        kept_shares.append((residual.variance * gain.square() * predicted.exp()).mean() / residual.variance.mean())
        for frame, frame_gain in zip(residual.luma, gain.split(1), strict=True):
            frame.mul_(functional.interpolate(frame_gain, frame.shape[1:], mode="bilinear")[0])
        descriptors.append(patch_descriptors(run.features.appearance, log_variance).round().to(torch.int8))

    steps = PATCH_STEPS_PER_DEVIATION
    if isinstance(texture.loadings, QuantisedLoadings):
        steps = _steps_that_fit(torch.cat([residual.luma[::_BITS_FRAME_STRIDE, 0] for residual in residuals]).cpu())
    compensation = torch.stack(kept_shares).mean().rsqrt().clamp(1, _MAX_COMPENSATION)
    return DetailParameters(
        patches=torch.stack([_quantised(residuals.pop(0).luma[:, 0], steps) for _ in runs]),
        descriptors=torch.stack(descriptors),
        median_log_variance=medians.log_variance,
        median_foreground_energy=medians.foreground_energy,
        compensation_gain=(compensation * PATCH_STEPS_PER_DEVIATION / steps)[None],
        crossfade_frames=crossfade_frames[None],
        variance_network=weights,
    )


def gamma_deviance(predicted: Tensor, measured: Tensor) -> Tensor:
    """Return the mean of exp(e) - e, where e is the measured log variance less the predicted one.

    This loss is least where exp(predicted) is the *mean* variance, whereas a squared error of the logarithms would give
    the geometric mean. For outliers, exp(e) is continued by its tangent, so that they do not dominate.
    """
    excess = measured - predicted
    capped = excess.clamp_max(math.log(_OUTLIER_RATIO))
    return (capped.exp() * (1 + excess - capped) - excess).mean()


def _median_over_frames(maps: list[Tensor]) -> Tensor:
    """Return the median (rows, columns) over all frames of several runs (frames, 1, rows, columns)."""
    frames = torch.cat(maps)[:, 0]
    return frames.sort(0).values[len(frames) // 2]


def _smoothed_over_time(frames: Tensor, rate: float) -> Tensor:
    """Return the exponential moving average of frames along their first dimension."""
    means: list[Tensor] = []
    for frame in frames:
        means.append(moving_average(means[-1] if means else None, frame, rate))
    return torch.stack(means)


def _object_gain(run: ResidualRun, residual: FullResidual, medians: TrainingMedians) -> Tensor:
    """Return maps that fall from 1 towards 0 around unobserved objects, to erase them from the exemplars.

    Such an object is a strong, rare residual that left no trace in the estimate. Nothing could tell restoration when to
    show it, so it would appear at random.
    """
    energy = relative_energy(run.features.foreground_energy, medians)
    limit = (_OBJECT_RATIO * _OUTLIER_RATIO * medians.log_variance.exp() * energy).clamp_min(_OBJECT_RMS**2)
    return functional.max_pool2d(residual.variance / limit, 3, stride=1, padding=1).clamp_min(1).reciprocal()


def _crossfade_frames(residuals: list[FullResidual]) -> Tensor:
    """Return the length of a crossfade, as a scalar number of frames.

    A crossfade cos(t) old + sin(t) new turns through pi / 2. Turning by the angle a in each frame adds a^2 of the
    residual's variance to its mean square change, and that may be a set share of its own change.
    """
    stride = _CHANGE_PIXEL_STRIDE
    samples = torch.stack([residual.luma[..., ::stride, ::stride] for residual in residuals]).float()
    relative_change = samples.diff(dim=1).square().mean() / (samples.square().mean() + 1e-9)
    # The floor limits the crossfades of a motionless scene to 50 frames.
    return math.pi / 2 / (_CROSSFADE_SHARE * relative_change + 1e-3).sqrt()


def _quantised(normalised: Tensor, steps: float) -> Tensor:
    """Round residuals (frames, height, width) to `steps` in a unit, as int8 patches (frames, rows, columns, 16, 16)."""
    return to_blocks((normalised.float() * steps).round_().clamp_(-127, 127).to(torch.int8))


def _steps_that_fit(normalised: Tensor) -> float:
    """Return the finest quantisation at which these residuals stay within their bits in the model file."""
    steps = PATCH_STEPS_PER_DEVIATION
    while bits_per_value(_quantised(normalised, steps).numpy()) > _MAX_BITS_PER_PIXEL:
        steps *= _COARSENING
    return steps
