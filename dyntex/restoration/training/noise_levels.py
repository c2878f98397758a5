"""Fitting the upsampling regression at one noise level, on simulated streams of the cross-validation folds.

Each *fold* is a stretch of the training clip with a texture model that has not seen it. Its observations y get noise,
the latents' Kalman filter runs on them, and each block of 16x16 pixels is regressed on the same features as in
restoration. A block holds 48 values, in RGB at quarter resolution. A frame has rows x columns blocks.

In the *texture model*, a frame is mean frame + loadings @ x + a residual. The *latents* x have one value for each
factor, and are standard normal. The *latents' image* is loadings @ x.

Other terms:

- The *observations* y are the mean luma of each block, less the mean frame's. C maps the latents to them.
- A block's 43 *features* are 3x3 neighbourhoods of four planes made from the present and past y, and 7 means of the
  latents' image. Their *moments* are the sums of products that a least-squares fit needs.
- *Pooling* averages the moments of neighbouring blocks in a Gaussian window.
- The *corrector* is a small convolutional network that predicts the regression's error.
- The *fine loadings* are the part of the loadings that is finer than quarter resolution.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...texture.grids import BLOCK_AT_QUARTER
from ..latent.kalman import observation_variance
from ..upsample.blocks import blocks_to_planes
from ..upsample.corrector import NETWORK_UNIT, ObservationHistory, corrector_input
from ..upsample.regression import BlockFeatures, RecentObservations, predict_blocks
from .folds import Fold
from .networks import NetworkExamples
from .ridge import BlockMoments, RidgeSolution, choose_pooling, pool_moments, solve_ridge

# For frames of up to this many blocks, the folds' features are kept between the two passes. For larger ones they would
# take too much memory, and are computed twice.
_MAX_BLOCKS_KEPT = 4000
# The gain of the fine loadings is measured on every so many frames, since neighbouring frames add little.
_FINE_GAIN_STRIDE = 4


@dataclass(frozen=True)
class SimulatedFold:
    """A fold's noisy stream, and what the stages before the corrector network make of it.

    Attributes:
        fold: The fold.
        noise: The standard deviation of the noise, in grey levels.
        y: (frames, rows, columns). The noisy observations.
        latents: (frames, factors). The Kalman filter's estimates.
        history: (frames, 10, rows, columns). The planes that describe the recent observations to the network.
        prediction: (blocks, frames, 48). The prediction of a regression that has not seen this fold.
    """

    fold: Fold
    noise: float
    y: Tensor
    latents: Tensor
    history: Tensor
    prediction: Tensor

    def planes(self, blocks: Tensor) -> Tensor:
        """Return a view of values (blocks, frames, 48) as planes (frames, 48, rows, columns)."""
        return blocks_to_planes(blocks, self.y.shape[1])

    def corrector_input(self, frames: slice) -> Tensor:
        """Return the corrector network's input for some frames."""
        prediction = self.planes(self.prediction[:, frames])
        return corrector_input(prediction, self.planes(self.fold.mean), self.history[frames], self.noise)

    def corrector_examples(self, frames: slice) -> NetworkExamples:
        """Return that input together with its target, which is the regression's error in the network's units."""
        error = self.planes(self.fold.truth[:, frames] - self.prediction[:, frames])
        return NetworkExamples.of(self.corrector_input(frames), error / NETWORK_UNIT)


class LevelFit(NamedTuple):
    """The parameters for one noise level.

    Attributes:
        solution: The regression, fitted on all folds.
        fine_gain: A scalar from 0 to 1. The weight of the latents' detail finer than quarter resolution.
    """

    solution: RidgeSolution
    fine_gain: Tensor


class _Regressors(NamedTuple):
    """A fold's features (blocks, frames, 43), its latents' image (blocks, frames, 48), and their moments."""

    features: Tensor
    latent_image: Tensor
    moments: BlockMoments


def _curvatures(blocks: Tensor) -> Tensor:
    """Return one vector of the second differences, down and across, within blocks (blocks, frames, 48).

    They measure the finest detail that a block holds. Only every `_FINE_GAIN_STRIDE`-th frame is used.
    """
    images = blocks[:, ::_FINE_GAIN_STRIDE].unflatten(2, (3, BLOCK_AT_QUARTER, BLOCK_AT_QUARTER))
    return torch.cat([images.diff(2, dim=3).flatten(), images.diff(2, dim=4).flatten()])


