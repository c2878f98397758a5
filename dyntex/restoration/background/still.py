"""A snapshot of the scene as it is now."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...texture import resampling
from ...texture.grids import luma
from ...texture.resampling import box_blur
from ...texture.texture import Texture
from ..pyramid import Pyramid
from ..stream import Grid, StreamFormat
from .change import unchanged_share
from .reference import Reference

_UNUSUAL = 2.0  # times the moving variance, up to which a difference from the mean frame is taken for frozen motion
_ON_ANOTHER_DAY = 0.5  # the same where the scene has changed throughout, and the mean frame is no better a guess
_GRAIN = 4.0  # a variance in grey levels that any camera has, and that may as well stay frozen
_COMPARED_ACROSS = 32  # samples: so coarse that a nudge does no harm
_RELATED = 0.4  # a correlation; unrelated pictures stay under 0.25 at that size
_OTHER_THING = 40.0  # grey levels by which the stream differs where the still's colour belonged to something that left


class MovingDetail(NamedTuple):
    """Variances in training, on the cells, of the luma that is finer than a block."""

    unexplained: Tensor  # by the factors
    whole: Tensor

    @classmethod
    def of(cls, texture: Texture, unexplained: Tensor) -> "MovingDetail":
        blocks = _blocks(texture)
        loadings = texture.quarter_luma_loadings
        return cls(
            unexplained, unexplained + (loadings - blocks.to_quarter(blocks.from_cells(loadings))).square().sum(0)
        )


def _blocks(texture: Texture) -> Grid:
    return Grid(StreamFormat(texture.block_shape, colour=False), texture)


class Still(Reference):
    """It holds the texture's detail, frozen. So it counts where it differs from the mean frame by more than that."""

    def __init__(self, picture: Tensor, mean: Tensor, pyramid: Pyramid, moving: MovingDetail) -> None:
        super().__init__(picture, pyramid)
        *octaves, blocks = pyramid.split(luma(torch.stack([picture, picture - mean]), 1), last=len(pyramid.shapes) - 1)
        detail = pyramid.merge([*octaves, torch.zeros_like(blocks)])
        energies = resampling.downsample(detail.square(), pyramid.shapes[Pyramid.CELLS])
        own, changed, unexplained, whole = box_blur(box_blur(torch.cat([energies, torch.stack(moving)]), 2), 2) + 1e-3
        self.unchanged = unchanged_share(changed, _UNUSUAL * whole + _GRAIN)
        allowed = (_ON_ANOTHER_DAY * unexplained).lerp(_UNUSUAL * whole, self.unchanged)
        self.lasting = 1 - ((allowed - _GRAIN) / changed).clamp(0, 1).square()  # the share of its detail that stays
        self._room = own / unexplained  # at most this much of the texture's usual detail is there today

    def detail_gain(self, shown: Tensor) -> Tensor:
        """Sampled detail makes up for the share of the still's detail that is not shown, and no more."""
        return self.gain * ((1 - shown) * self._room).clamp_max(1).sqrt()


def resembles(picture: Tensor, seen: Tensor, variance: Tensor) -> bool:
    """Whether luma on any two grids shows the same scene. Places count less as their `variance` is high."""
    coarser = max(1, max(seen.shape) / _COMPARED_ACROSS)
    shape = max(1, round(seen.shape[0] / coarser)), max(1, round(seen.shape[1] / coarser))
    ours, theirs, variance = (resampling.downsample(p, shape) for p in (picture, seen, variance))
    both = torch.stack([ours, theirs])
    rows = ((both - box_blur(both, 2)) / (variance + variance.mean() + 1).sqrt()).flatten(1)
    products = rows @ rows.T
    return bool(products[0, 1] > _RELATED * ((products[0, 0] + 1e-3) * (products[1, 1] + 1e-3)).sqrt())


def filled_in(chroma: Tensor, difference: Tensor) -> Tensor:
    """A still's colour. Where the stream's luma has a `difference` from the still's, it is taken from around."""
    weights = (1 + (difference / _OTHER_THING).square()) ** -2
    sums = box_blur(box_blur(torch.cat([chroma * weights, weights[None]]), 2), 2)
    return (sums[:3] / sums[3]).lerp(chroma, weights)
