"""Collecting real residuals, the truth less its minimum mean square error estimate, on frames that were held out.

They become the exemplars from which restoration copies the fine detail that its estimate lacks. A *fold* is a stretch
of the training clip, with a texture model that was fitted without it. Each gives one *run* of consecutive frames, which
is restored from a simulated stream y at the lowest noise level of training. The folds hold nothing finer than quarter
resolution. But a fold's loadings are a weighted sum of the clip's frames, so the residual at full size is such a sum
too, and one more pass over the clip gives it. Values are in grey levels.

In the *texture model*, a frame is mean frame + loadings @ x + a residual. The *latents* x have one value for each
factor, and are standard normal. The *latents' image* is loadings @ x.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._support.cores import parallel_map
from ...texture import resampling
from ...texture.camera import LUMA
from ...texture.factors import for_column_tiles
from ...texture.grids import QUARTER_SCALE, luma
from ...texture.texture import Texture
from ..detail.features import VARIANCE_FLOOR, EstimateFeatures, FeatureExtractor
from ..detail.synthesis import resize_nearest
from ..parameters import learned_weight
from ..upsample.blocks import blocks_to_images
from ..upsample.corrector import corrected_images
from ..upsample.smoothing import SmoothingConfig, TemporalSmoothing
from .noise_levels import SimulatedFold
from .upsampling import FittedUpsampling

# A run has this many frames. Longer runs make the model file larger in proportion, and with shorter ones the tiles of
# sampled detail must crossfade more often.
_RUN_FRAMES = 42
# The running means of the smoothing and of the features start this many frames before a run. With fewer, its first
# frames differ from the rest.
_WARM_UP_FRAMES = 8


@dataclass(frozen=True)
class ResidualRun:
    """What is known of a run before the clip is read again.

    Attributes:
        features: What the detail's variance is predicted from, and patches are matched on, with the frames along their
            first dimension.
        quarter_error: float16 (frames, 3, rows, columns). The truth less the estimate, at quarter resolution.
        residual_weights: (frames, frames of the clip). These times the clip's centred frames give truth - fine_gain *
            loadings @ x. That is the residual in the two octaves finer than quarter resolution, where the estimate is
            only the latents' image, scaled by a learned gain.
    """

    features: EstimateFeatures
    quarter_error: Tensor
    residual_weights: Tensor


@dataclass(frozen=True)
class FullResidual:
    """A run's luma residual at full size.

    Attributes:
        luma: float16 (frames, 1, height, width), stretched by a few repeated lines to sides that are multiples of 16.
        variance: (frames, 1, height / 8, width / 8). Its mean square over each 8x8 pixels, plus a small floor.
    """

    luma: Tensor
    variance: Tensor


def choose_runs(upsampling: FittedUpsampling, texture: Texture, flicker_variance: Tensor) -> list[ResidualRun]:
    """Choose a run in each fold, and restore it from its simulated stream.

    A run lies where the fold's model is furthest from the frames that it has seen. That is the fold's middle, but the
    end for the last fold, which also shows the scene's latest state. A run is moved to avoid cuts in the clip.
    """
    length = min(_RUN_FRAMES, *(len(simulated.y) for simulated in upsampling.quietest))

    def run_of(simulated: SimulatedFold) -> ResidualRun:
        latest = len(simulated.y) - length
        ideal = latest if simulated is upsampling.quietest[-1] else latest // 2
        nearest_first = sorted(range(latest + 1), key=lambda start: abs(start - ideal))
        start = min(nearest_first, key=lambda start: sum(0 < cut - start < length for cut in simulated.fold.breaks))
        return _restore_run(simulated, slice(start, start + length), upsampling, texture, flicker_variance)

    return parallel_map(run_of, upsampling.quietest, texture.device)


def _restore_run(
    simulated: SimulatedFold, frames: slice, upsampling: FittedUpsampling, texture: Texture, flicker_variance: Tensor
) -> ResidualRun:
    """Finish the estimates of some frames with the corrector network and temporal smoothing, as restoration does."""
    fold, block_rows, length = simulated.fold, simulated.y.shape[1], frames.stop - frames.start
    # A fold's estimates are centred on its own mean frame, and the features on that of the whole clip.
    mean_offset = blocks_to_images(fold.mean, block_rows)[0] - texture.quarter_mean
    smoothing = TemporalSmoothing(flicker_variance, SmoothingConfig())
    extractor = FeatureExtractor(texture.quarter_mean)
    estimates, latents, features = [], [], []
    first = max(0, frames.start - _WARM_UP_FRAMES)
    latent_images = fold.latent_image(simulated.latents[first : frames.stop])
    for k in range(first, frames.stop):
        frame = slice(k, k + 1)
        prediction = simulated.planes(simulated.prediction[:, frame])
        estimate = corrected_images(upsampling.corrector, prediction, simulated.corrector_input(frame))[0]
        latent_image = blocks_to_images(latent_images[:, k - first : k - first + 1], block_rows)[0]
        estimate = latent_image.lerp(estimate, learned_weight(len(fold.mean)))
        estimate, x = smoothing.smooth(estimate, simulated.latents[k], simulated.y[k], simulated.noise)
        estimates.append(estimate)
        latents.append(x)
        features.append(extractor.extract(estimate + mean_offset))

    # The fold's loadings are fold.frame_weights @ clip, so the latents' image is (x @ fold.frame_weights) @ clip. The
    # truth adds a weight of 1 for each frame itself. The first fine gain is that of the lowest noise level.
    residual_weights = -upsampling.regression.fine_gain[0] * torch.stack(latents[-length:]) @ fold.frame_weights
    residual_weights[:, fold.first_frame + frames.start :].diagonal().add_(1)
    return ResidualRun(
        features=EstimateFeatures(*(torch.stack(planes) for planes in zip(*features[-length:], strict=True))),
        quarter_error=blocks_to_images(fold.truth[:, frames], block_rows).sub_(torch.stack(estimates[-length:])).half(),
        residual_weights=residual_weights,
    )


def full_residuals(runs: list[ResidualRun], batches: Iterable[np.ndarray], texture: Texture) -> list[FullResidual]:
    """Return each run's residual at full size, given the clip as uint8 batches (frames, height, width, 3)."""
    sums = _weighted_luma_sums(batches, [run.residual_weights for run in runs], texture)
    return [_full_residual(run, sums.pop(0), texture) for run in runs]


