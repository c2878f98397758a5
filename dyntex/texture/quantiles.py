"""The natural rendering: a fixed map from the model's Gaussian luma to colours that each pixel really showed.

Foam and flames are not Gaussian, so an affine frame has colours that the scene never had. This is a Gaussian copula,
pixel by pixel. The affine luma, in standard deviations, picks a rank among the pixel's training colours, which are
sorted by luma. The map has no memory and no noise, so equal laws of latents give equal laws of frames.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

KNOTS = 11
KNOTS_PER_DEVIATION = 2.0


@dataclass(frozen=True)
class QuantileTable:
    colours: Tensor  # uint8 (knots, 3, height, width): each pixel's colour at evenly spaced standard scores
    fine_gain: float  # for the loadings below a cell, which a steep curve would make too strong
    detail_gain: float  # for sampled detail, so that with it the frames have the clip's own strength

    def to(self, device: torch.device) -> "QuantileTable":
        return replace(self, colours=self.colours.to(device))
