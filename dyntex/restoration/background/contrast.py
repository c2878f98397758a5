"""The stage that estimates how much the scene's contrast has changed, as it does with the light or the exposure.

A *reference* is a full-size image of the scene: the model's mean frame, or the last still. Its *contrast gain* is the
one factor by which its structure must be multiplied to match the stream, which is the small video being restored.

Other terms:

- A *still* is a full-size snapshot of the scene that the user supplies.
- *Motion* is the variation of a pixel's value about the mean frame, and not a displacement. `MotionPrior` holds its
  variances in training.
- The stream's *running mean* averages about the last second.
- The *garrote* of an energy E against a threshold t is the gain max(0, 1 - t / E).
- A *block* is 16x16 pixels.
- A *factor* is one standard normal variable of the model of that motion, and its *loading* is the image that it
  multiplies.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...texture.grids import luma
from ...texture.resampling import box_blur, downsample
from ..ops import garrote
from ..state import FrameState
from ..stream import luma_of
from .motion_prior import MotionPrior


@dataclass(frozen=True)
class ContrastConfig:
    """The switch and the constants of `ContrastEstimation`. When it is off, every gain is 1."""

    enabled: bool = True
    # Shading that is slower than this radius, in blocks of 16 pixels, is not contrast. With a larger radius, a cloud's
    # shadow changes the gain. With a smaller one, too little structure is left to measure.
    shading_radius: int = 8
    # This is the precision of the prior that the gain is 1. If it is smaller, the gain of a featureless scene wanders.
    # If it is larger, real changes are underestimated.
    prior_precision: float = 30.0
    # The squared change of gain must exceed this many of its variances under the scene's motion. If it is smaller, the
    # background pulses with the waves. If it is larger, a small dimming is ignored.
    significance: float = 8.0
    # The gain stays in this range. Later stages divide by it, and a higher gain would amplify the reference's grain.
    gain_range: tuple[float, float] = (0.1, 4.0)


class ContrastEstimation:
    """Estimate each reference's contrast gain, by one step of iteratively reweighted least squares in each frame.

    It reads `state.averages` and `references`, and fills in `contrast_gains`.
    """

    def __init__(self, config: ContrastConfig) -> None:
        self._config = config
        self._last: list[tuple[Tensor, Tensor]] = []  # each reference's image and its gain

    def step(self, state: FrameState) -> FrameState:
        """Update the gains. That of a new still starts at 1."""
        if state.observation is None:
            return state
        stream = luma_of(state.averages.mean)
        gains = []
        for reference in state.references:
            gain = next((gain for image, gain in self._last if image is reference.image), stream.new_ones(()))
            if self._config.enabled:
                on_grid = luma(reference.bands(state.observation.grid).on_grid, 0)
                gain = self._next_gain(stream, on_grid, gain, state.averages.prior)
            gains.append(gain)
        self._last = [(reference.image, gain) for reference, gain in zip(state.references, gains, strict=True)]
        return state.updated(contrast_gains=tuple(gains))

    def _next_gain(self, stream: Tensor, reference: Tensor, last_gain: Tensor, prior: MotionPrior) -> Tensor:
        """Regress the stream's luma y on the reference's luma x, both at block resolution and without their shading.

        With the weights w = 1 / (motion variance + 1 + local energy of the last residual), which discount what moves or
        has changed,

            gain - 1 = sum(w x (y - x)) / (sum(w x^2) + prior precision).

        The 1 in w, in grey levels squared, bounds the weight of a motionless block. The change gain - 1 is then shrunk
        by the garrote, against the variance that the scene's motion alone gives it.
        """
        config = self._config
        blocks = downsample(torch.stack([stream, reference]), prior.block_shape)
        y, x = blocks - box_blur(blocks, config.shading_radius)
        weighted_x = x / (prior.block_variance + 1 + box_blur((y - last_gain * x).square()))
        coefficients = weighted_x / ((weighted_x * x).sum() + config.prior_precision)
        change = (coefficients * (y - x)).sum()
        # The change is linear in the stream, so each factor of the motion adds its loading times these coefficients.
        on_blocks = coefficients - box_blur(coefficients, config.shading_radius)
        variance = (prior.block_loadings.flatten(1) @ on_blocks.flatten()).square().sum()
        return (1 + change * garrote(change.square(), config.significance * variance)).clamp(*config.gain_range)
