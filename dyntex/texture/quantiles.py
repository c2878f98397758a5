"""The quantile table, which maps the model's Gaussian luma to colours that each pixel really showed.

Foam and flames are not Gaussian, so the affine frame mean + W x has colours that the scene never had. The "natural"
rendering therefore uses a Gaussian copula, pixel by pixel. A pixel's affine luma is turned into a standard score z, and
the pixel gets the training colour whose luma has the quantile Phi(z). The table holds those colours at evenly spaced
scores, its knots, and is interpolated linearly between them.

The map has no memory and no noise, so latents with equal distributions give videos with equal distributions.
`quantile_fit.py` makes the table, and `render.py` applies it.

The texture model is frame = mean + W x + noise. W holds the *loadings*, one frame for each factor, and x holds the
factors' values, the *latents*. Phi is the standard normal distribution function. *Detail* is fine luma that the factors
lack, which is sampled from the training clip's residuals and added before the look-up.

A *rendering* is a way to turn latents into frames. *Quarter resolution* has one sample for each 4x4 pixels. A
*position* is a fractional index into the knots, MIDDLE_KNOT + KNOTS_PER_DEVIATION z.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

# The knots span scores from -2.5 to 2.5, which is as far as 100 sampled frames reach. More knots would make the file
# larger, and fewer would blur a sharp rise such as that from water to foam. Model files depend on both numbers.
KNOTS = 11
KNOTS_PER_DEVIATION = 2.0
MIDDLE_KNOT = KNOTS // 2  # the position of the score 0


@dataclass(frozen=True)
class QuantileTable:
    """Each pixel's colours at the knots, and two gains that keep fine detail at the training clip's strength.

    Attributes:
        colours: uint8 RGB of shape (knots, 3, height, width).
        fine_gain: The factor for the part of the loadings that is finer than quarter resolution. A steep table
            amplifies small differences, so at full strength that part would look too rough.
        detail_gain: The factor for the sampled detail that `synthesize` adds before the look-up.
    """

    colours: Tensor
    fine_gain: float
    detail_gain: float

    def to(self, device: torch.device) -> "QuantileTable":
        """Return the table on `device`."""
        return replace(self, colours=self.colours.to(device))


def knots_per_level(variance: Tensor) -> Tensor:
    """Return how many knots one grey level of luma moves a pixel whose luma has this variance."""
    return KNOTS_PER_DEVIATION * variance.rsqrt()


def look_up(table: Tensor, positions: Tensor, dim: int = -1) -> Tensor:
    """Interpolate `table` linearly along its dimension of knots, `dim`, at fractional `positions`.

    For example, a table (pixels, knots) and positions (pixels, frames) give (pixels, frames). The two must agree in all
    other dimensions. Positions beyond the table get its end values. To save a copy, `positions` is overwritten.
    """
    below = positions.clamp_(0, KNOTS - 1).clamp_max(KNOTS - 2).long()
    above = table.narrow(dim, 1, KNOTS - 1).gather(dim, below)
    return table.gather(dim, below).lerp_(above, positions.sub_(below))


class TablePositions(NamedTuple):
    """The affine map from latents x and luma detail d to positions in the table: loadings x + scale d + MIDDLE_KNOT."""

    loadings: Tensor  # (pixels, factors), in knots
    scale: Tensor  # (pixels, 1), in knots per grey level

    @classmethod
    def of(cls, luma_loadings: Tensor, noise_variance: Tensor) -> "TablePositions":
        """Standardise luma loadings (pixels, factors) in place, by each pixel's variance |loadings|^2 + noise variance.

        The noise variance is included so that the factors get only their share of the table's range. Sampled detail
        takes the rest.
        """
        variance = torch.linalg.vector_norm(luma_loadings, dim=1, keepdim=True).square() + noise_variance.reshape(-1, 1)
        scale = knots_per_level(variance)
        return cls(luma_loadings.mul_(scale), scale)

    def at(self, latents: Tensor) -> Tensor:
        """Return the positions (pixels, frames) for latents (frames, factors), without detail."""
        return (self.loadings @ latents.T).add_(MIDDLE_KNOT)