class LevelFitter:
    """Fits the regression, one noise level at a time. The pooling window is chosen at the first level, and serves all.

    Args:
        folds: The folds.
        residual_variance: (blocks,). The variance of each noiseless observation that the latents do not explain.
        generator: The source of the simulated noise.
    """

    def __init__(self, folds: list[Fold], residual_variance: Tensor, generator: torch.Generator) -> None:
        self._folds = folds
        self._residual_variance = residual_variance
        self._generator = generator
        _, self._rows, columns = folds[0].observed.shape
        self._features = BlockFeatures((self._rows, columns), residual_variance.device)
        self._pooling_widths: Tensor | None = None

    def fit(self, noise: float) -> tuple[LevelFit, list[SimulatedFold]]:
        """Return the parameters for this noise level, and each fold's simulation.

        A first pass over the folds sums the moments. A second predicts each fold from the moments of all the others, so
        that the corrector network learns from errors that are as large as those on new frames.

        The folds hold nothing finer than quarter resolution. So the fine gain is taken from the nearest evidence: it is
        the slope of the truth's second differences on those of the latents' image.
        """
        keeps_regressors = len(self._residual_variance) <= _MAX_BLOCKS_KEPT
        streams = []
        halves: dict[int, BlockMoments] = {}  # the sums over the even folds, and over the odd ones
        covariance = variance = self._residual_variance.new_zeros(())
        for number, fold in enumerate(self._folds):
            white = torch.randn(fold.observed.shape, generator=self._generator, dtype=torch.float32)
            y = fold.observed + noise * white.to(fold.C.device)
            latents = fold.kalman_latents(y, observation_variance(self._residual_variance, noise))
            regressors = self._regressors(fold, y, latents)
            streams.append((y, latents, regressors if keeps_regressors else None))
            halves[number % 2] = halves[number % 2] + regressors.moments if number > 1 else regressors.moments
            curvatures = _curvatures(regressors.latent_image)
            covariance = covariance + curvatures @ _curvatures(fold.truth)
            variance = variance + curvatures @ curvatures
            del regressors  # This frees them before the next fold's are made.

        # The window is the one with which a fit on the even folds best predicts the odd ones.
        if self._pooling_widths is None:
            self._pooling_widths = choose_pooling(halves[0], halves[1], self._rows)
        total = halves.pop(0) + halves.pop(1)
        simulated = [self._simulate(fold, noise, *streams.pop(0), total) for fold in self._folds]
        return LevelFit(self._solve(total), (covariance / variance.clamp_min(1e-6)).clamp(0, 1)), simulated

    def _regressors(self, fold: Fold, y: Tensor, latents: Tensor) -> _Regressors:
        """Compute a fold's features and moments from y (frames, rows, columns) and the latents (frames, factors)."""
        latent_image = fold.latent_image(latents)
        recent = RecentObservations()
        features = self._features(torch.stack([recent.push(frame) for frame in y]), latent_image)
        return _Regressors(features, latent_image, BlockMoments.of(features, latent_image, fold.truth))

    def _solve(self, moments: BlockMoments) -> RidgeSolution:
        """Pool the moments over neighbouring blocks, and solve each block's ridge regression."""
        assert self._pooling_widths is not None
        moments = pool_moments(moments, self._rows, self._pooling_widths)
        return solve_ridge(moments)

    def _simulate(
        self, fold: Fold, noise: float, y: Tensor, latents: Tensor, kept: _Regressors | None, total: BlockMoments
    ) -> SimulatedFold:
        """Predict a fold with the regression that is fitted on the `total` moments less the fold's own."""
        features, latent_image, moments = kept or self._regressors(fold, y, latents)
        history = ObservationHistory()
        residuals = y - (latents @ fold.C.T).view_as(y)
        planes = torch.stack([history.push(frame, residual) for frame, residual in zip(y, residuals, strict=True)])
        prediction = predict_blocks(features, latent_image, *self._solve(total - moments))
        return SimulatedFold(fold, noise, y, latents, planes, prediction)
