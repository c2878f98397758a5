"""The arrays that training learns for restoration, beyond the texture model. `training/` fits them.

A *block* is 16x16 pixels, and its mean luma is one value of the Kalman filter's observation. `rows` and `columns` count
a frame's blocks, and `blocks` is their product. *Quarter* and *eighth* resolution have 4x4 and 2x2 samples in each
block. *Out-of-fold* means measured on training frames with a model that was fitted without them. Values are in grey
levels (0 to 255).

The constants here give the arrays of a model file their meaning, so changing one needs a new file format.

Other terms:

- In the *texture model*, a frame is mean frame + loadings @ x + a residual. The *latents* x have one value for each
  factor, and are standard normal. The *latents' image* is loadings @ x.
- *Sampled detail* is random fine texture, copied from training, that is added to the estimate to make it look real.
- The *regression* predicts a block's values at quarter resolution from the observations around it, and the *corrector*
  is a network that predicts the regression's error.
- *Format 1* is the earliest format of the model file.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..texture.grids import BLOCK_AT_QUARTER, luma
from .network import GridNetwork, Weights

# The regression is fitted at each of these noise levels (standard deviations), and interpolated between them.
NOISE_LEVELS = (1.5, 6.0, 24.0)
# The forecast weights are fitted for each of these numbers of frames since the last observation.
FORECAST_LAGS = (1, 2, 4, 8, 16, 32, 64)
# One block holds this many values at quarter resolution: 3 colours x 4 x 4.
BLOCK_VALUES = 3 * BLOCK_AT_QUARTER**2
# The regression reads this many features of each block: four 3x3 neighbourhoods, and 7 means of the latents' image.
REGRESSION_FEATURES = 43
# The corrector network reads this many planes that describe the recent observations.
HISTORY_PLANES = 10
# Patches are matched on this many planes: brightness, local contrast, change over time and log variance.
DESCRIPTOR_PLANES = 4

# The stored patches of sampled detail are integers, with at most this many steps to one standard deviation.
PATCH_STEPS_PER_DEVIATION = 14.0

# The regression and both networks pool what they learn over a frame's blocks, and overfit if there are few. So their
# outputs are shrunk towards the latents' image, by a prior that weighs as much as this many blocks. With fewer, models
# of under 64x64 pixels lose up to 1 dB. With more, those of about 128x128 lose what they have rightly learned.
_PRIOR_BLOCKS = 6

# The corrector reads the regression's estimate, the mean frame, the recent observations and the noise level.
CORRECTOR_NETWORK = GridNetwork(inputs=2 * BLOCK_VALUES + HISTORY_PLANES + 1, width=64, depth=3, outputs=BLOCK_VALUES)
# The variance network reads six features of the estimate, and the median log variance of the detail.
VARIANCE_NETWORK = GridNetwork(inputs=7, width=16, depth=2, outputs=1)


@dataclass(frozen=True)
class SceneStatistics:
    """Second moments of the scene, measured out-of-fold.

    Attributes:
        residual_variance: (blocks,). The variance of each noiseless observation that the latents do not explain.
        haar_variance_16x: (3, (rows - 1) (columns - 1)). The mean square of the diagonal Haar coefficients of the
            luma at 1/16 resolution, of their first difference in time, and of their second. The noise estimator
            subtracts these. A side of one block counts as 1, not as 0.
        haar_variance_8x: (3, 2 rows - 1, 2 columns - 1). The same statistics at eighth resolution.
        haar_variance_4x: (3, 4 rows - 1, 4 columns - 1). The same statistics at quarter resolution.
        flicker_variance: (1,). The mean square change, from one frame to the next, of the high-pass luma at 1/16
            resolution.
        error_colour_covariance: (3, 3). The RGB covariance of the estimate's error at quarter resolution.
    """

    residual_variance: Tensor
    haar_variance_16x: Tensor
    haar_variance_8x: Tensor
    haar_variance_4x: Tensor
    flicker_variance: Tensor
    error_colour_covariance: Tensor

    @property
    def tint(self) -> Tensor:
        """The RGB (3, 1, 1) that goes with one grey level of luma in this scene's detail, such as a flame's orange.

        It is the regression of the error's colour on its luma, cov(RGB, luma) / var(luma). A trace of grey error is
        added first, so that a scene without any error gets grey.
        """
        covariance_with_luma = luma(self.error_colour_covariance + 1e-3)
        return (covariance_with_luma / luma(covariance_with_luma))[:, None, None]


@dataclass(frozen=True)
class RegressionParameters:
    """The linear predictors of the minimum mean square error (MMSE) estimate. `levels` counts `NOISE_LEVELS`.

    Attributes:
        weights: int8 (levels, blocks, 43, 48). Each block's quantised weights, from its features to its values.
        weight_scales: (levels, blocks, 43, 1). The weight that an integer of 1 stands for, in each row of `weights`.
        latent_gain: (levels, blocks). The coefficient of the latents' image in each block's regression, from 0 to 1.
        fine_gain: (levels,). The coefficient of the part of that image which is finer than quarter resolution.
        forecast_weights: (lags, 2). For each of `FORECAST_LAGS`, the least-squares weights of the last estimate and of
            the latents' prediction, with which the filter "kalman" fills in frames that have no observation.
    """

    weights: Tensor
    weight_scales: Tensor
    latent_gain: Tensor
    fine_gain: Tensor
    forecast_weights: Tensor


@dataclass(frozen=True)
class DetailParameters:
    """An exemplar dictionary of real residuals (the truth less its MMSE estimate), and a model of their variance.

    The dictionary holds `runs` runs of `length` consecutive training frames.

    Attributes:
        patches: int8 (runs, length, rows, columns, 16, 16). Each block's luma residual, divided by its predicted
            standard deviation, and quantised.
        descriptors: int8 (runs, length, 4, 2 rows, 2 columns). The planes on which those frames are matched.
        median_log_variance: (2 rows, 2 columns). The median over time of the residual's log variance.
        median_foreground_energy: (rows, columns). The median over time of the local mean square, at 1/16 resolution,
            of the estimate's luma less the mean frame's.
        compensation_gain: (1,). The gain that gives back what clipping and coarser quantisation took from `patches`.
        crossfade_frames: (1,). The number of frames over which a place in the restored frame fades from the patches of
            one run to those of another.
        variance_network: The weights of `VARIANCE_NETWORK`.
    """

    patches: Tensor
    descriptors: Tensor
    median_log_variance: Tensor
    median_foreground_energy: Tensor
    compensation_gain: Tensor
    crossfade_frames: Tensor
    variance_network: Weights


class CorrectorInputs(NamedTuple):
    """What the corrector of a format 1 model reads of one frame. It is a perceptron, which sees a block at a time.

    Attributes:
        observation: (rows, columns). The observed luma less the background's.
        features: (blocks, 1, 43). The regression's features.
        estimate: (blocks, 1, 48). The regression's estimate.
        mean_code: (blocks, 1, 48). The mean frame, as (mean - 128) / 2.
        noise_code: The logarithm of the noise level over the middle one of `NOISE_LEVELS`, within their range.
    """

    observation: Tensor
    features: Tensor
    estimate: Tensor
    mean_code: Tensor
    noise_code: float


@dataclass(frozen=True)
class LearnedParameters:
    """Everything that training learns for restoration.

    Attributes:
        statistics: The scene's second moments.
        regression: The linear predictors.
        corrector: The weights of `CORRECTOR_NETWORK`, or of `earlier_corrector` if that is set.
        detail: What sampled detail needs. It is None in a model of format 1, which then adds no detail.
        earlier_corrector: A function that replaces `CORRECTOR_NETWORK` for a model of format 1. It returns what is to
            be added to the regression's estimate, (blocks, 1, 48).
    """

    statistics: SceneStatistics
    regression: RegressionParameters
    corrector: Weights
    detail: DetailParameters | None
    earlier_corrector: Callable[[Weights, CorrectorInputs], Tensor] | None = None

    def to(self, device: torch.device) -> "LearnedParameters":
        """Return the same parameters with every array on `device`."""
        return _moved(self, device)


def _moved(value: Any, device: torch.device) -> Any:
    """Move every tensor in nested dataclasses and mappings to `device`."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, Mapping):
        return {name: _moved(item, device) for name, item in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{field.name: _moved(getattr(value, field.name), device) for field in fields(value)})
    return value


def learned_weight(blocks: int) -> float:
    """Return the share of a learned correction that is applied, for frames of so many blocks.

    It is blocks / (blocks + prior blocks), which is 0.4 for 32x32 pixels and 0.994 for 512x512.
    """
    return blocks / (blocks + _PRIOR_BLOCKS)


def interpolate_log(table: Tensor, knots: tuple[float, ...], value: float) -> Tensor:
    """Interpolate between the rows of `table`, linearly in the logarithm of `value`.

    Row i belongs to `knots[i]`, and the knots form a geometric sequence. A value beyond them gets the nearest row.
    """
    position = math.log(max(value, knots[0]) / knots[0]) / math.log(knots[1] / knots[0])
    position = min(position, len(knots) - 1)
    below = min(int(position), len(knots) - 2)
    return torch.lerp(table[below], table[below + 1], position - below)
