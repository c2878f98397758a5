"""A snapshot of the scene as it is now."""

import torch
from torch import Tensor

from ...texture import resampling
from ...texture.camera import BLOCK, luma, stream_shape
from ...texture.resampling import smooth
from ...texture.texture import Texture
from ..stream import Grid, StreamFormat
from .reference import Reference

_GRAIN = 4.0  # a variance in grey levels that any camera has, and that may as well stay frozen
_COMPARED_ACROSS = 32  # samples: so coarse that a nudge does no harm
_RELATED = 0.4  # a correlation; unrelated pictures stay under 0.25 at that size
_OTHER_THING = 20.0  # grey levels by which the stream differs where the still's colour belonged to something that left


class Still(Reference):
    def __init__(self, picture: Tensor, texture: Texture, moving_variance: Tensor) -> None:
        """`moving_variance` is that of the texture's own detail, on the cells. The still holds that much, frozen."""
        super().__init__(picture, texture)
        blocks = Grid(StreamFormat(stream_shape(texture.shape, BLOCK), colour=False), texture)
        detail = luma(self.fine, 0).square()[None]
        energy = resampling.shrink(detail, texture.cell_shape)[0] + luma(self.bands(blocks).middle, 0).square()
        energy, moving = smooth(smooth(torch.stack([energy, moving_variance]), 2), 2) + 1e-3
        self.lasting = (1 - (moving - _GRAIN) / energy).clamp(0, 1)  # a Wiener gain: the share of detail that stays
        self.liveliness = energy / moving  # at most this much of the texture's usual detail is there today

    def resembles(self, seen: Tensor, variance: Tensor) -> bool:
        """Whether luma on any grid shows the same scene. Places count less as their `variance` is high."""
        coarser = max(1, max(seen.shape) / _COMPARED_ACROSS)
        shape = max(1, round(seen.shape[0] / coarser)), max(1, round(seen.shape[1] / coarser))
        ours, theirs, variance = (resampling.shrink(p[None], shape)[0] for p in (luma(self.cells, 0), seen, variance))
        both = torch.stack([ours, theirs])
        rows = ((both - smooth(both, 2)) / (variance + variance.mean() + 1).sqrt()).flatten(1)
        products = rows @ rows.T
        return bool(products[0, 1] > _RELATED * ((products[0, 0] + 1e-3) * (products[1, 1] + 1e-3)).sqrt())

    def colour(self, grid: Grid, difference: Tensor) -> Tensor:
        """RGB less luma, on the grid. Where the stream's luma has a `difference`, it is filled in from around."""
        coarse = self.bands(grid).coarse
        chroma = coarse - luma(coarse, 0)
        weights = (1 + (difference / _OTHER_THING).square()) ** -2
        sums = smooth(smooth(torch.cat([chroma * weights, weights[None]]), 2), 2)
        return (sums[:3] / sums[3]).lerp(chroma, weights)
