"""Stand-ins for restoration's learned parameters, for a texture model that was made from arrays and not from a clip.

In the texture model, a frame is mean + loadings @ x + a residual. The latents x are standard normal, and follow
x_k = A x_(k-1) + noise. The scene's statistics are worked out from that alone. There is no regression, no corrector
network and no sampled detail. Variances are in grey levels squared.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..texture.resampling import downsample
from ..texture.texture import Texture
from .background.motion_prior import averaged_residual_variance
from .config import PipelineConfig
from .latent.kalman import DAMPING
from .ops import high_pass
from .parameters import (
    FORECAST_LAGS,
    NOISE_LEVELS,
    LearnedParameters,
    RegressionParameters,
    SceneStatistics,
)
from .preprocess.noise_level import haar_differences
from .stream import StreamFormat, StreamGrid

# The estimate's error is taken to be grey, plus this share of independent error in each colour.
_COLOUR_SHARE = 0.1
# The latents are taken to miss this share of each observation's variance, besides the model's own residual. At 0, the
# filters overfit real footage, which no model explains in full. With a larger share they lag footage that the model
# fits.
_MISSED_SHARE = 1 / 8


def untrained_config(config: PipelineConfig) -> PipelineConfig:
    """Switch off the learned upsampling. Back-projection then has all of the stream left to add, so it must not lag."""
    return replace(
        config,
        regression=replace(config.regression, enabled=False),
        back_projection=replace(config.back_projection, inertia=0.0),
    )


def untrained_parameters(texture: Texture) -> LearnedParameters:
    """Return parameters that rest on the texture model alone. They serve only with `untrained_config`."""
    rows, columns = texture.block_shape
    at_4x = texture.quarter_luma_loadings
    at_8x, at_16x = downsample(at_4x, (2 * rows, 2 * columns)), downsample(at_4x, texture.block_shape)
    A = texture.A.float().to(texture.device)
    blocks = StreamGrid(StreamFormat(texture.block_shape, colour=False), texture)
    edges = high_pass(at_16x)
    statistics = SceneStatistics(
        residual_variance=(
            averaged_residual_variance(texture, blocks) + _MISSED_SHARE * at_16x.square().sum(0)
        ).flatten(),
        haar_variance_16x=_haar_variance(at_16x, A).flatten(1),
        haar_variance_8x=_haar_variance(at_8x, A),
        haar_variance_4x=_haar_variance(at_4x, A),
        flicker_variance=2 * (edges.square().sum(0) - _covariance(edges, A)).mean()[None],
        error_colour_covariance=1 + _COLOUR_SHARE * torch.eye(3, dtype=A.dtype, device=A.device),
    )
    regression = RegressionParameters(
        weights=A.new_empty(0),
        weight_scales=A.new_empty(0),
        latent_gain=A.new_empty(0),
        fine_gain=A.new_ones(len(NOISE_LEVELS)),
        # A gap fades from the last frame to the latents' prediction, as fast as the latent filter forgets.
        forecast_weights=A.new_tensor([[DAMPING**lag, 1 - DAMPING**lag] for lag in FORECAST_LAGS]),
    )
    return LearnedParameters(statistics, regression, corrector={}, detail=None)


def _covariance(loadings: Tensor, correlation: Tensor) -> Tensor:
    """Return a map of w' correlation w, for the loadings w (factors,) of each place."""
    return (loadings * torch.tensordot(correlation, loadings, 1)).sum(0)


def _haar_variance(loadings: Tensor, A: Tensor) -> Tensor:
    """Return the variances (3, rows - 1, columns - 1) of the diagonal Haar coefficients and their differences in time.

    If c_j is a coefficient's covariance with itself j frames later, they are c_0, c_0 - c_1 and c_0 - (4 c_1 - c_2) /
    3. The differences are scaled as in the noise estimator, so that white noise keeps its variance.
    """
    haar = haar_differences(loadings, order=0)
    c0, c1, c2 = haar.square().sum(0), _covariance(haar, A), _covariance(haar, A @ A)
    return torch.stack([c0, c0 - c1, c0 - (4 * c1 - c2) / 3]).clamp_min(0)
