"""The stage that upsamples a coarse stream by a linear regression of its own for each block of 16x16 pixels.

The texture model's factors are global, and miss much of a new frame. A local regression does better. It predicts the
block's 48 foreground values (RGB at quarter resolution, less the background) as

    latent_gain * (the latents' image in the block) + features @ weights.

The features come from y, the observed luma less the background's, which has one value for each block. All are in grey
levels. Training fits the weights by ridge regression, with the same code for the features.

Other terms:

- The *stream* is the small video that is being restored.
- A stream is *coarse* if one of its samples spans more than 5 of the model's pixels.
- In the *texture model*, a frame is mean frame + loadings @ x + a residual. The *latents* x have one value for each
  factor, and are standard normal. The *latents' image* is loadings @ x.
- The *background* is the scene without its motion, and the *foreground* is the frame less the background.
- A *gap* is a run of frames without an observation.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ...texture.grids import BLOCK_AT_QUARTER, luma
from ...texture.resampling import Shape
from ...texture.texture import Texture
from ..ops import moving_average
from ..parameters import BLOCK_VALUES, NOISE_LEVELS, RegressionParameters, interpolate_log
from ..state import BlockPrediction, FrameState
from .blocks import blocks_to_images, images_to_blocks

# Each frame multiplies the weight of the past in the running mean of y by this. A model's weights are trained with it.
_FORGETTING = 0.8
# The features are the 3x3 neighbourhoods of this many planes, and then this many means of the latents' image.
_NEIGHBOURHOOD_PLANES = 4
_LATENT_MEANS = 7


class RecentObservations:
    """Remembers the last observation y, and a running mean of y."""

    def __init__(self) -> None:
        self._last: Tensor | None = None
        self._mean: Tensor | None = None
        self._total_weight = 0.0

    def miss(self) -> None:
        """Pass a frame whose y is missing, or is not used."""
        self._last = None
        self._total_weight *= _FORGETTING

    def push(self, y: Tensor) -> Tensor:
        """Stack y (rows, columns) with the y before and with the mean. After a gap, y stands in for the y before."""
        self._total_weight = self._total_weight * _FORGETTING + 1
        self._mean = moving_average(self._mean, y, 1 / self._total_weight)
        last, self._last = y if self._last is None else self._last, y
        return torch.stack([y, last, self._mean])


class BlockFeatures:
    """Gathers each block's 43 features, for frames with `shape` (rows, columns) blocks. In order, they are:

    - the 3x3 neighbourhoods of y, of the y before, of the running mean of y, and of y less the latents' image (36);
    - the mean luma of the latents' image in each quadrant of the block (4), and its mean colour in the block (3).
    """  # noqa: D415

    def __init__(self, shape: Shape, device: torch.device) -> None:
        count = shape[0] * shape[1]
        # `_index` (blocks, 43) points into a table that has `count` rows for each plane and for each mean.
        numbers = torch.arange(count, dtype=torch.float32).view(1, 1, *shape)
        neighbours = functional.unfold(functional.pad(numbers, (1, 1, 1, 1), mode="replicate"), 3)[0].T.long()
        of_planes = [neighbours + count * plane for plane in range(_NEIGHBOURHOOD_PLANES)]
        of_means = torch.arange(count)[:, None] + count * (_NEIGHBOURHOOD_PLANES + torch.arange(_LATENT_MEANS))
        self._index = torch.cat([*of_planes, of_means], 1).to(device)
        # `_to_means` (48, 7) is found by taking the means of each unit vector.
        basis = torch.eye(BLOCK_VALUES, dtype=torch.float32).view(BLOCK_VALUES, 3, BLOCK_AT_QUARTER, BLOCK_AT_QUARTER)
        quadrants = functional.avg_pool2d(luma(basis, 1)[:, None], BLOCK_AT_QUARTER // 2).flatten(1)
        self._to_means = torch.cat([quadrants, basis.mean((2, 3))], 1).to(device)

    def __call__(self, recent: Tensor, latent_image: Tensor) -> Tensor:
        """Return the features (blocks, frames, 43).

        Args:
            recent: (frames, 3, rows, columns). The results of `RecentObservations.push`.
            latent_image: (blocks, frames, 48). The latents' image in each block.
        """
        means = (latent_image @ self._to_means).permute(2, 0, 1)  # (7, blocks, frames)
        planes = recent.flatten(2).permute(1, 2, 0)  # (3, blocks, frames)
        residual = planes[:1] - means[:4].mean(0)
        table = torch.cat([planes, residual, means]).flatten(0, 1)
        return table.index_select(0, self._index.flatten()).unflatten(0, self._index.shape).mT


def predict_blocks(features: Tensor, latent_image: Tensor, weights: Tensor, latent_gain: Tensor) -> Tensor:
    """Return the regression's prediction (blocks, frames, 48), for weights (blocks, 43, 48) and gains (blocks,)."""
    return torch.baddbmm(latent_gain[:, None, None] * latent_image, features, weights)


@dataclass(frozen=True)
class RegressionConfig:
    """The switch of `BlockRegression`. When it is off, so is the network that corrects its result."""

    enabled: bool = True


class BlockRegression:
    """Replace the latents' image by the regression's prediction, if the stream is coarse.

    It reads `state.foreground` and `estimate`. It fills in `block_prediction`, and updates `estimate`.
    """

    def __init__(self, texture: Texture, parameters: RegressionParameters, config: RegressionConfig) -> None:
        self._parameters = parameters
        self._config = config
        self._features = BlockFeatures(texture.block_shape, texture.device)
        self._recent = RecentObservations()
        self._coefficients: dict[float, tuple[Tensor, Tensor]] = {}  # only those of the last noise level

    def step(self, state: FrameState) -> FrameState:
        """Predict the blocks of an observed frame."""
        foreground = state.foreground
        if foreground is None or not foreground.grid.is_coarse or not self._config.enabled:
            self._recent.miss()
            return state
        latent_image = images_to_blocks(state.estimate[None])  # The stage before has set the estimate to this image.
        features = self._features(self._recent.push(foreground.blocks)[None], latent_image)
        values = predict_blocks(features, latent_image, *self._coefficients_at(foreground.block_noise))
        estimate = blocks_to_images(values, len(foreground.blocks))[0]
        return state.updated(estimate=estimate, block_prediction=BlockPrediction(features, state.estimate, values))

    def _coefficients_at(self, noise: float) -> tuple[Tensor, Tensor]:
        """Return the weights and the latent gains for a noise level, interpolated between those of training."""
        if noise not in self._coefficients:
            parameters = self._parameters
            # The weights are stored as 8-bit integers, with a scale for each row.
            weights = interpolate_log(parameters.weights * parameters.weight_scales, NOISE_LEVELS, noise)
            self._coefficients = {noise: (weights, interpolate_log(parameters.latent_gain, NOISE_LEVELS, noise))}
        return self._coefficients[noise]
