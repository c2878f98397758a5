"""Separating what has changed in a *still* from the motion that it has frozen.

A still is a full-size snapshot of the scene as it is today. It shows what has changed since training, which should be
kept, but also one instant of the waves or leaves, which should not. So its detail is kept only where it differs from
the mean frame's by more than the scene's motion did in training.

Here *detail* is the luma that is finer than a block of 16x16 pixels. Maps are (rows, columns) at quarter resolution,
and energies and variances are in grey levels squared.

Other terms:

- In the *texture model*, a frame is mean frame + loadings @ x + a residual. The *latents* x have one value for each
  factor, and are standard normal. The *latents' image* is loadings @ x.
- *Sampled detail* is random fine texture, copied from training, that is added to the estimate to make it look real.
- The *garrote* of an energy E against a threshold t is the gain max(0, 1 - t / E).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...texture.grids import luma
from ...texture.resampling import box_blur, downsample
from ...texture.texture import Texture
from ..ops import garrote
from ..pyramid import Pyramid
from ..stream import StreamFormat, StreamGrid

# A difference from the mean frame of up to this many variances of the moving detail is taken for frozen motion. If it
# is smaller, frozen ripples stay on the water. If it is larger, a new object beside the water stays blurred.
_FROZEN_VARIANCES = 2.0
# This many residual variances are taken for frozen motion instead, once the scene has changed throughout. The mean
# frame is then no better a guess than frozen motion, so a larger value only blurs.
_FROZEN_VARIANCES_IF_CHANGED = 0.5
# Any camera has grain of about this variance. It is no sign of change, and does no harm if it stays frozen. If it is
# smaller, static parts of the still are rejected. If it is larger, faint ripples freeze.
_GRAIN_VARIANCE = 4.0
# Once this share of the frame has changed, training says little about the rest either. If it is smaller, one parked
# lorry discredits the model. If it is larger, a change of season leaves patches of the old scene.
_ALL_CHANGED_SHARE = 0.3


def unchanged_share(energy: Tensor, threshold: Tensor) -> Tensor:
    """Return a scalar that is 1 if a map of `energy` is under `threshold` everywhere, and 0 if much of it is above."""
    return (1 - garrote(energy, threshold).mean() / _ALL_CHANGED_SHARE).clamp_min(0)


class StillAnalysis(NamedTuple):
    """How a still relates to the scene in training.

    Attributes:
        unchanged: A scalar from 1, if the still shows the scene of training, to 0, if it has changed throughout.
        persistence: A map from 0 to 1 of the share of the still's detail that is taken to stay.
        relative_energy: A map of the energy of the still's detail, over the model's residual variance. Under 1, the
            place is smoother today than it was in training.
    """

    unchanged: Tensor
    persistence: Tensor
    relative_energy: Tensor

    def detail_gain(self, shown: Tensor) -> Tensor:
        """Return the amplitude, up to 1, of the sampled detail that replaces the share of the still's not `shown`."""
        return ((1 - shown) * self.relative_energy).clamp_max(1).sqrt()


def analyse_still(
    still: Tensor, mean: Tensor, texture: Texture, pyramid: Pyramid, residual_variance: Tensor
) -> StillAnalysis:
    """Compare a still with the mean frame.

    The persistence is 1 - (frozen / changed)^2, within 0 and 1. Here `changed` is the local energy of the detail of
    still - mean, and `frozen` is as much of that as frozen motion can explain, less the grain. Less is put down to
    frozen motion as more of the scene has changed.

    Args:
        still: RGB (3, height, width).
        mean: The mean frame in the same form, registered with the still.
        texture: The texture model.
        pyramid: The pyramid of its frames.
        residual_variance: A map of the variance of the moving detail that the model's latents do not explain.
    """
    blocks = StreamGrid(StreamFormat(texture.block_shape, colour=False), texture)
    loadings = texture.quarter_luma_loadings
    # The moving detail is the residual, plus the part of the latents' image that is finer than a block.
    moving_variance = residual_variance + (loadings - blocks.to_quarter(blocks.from_quarter(loadings))).square().sum(0)

    *octaves, coarsest = pyramid.split(luma(torch.stack([still, still - mean]), 1), last=Pyramid.COARSEST)
    details = pyramid.merge([*octaves, torch.zeros_like(coarsest)])
    energies = downsample(details.square(), texture.quarter_shape)
    maps = torch.cat([energies, torch.stack([residual_variance, moving_variance])])
    own, changed, residual, moving = box_blur(box_blur(maps, 2), 2) + 1e-3

    unchanged = unchanged_share(changed, _FROZEN_VARIANCES * moving + _GRAIN_VARIANCE)
    # The grain was added above, as no sign of change. It is subtracted here, as detail that may as well stay.
    frozen = (_FROZEN_VARIANCES_IF_CHANGED * residual).lerp(_FROZEN_VARIANCES * moving, unchanged) - _GRAIN_VARIANCE
    return StillAnalysis(unchanged, 1 - (frozen / changed).clamp(0, 1).square(), own / residual)
