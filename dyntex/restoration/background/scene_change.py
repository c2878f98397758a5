"""The stage that estimates the background at the stream's resolution, including what has changed since training.

It starts from the model's mean frame, and adds the part of the difference to the stream's running mean that the scene's
motion cannot explain. Each test is a non-negative garrote, which multiplies a difference d by max(0, 1 - threshold /
d^2). So footage like the training clip's is left wholly to the learned stages, and a far larger difference goes wholly
into the background.

Images are (channels, rows, columns) in grey levels on the *grid*, which is the stream's resolution, but no finer than a
quarter of the model's. *Chroma* is RGB less luma. A *still* is a full-size snapshot that the user supplies.

Other terms:

- The *stream* is the small video that is being restored.
- A *reference* is the model's mean frame, or the last still. The mean frame comes first in every list of them.
- A reference's *contrast gain* is the one factor by which its structure must be multiplied to match the stream's.
- The *fit* is the share of the stream's structure that a reference explains, from 0 to 1.
- *Motion* is the variation of a pixel's value about the mean frame, and not a displacement. `MotionPrior` holds its
  variances in training.
- The stream's *running mean* averages about the last second.
- A *block* is 16x16 pixels.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...texture.grids import luma
from ...texture.resampling import box_blur, downsample, resize_bilinear
from ..ops import MIN_VARIANCE, garrote, ramp, shape_of
from ..state import FrameState
from ..stream import luma_of
from .motion_prior import MotionPrior
from .still import unchanged_share


@dataclass(frozen=True)
class SceneChangeConfig:
    """The switch and the constants of `SceneChange`. When it is off, the background is the expected image."""

    enabled: bool = True
    # A change of a global or regional mean, or of colour, must exceed this many of its variances, as must any change
    # those of the noise. If it is smaller, the background absorbs motion. If it is larger, it lags a change of light.
    significance: float = 4.0
    # This is the same for the motion at one place, whose distribution has heavier tails.
    local_significance: float = 8.0
    # The expected image fades from grey to colour as the fit goes over this range. A colour stream then corrects it,
    # and a grey one cannot. If the range is lower, another scene is painted in this one's colours. If it is higher, a
    # partly changed scene turns grey.
    colour_ramp: tuple[float, float] = (0.4, 0.7)
    # Where the stream's luma differs from the still's by this many grey levels, the still's colour belonged to an
    # object that has left. If it is smaller, shadows smear the colours. If it is larger, a car leaves a coloured stain.
    departed_levels: float = 40.0


def relit(reference: Tensor, stream: Tensor, contrast_gain: Tensor) -> Tensor:
    """Return an RGB reference with its luma's contrast, and its chroma, scaled to those of the stream's luma.

    The mean luma is left as it is. The chroma's gain is the median of the brightness ratio, the contrast gain and 1.
    So it follows a change of exposure, which scales brightness and contrast alike, and not a change of either alone.
    """
    grey = luma(reference, 0)
    brightness = grey.mean()
    gains = torch.stack([stream.mean() / (brightness + 1e-3), contrast_gain, torch.ones_like(brightness)])
    return gains.sort().values[1] * (reference - grey) + (contrast_gain * (grey - brightness) + brightness)


class SceneChange:
    """Estimate the background on the grid, as expected + significant part of (running mean - expected).

    The expected image is the relit mean frame, in the still's colours where they differ. The stage reads
    `state.averages`, `references` and `contrast_gains`, and the last frame's fit. It fills in `coarse_background`.
    """

    def __init__(self, config: SceneChangeConfig) -> None:
        self._config = config

    def step(self, state: FrameState) -> FrameState:
        """Estimate the background of an observed frame."""
        if state.observation is None:
            return state
        grid, averages = state.observation.grid, state.averages
        stream = luma_of(averages.mean)
        # The references are the mean frame, and then at most one still. `stream` is the running mean's luma.
        expected, *stills = (
            relit(reference.bands(grid).on_grid, stream, gain)
            for reference, gain in zip(state.references, state.contrast_gains, strict=True)
        )
        if (analysis := state.references[-1].still) is not None:
            expected = expected + self._colour_change(expected, stills[0], stream, analysis.unchanged, averages.prior)
        last_fit = stream.new_ones(()) if state.previous is None else state.previous.background.fit
        expected = luma(expected, 0).expand_as(expected).lerp(expected, ramp(last_fit, *self._config.colour_ramp))
        if not self._config.enabled:
            return state.updated(coarse_background=expected)
        difference = averages.mean - grid.format.channels_of(expected)
        noise_variance = averages.mean_noise_share * state.observation.noise_at(grid.shape) ** 2
        change = self._significant_part(difference, noise_variance, averages.prior)
        return state.updated(coarse_background=expected + change)

    def _colour_change(
        self, mean_frame: Tensor, still: Tensor, stream: Tensor, still_unchanged: Tensor, prior: MotionPrior
    ) -> Tensor:
        """Return the significant part of the still's chroma less the mean frame's.

        Where the stream's luma disagrees with the still's, the still's chroma is first filled in from the surroundings,
        by normalised convolution. `still_unchanged` falls from 1 to 0 as more of the still differs from training, and
        scales the threshold.
        """
        still_luma = luma(still, 0)
        chroma, disagreement = still - still_luma, stream - still_luma
        disagreement = disagreement - prior.global_mean(disagreement)
        weights = (1 + (disagreement / self._config.departed_levels).square()) ** -2
        sums = box_blur(box_blur(torch.cat([chroma * weights, weights[None]]), 2), 2)
        chroma = (sums[:3] / sums[3]).lerp(chroma, weights)

        change = chroma - (mean_frame - luma(mean_frame, 0))
        threshold = self._config.significance * still_unchanged * prior.chroma_variance
        return change * garrote(box_blur(change.square().mean(0)), threshold)

    def _significant_part(self, difference: Tensor, noise_variance: Tensor, prior: MotionPrior) -> Tensor:
        """Return the part of an image of differences that neither the scene's motion nor the noise explains.

        The global mean is tested first, then the regional means of what is left, and then each place. So a change of
        light is found even where every single place could be that bright by chance.
        """
        config = self._config
        blocks = downsample(difference, prior.block_shape)
        light = torch.zeros_like(blocks)
        for mean, variance in (
            (prior.global_mean, prior.global_mean_variance),
            (prior.regional_mean, prior.regional_mean_variance),
        ):
            part = mean(blocks - light)
            light += part * garrote(part.square().mean(0), config.significance * (variance + MIN_VARIANCE))

        local = difference - resize_bilinear(light, shape_of(difference))
        energy = box_blur(local.square().mean(0))
        noise_threshold = config.significance * noise_variance
        # The more of the frame has changed, the less does the motion in training excuse a difference elsewhere.
        unchanged = unchanged_share(energy, config.local_significance * prior.variance + noise_threshold)
        threshold = config.local_significance * unchanged * prior.variance + noise_threshold
        return difference - local * (1 - garrote(energy, threshold))
