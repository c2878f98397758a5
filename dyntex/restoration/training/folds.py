"""Cross-validation folds of the training clip, from which restoration learns how the model does on *new* frames.

The factors fit their own training frames far better than new ones, so errors measured there would be far too small.
The clip is therefore split into stretches of time. For each stretch, the texture model (frame = mean + loadings @ x,
with x_k = A x_(k-1) + noise) is fitted again on the others.

A *block* is 16x16 pixels. A frame has rows x columns of them, and each holds 48 values in RGB at quarter resolution.
The *latents* x are standard normal, with one value for each *factor*. The observation y = C x + noise is the mean luma
of each block. Values are in grey levels.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...filters.api import KalmanFilter
from ...texture.dynamics import fit_dynamics
from ...texture.factors import gram, leading_eigenpairs
from ...texture.grids import observe_quarter
from ...texture.summary import ClipSummary
from ..latent.kalman import damped_system
from ..parameters import BLOCK_VALUES
from ..upsample.blocks import images_to_blocks

# With fewer folds, each model sees much less of the clip than the real one. With more, the stretches are so short that
# the frames next to them are nearly the same, and the errors are too small.
_FOLDS = 5
# All folds together hold at most this many blocks x frames, which bounds the memory, but always a number of frames
# within this range. Fewer frames underfit the regression, and more take time and add little.
_MAX_BLOCK_FRAMES = 2**20
_FRAME_RANGE = (300, 1024)
# Frames are converted to float32 this many at a time, which bounds the memory.
_FRAMES_AT_ONCE = 32


@dataclass(frozen=True)
class Fold:
    """Consecutive frames of the clip, and a texture model that has not seen them. Both are centred on its mean.

    Attributes:
        first_frame: The number of the first frame in the clip.
        breaks: The frames, counted from the fold's first, that do not follow on from the one before, as at a cut.
        truth: (blocks, frames, 48). The frames.
        observed: (frames, rows, columns). Their luma at block resolution, which is the observation without noise.
        mean: (blocks, 1, 48). The model's mean frame.
        loadings: float16 (factors, blocks, 48). The model's loadings.
        frame_weights: (factors, frames of the clip). The loadings at any resolution are these times the clip's frames.
        A: (factors, factors). The model's dynamics.
        C: (blocks, factors). The model's observation matrix.
    """

    first_frame: int
    breaks: list[int]
    truth: Tensor
    observed: Tensor
    mean: Tensor
    loadings: Tensor
    frame_weights: Tensor
    A: Tensor
    C: Tensor

    def kalman_latents(self, y: Tensor, R: Tensor) -> Tensor:
        """Return the latents (frames, factors) for observations (frames, rows, columns) with noise variances R.

        As in restoration, A is damped: it is multiplied by a number under 1, since new frames follow it less closely.
        """
        return KalmanFilter(damped_system(self.A, self.C, R)).run(y.flatten(1))

    def unbroken(self, values: Tensor) -> list[Tensor]:
        """Split values (frames, ...) of the fold's first frames at its breaks."""
        bounds = [0, *(frame for frame in self.breaks if frame < len(values)), len(values)]
        return [values[start:stop] for start, stop in pairwise(bounds)]

    def latent_image(self, latents: Tensor) -> Tensor:
        """Return loadings @ x, as (blocks, frames, 48), for latents (frames, factors)."""
        flat = latents @ self.loadings.flatten(1).float()
        return flat.unflatten(1, (-1, BLOCK_VALUES)).transpose(0, 1).contiguous()


def _principal_latents(products: Tensor, factors: int) -> Tensor:
    """Return the principal components (frames, factors), with unit covariance, from the frames' inner products."""
    centred = products - products.mean(0) - products.mean(1, keepdim=True) + products.mean()
    _, vectors = leading_eigenpairs(centred, min(factors, len(products) - 1))
    return (vectors - vectors.mean(0)) * len(products) ** 0.5


def _fold_frames(frame_count: int, blocks: int) -> list[np.ndarray]:
    """Return each fold's frame numbers. A long clip is sampled, in stretches that reach from its start to its end."""
    fewest, most = _FRAME_RANGE
    length = min(max(_MAX_BLOCK_FRAMES // blocks, fewest), most) // _FOLDS
    *earlier, last = np.array_split(np.arange(frame_count), min(_FOLDS, frame_count // 2))
    return [*(frames[:length] for frames in earlier), last[-length:]]


def make_folds(summary: ClipSummary, noise_variance: Tensor, factors: int, breaks: np.ndarray) -> list[Fold]:
    """Split the clip into folds, and fit a model for each by principal components of the other folds' frames.

    Args:
        summary: The clip's frames at quarter resolution, and a random sample of their values at full resolution.
        noise_variance: For each sampled value, the variance that the factors leave unexplained. The values are divided
            by its square root before the principal components are found. Its device is used throughout.
        factors: The number of factors.
        breaks: The numbers of the clip's frames that do not follow on from the one before.
    """
    device = noise_variance.device
    frame_count = len(summary.quarter_frames)
    blocks = summary.quarter_frames[0].size // BLOCK_VALUES
    fold_frames = _fold_frames(frame_count, blocks)
    used = np.concatenate(fold_frames)
    products = gram(torch.from_numpy(summary.sample[used]).to(device), noise_variance)
    images = torch.from_numpy(summary.quarter_frames[used]).to(device)
    observed = torch.cat([observe_quarter(chunk.float()) for chunk in images.split(_FRAMES_AT_ONCE)])
    values = images_to_blocks(images).transpose(0, 1).contiguous().float()  # (frames, blocks, 48)

    folds = []
    for frames in fold_frames:
        is_held_out = np.isin(used, frames)
        held_out = slice(int(is_held_out.argmax()), int(is_held_out.argmax()) + len(frames))
        others = torch.from_numpy(np.flatnonzero(~is_held_out)).to(products.device)
        latents = _principal_latents(products[others][:, others], factors)
        has_successor = (np.diff(used[~is_held_out]) == 1) & ~np.isin(used[~is_held_out][1:], breaks)

        # The latents are white, so regressing the frames on 1 and on them needs no solve. Row 0 of the weights gives
        # the mean, and the other rows give the loadings.
        design = products.new_zeros(len(used), 1 + latents.shape[1])
        design[others] = torch.cat([torch.ones_like(latents[:, :1]), latents], 1) / len(others)
        weights = design.T.float().to(device)
        fitted = (weights @ values.flatten(1)).unflatten(1, (blocks, BLOCK_VALUES))
        fitted_observed = weights @ observed.flatten(1)
        frame_weights = weights.new_zeros(latents.shape[1], frame_count)
        frame_weights[:, torch.from_numpy(used).to(device)] = weights[1:]
        fold = Fold(
            first_frame=int(frames[0]),
            breaks=(np.intersect1d(breaks, frames[1:]) - frames[0]).tolist(),
            truth=(values[held_out] - fitted[0]).transpose(0, 1).contiguous(),
            observed=observed[held_out] - fitted_observed[0].view_as(observed[0]),
            mean=fitted[0, :, None].clone(),
            loadings=fitted[1:].half(),
            frame_weights=frame_weights,
            A=fit_dynamics(latents, torch.from_numpy(np.flatnonzero(has_successor)).to(products.device)),
            C=fitted_observed[1:].T,
        )
        folds.append(fold)
    return folds
