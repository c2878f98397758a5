"""The picture of the latents."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from ..._support.names import BLOCK
from ...texture.grids import luma
from ...texture.quantiles import KNOTS, KNOTS_PER_DEVIATION
from ...texture.resampling import downsample, resize_bilinear
from ...texture.tiles import TileTable, from_blocks, to_blocks
from ..learned import Known
from ..pyramid import Picture, Pyramid

_NEGLIGIBLE = 0.004  # of the energy that the factors leave unexplained in training, which is less than in use


class Factors:
    def __init__(self, known: Known, pyramid: Pyramid, fine_gain: float) -> None:
        """`fine_gain` is the most that the loadings below a cell will be scaled by."""
        self._texture = known.texture
        self._quantiles = known.texture.quantiles
        self._tint = known.learned.statistics.tint
        self._pyramid = pyramid
        self._fine_gain = fine_gain

    @cached_property
    def _fine(self) -> TileTable:
        """The loadings below a cell, block by block, without the weakest: reading them is much of a frame's time."""
        texture = self._texture
        rows, columns = texture.block_shape
        padding = 0, BLOCK * columns - texture.shape[1], 0, BLOCK * rows - texture.shape[0]
        tiles = [
            to_blocks(functional.pad(run, padding).half()).flatten(1, 2).flatten(2) for run in texture.loadings.fine()
        ]
        energies = (
            torch.cat([torch.linalg.vector_norm(run, dim=2, dtype=torch.float32) for run in tiles]).square().cpu()
        )
        ordered = energies.flatten().sort().values
        allowed = _NEGLIGIBLE * float(luma(texture.noise_variance).sum()) / max(self._fine_gain, 1e-3) ** 2
        dropped = min(int(torch.searchsorted(ordered.cumsum(0), allowed)), len(ordered) - 1)
        return TileTable(torch.cat(tiles), energies >= ordered[dropped])

    def with_fine(self, picture: Picture, x: Tensor, weight: Tensor) -> Picture:
        """Add the latents' detail below a cell, times a map."""
        height, width = shape = self._texture.shape
        fine = from_blocks(self._fine(x).view(*self._texture.block_shape, BLOCK, BLOCK))[:height, :width]
        finest, middle = self._pyramid.split(fine * resize_bilinear(weight, shape), last=1)
        return Picture(picture.finest + finest, picture.middle.addcmul(self._tint, middle), picture.cells)

    @cached_property
    def _table(self) -> tuple[Tensor, Tensor]:
        """The quantiles on the cells, less the mean frame, and the knots that each cell moves for a grey level."""
        assert self._quantiles is not None
        colours = torch.stack(
            [downsample(knot.float(), self._texture.quarter_shape) for knot in self._quantiles.colours]
        )
        colours -= self._texture.quarter_mean
        explained = torch.linalg.vector_norm(self._texture.quarter_luma_loadings, dim=0).square()
        variance = explained + downsample(luma(self._texture.noise_variance), self._texture.quarter_shape)
        return colours, KNOTS_PER_DEVIATION * variance.rsqrt()

    def natural(self, cells: Tensor) -> Tensor:
        """The latents' affine cells, in colours that the scene really showed. See texture/quantiles.py."""
        if self._quantiles is None:
            return cells
        colours, scale = self._table
        places = (luma(cells, 0) * scale + KNOTS // 2).clamp_(0, KNOTS - 1)
        below = places.clamp_max(KNOTS - 2).long().expand(1, 3, -1, -1)
        return colours.gather(0, below).lerp_(colours[1:].gather(0, below), places - below)[0]