def _weighted_luma_sums(batches: Iterable[np.ndarray], weights: list[Tensor], texture: Texture) -> list[Tensor]:
    """Return each matrix of weights times the clip's luma less the mean frame's, as (its rows, height, width)."""
    to_luma = torch.tensor(LUMA, dtype=torch.float32).to(texture.device)
    mean = texture.mean.flatten(0, 1) @ to_luma
    sums = [matrix.new_zeros(len(matrix), len(mean)) for matrix in weights]

    def accumulate(frames: Tensor, first: int, pixels: slice) -> None:
        centred = (frames[:, pixels].float() @ to_luma).sub_(mean[pixels])
        for total, matrix in zip(sums, weights, strict=True):
            total[:, pixels].addmm_(matrix[:, first : first + len(frames)], centred)

    first = 0
    for batch in batches:
        frames = torch.from_numpy(batch).to(texture.device).flatten(1, 2)  # (frames, pixels, 3)
        for_column_tiles(partial(accumulate, frames, first), frames)
        first += len(batch)
    return [total.unflatten(1, texture.shape) for total in sums]


def _full_residual(run: ResidualRun, fine_residual: Tensor, texture: Texture) -> FullResidual:
    """Keep the two finest octaves of `fine_residual` (frames, height, width), and take the rest from the run."""
    enlarge = resampling.bicubic(texture.quarter_shape, texture.shape, texture.device)
    rows, columns = texture.quarter_shape
    shape = QUARTER_SCALE * rows, QUARTER_SCALE * columns
    frames = fine_residual.new_empty(len(fine_residual), 1, *shape, dtype=torch.float16)
    variances = []
    for stored, frame, error in zip(frames, fine_residual.split(1), run.quarter_error, strict=True):
        frame = frame + enlarge(luma(error.float(), 0) - resampling.downsample(frame, texture.quarter_shape))
        stored[:] = frame = resize_nearest(frame, shape)
        variances.append(functional.avg_pool2d(frame.square(), 2 * QUARTER_SCALE) + VARIANCE_FLOOR)
    return FullResidual(frames, torch.stack(variances))
