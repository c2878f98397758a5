"""How much the scene moved in training, at the stream's resolution. The background's tests take it as their null model.

In the texture model, a frame is the mean frame + loadings @ x + a residual, where the latents x are standard normal. So
any linear function w of a frame varies by |loadings' w|^2 through the latents alone. A difference between the stream
and the mean frame that is no larger than this may be mere motion, and a much larger one is a change of the scene.

Variances are of luma, in grey levels squared. The *grid* is the stream's resolution, but no finer than a quarter of the
model's. The *stream* is the small video that is being restored. A *block* is 16x16 pixels. A *sample* is one pixel of
the grid, and the *high-pass* is an image less its 3x3 mean.
"""

import torch
from torch import Tensor

from ...texture import resampling
from ...texture.grids import luma
from ...texture.resampling import box_blur, downsample
from ...texture.texture import Texture
from ..ops import high_pass
from ..stream import StreamGrid

# This share of the mean high-pass variance is allowed everywhere, since a part that was still may start to move. If it
# is smaller, a breeze blurs the foliage. If it is larger, changes beside lively water go unnoticed.
_VARIANCE_FLOOR_SHARE = 0.1
# Blocks are weighted by 1 / (their variance + this). If it is smaller, a few still blocks decide every mean. If it is
# larger, the waves count as much as the shore.
_WEIGHT_FLOOR = 4.0
# This is the standard deviation of the window of `regional_mean`, as a share of the frame. A narrower window averages
# too little motion away, and a wider one cannot follow a cloud's shadow.
_REGION_WIDTH = 0.12
# The residual is taken to be correlated over this many pixels. See `averaged_residual_variance`.
_RESIDUAL_CORRELATION_PIXELS = 2


def averaged_residual_variance(texture: Texture, grid: StreamGrid) -> Tensor:
    """Return a map of the variance that the model's residual keeps when it is averaged over each sample of the grid.

    A natural image's spectrum falls with frequency, so the variance of a mean falls about as 1 / side, and not as
    1 / side^2 like that of white noise. Here the side is `grid.scale`, the number of pixels across one sample.
    """
    return downsample(luma(texture.noise_variance), grid.shape) * _RESIDUAL_CORRELATION_PIXELS / grid.scale


class MotionPrior:
    """The variances of the scene's motion in training, on one grid.

    Attributes:
        loadings: (factors, rows, columns). The luma loadings on the grid.
        variance: A map (rows, columns) of each sample's variance.
        high_pass_variance: A map of the variance of the luma less its 3x3 mean.
        local_high_pass_variance: The same, averaged over 3x3 samples.
        chroma_variance: A map of the local variance of RGB less luma, averaged over the colours.
        block_shape: The (rows, columns) at which changes of lighting are estimated: those of the blocks, or the grid's
            if that is coarser.
        block_loadings: The loadings at that shape.
        block_variance: `variance` at that shape.
        global_mean_variance: The variance of `global_mean`, through the latents.
        regional_mean_variance: A map of the variance of `regional_mean`, through the latents.
    """

    def __init__(self, texture: Texture, grid: StreamGrid) -> None:
        self.loadings = grid.from_quarter(texture.quarter_luma_loadings)
        of_high_pass, of_chroma = self.loadings.new_zeros(2, *grid.shape)
        for rgb in map(grid.from_quarter, texture.loadings.quarter_chunks()):  # (some factors, 3, rows, columns)
            grey = luma(rgb, 1)
            of_chroma += (rgb - grey[:, None]).square().sum(0).mean(0)
            of_high_pass += high_pass(grey).square().sum(0)
        self.chroma_variance = box_blur(of_chroma)
        residual = averaged_residual_variance(texture, grid)
        self.variance = torch.linalg.vector_norm(self.loadings, dim=0).square() + residual
        of_high_pass += residual
        self.high_pass_variance = of_high_pass + _VARIANCE_FLOOR_SHARE * of_high_pass.mean()
        self.local_high_pass_variance = box_blur(self.high_pass_variance)

        self.block_shape = min(grid.shape[0], texture.block_shape[0]), min(grid.shape[1], texture.block_shape[1])
        self.block_loadings = downsample(self.loadings, self.block_shape)
        self.block_variance = downsample(self.variance, self.block_shape)
        self._weights = 1 / (self.block_variance + _WEIGHT_FLOOR)
        self._window = resampling.gaussian(self.block_shape, _REGION_WIDTH, texture.device)
        self._window_weights = self._window(self._weights)
        self.global_mean_variance = self.global_mean(self.block_loadings).square().sum(0)
        self.regional_mean_variance = self.regional_mean(self.block_loadings).square().sum(0)

    def global_mean(self, images: Tensor) -> Tensor:
        """Return the mean (..., 1, 1) of images (..., rows, columns), with the most weight where least moves."""
        blocks = downsample(images, self.block_shape)
        return (blocks * self._weights).sum((-2, -1), keepdim=True) / self._weights.sum()

    def regional_mean(self, blocks: Tensor) -> Tensor:
        """Return the same weighted mean in a wide Gaussian window around each sample of images of `block_shape`."""
        return self._window(blocks * self._weights) / self._window_weights
