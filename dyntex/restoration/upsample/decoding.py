"""The stage that makes the first estimate of the foreground, from the texture model's latents alone.

The *foreground* is the frame less the background. The *stream* is the small video that is being restored. Maps are
(rows, columns) at quarter resolution.

Other terms:

- In the *texture model*, a frame is mean frame + loadings @ x + a residual. The *latents* x have one value for each
  factor, and are standard normal. The *latents' image* is loadings @ x.
- A stream is *coarse* if one of its samples spans more than 5 of the model's pixels, and *fine* otherwise.
- The *confidence* is a map from 0 to 1 of how far the scene at each place is the one that the model was trained on.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...texture.grids import luma
from ...texture.resampling import resize_bilinear
from ...texture.texture import Texture
from ..ops import LocalRegression, high_pass, ramp, shape_of, wide_mean
from ..parameters import NOISE_LEVELS, interpolate_log
from ..state import Foreground, FrameState
from ..stream import luma_of


@dataclass(frozen=True)
class DecodingConfig:
    """The constant of `LatentDecoding`."""

    # The latents' image has full confidence where the slope of a fine stream's high-pass, regressed on the image's,
    # reaches this. The Kalman filter has already shrunk the image towards 0, so a higher threshold discards useful
    # structure. A lower one keeps structure that the stream contradicts.
    confident_slope: float = 0.25


class LatentDecoding:
    """Set the estimate to loadings @ x, and say where the model is to be trusted.

    It reads `state.latents`, `foreground` and `background`, and fills in `estimate`, `confidence` and `fine_weight`.

    Args:
        texture: The texture model.
        fine_gain: For each noise level of training, the weight of the latents' detail finer than quarter resolution.
        config: The constant.
    """

    def __init__(self, texture: Texture, fine_gain: Tensor, config: DecodingConfig) -> None:
        self._texture = texture
        self._fine_gain = fine_gain
        self._config = config

    def step(self, state: FrameState) -> FrameState:
        """Decode the latents of an observed frame. A stream that shows the foreground exactly is taken as it is.

        Such a stream is noiseless RGB, and finer than quarter resolution. `fine_weight` is a map that weighs the part
        of the latents' image which is finer than quarter resolution. It is None if the stream has such detail itself.
        """
        foreground = state.foreground
        if foreground is None:
            return state
        confidence = state.background.model_confidence
        if foreground.is_exact:
            return state.updated(estimate=foreground.planes, confidence=confidence)
        estimate = self._texture.quarter_image(state.latents)
        if not foreground.grid.is_coarse:
            confidence = confidence * self._agreement(estimate, foreground)
        fine_weight = None
        if not foreground.grid.has_finer_octaves:
            fine_weight = confidence * interpolate_log(self._fine_gain, NOISE_LEVELS, foreground.block_noise)
        return state.updated(estimate=estimate, confidence=confidence, fine_weight=fine_weight)

    def _agreement(self, estimate: Tensor, foreground: Foreground) -> Tensor:
        """Return a map from 0 to 1 of how far the stream's high-pass confirms the estimate's, in wide windows.

        The latents were estimated from means of 16x16 pixels alone, so the high-pass is an independent test of them.
        The high-pass is an image less its 3x3 mean, and a wide window is 12x12 samples.
        """
        predicted = foreground.grid.from_quarter(luma(estimate, 0))
        y, x = high_pass(torch.stack([luma_of(foreground.planes), predicted]))
        slope = LocalRegression(*wide_mean(LocalRegression.products(y, x))).slope()
        return resize_bilinear(ramp(slope, 0, self._config.confident_slope), shape_of(estimate))
