"""Cutting pictures into blocks of 16x16 pixels, and multiplying tiled loadings by one vector of latents quickly.

The *loadings* W hold one picture for each factor of the texture model, and the *latents* x are their weights in one
frame. A *tile* is any fixed group of a picture's values, such as a block or a row.
"""

import torch
from torch import Tensor
from torch.nn import functional

from .._support.names import BLOCK


def to_blocks(planes: Tensor) -> Tensor:
    """Cut planes (frames, 16 rows, 16 columns) into blocks (frames, rows, columns, 16, 16)."""
    return planes.unflatten(2, (-1, BLOCK)).unflatten(1, (-1, BLOCK)).transpose(2, 3).contiguous()


def from_blocks(blocks: Tensor) -> Tensor:
    """Join blocks (rows, columns, 16, 16) into one plane (16 rows, 16 columns)."""
    return blocks.transpose(1, 2).reshape(BLOCK * len(blocks), -1)


class TileTable:
    """Computes the image W x for one vector of latents x, where each tile of the image may leave out some factors.

    The product is limited by the speed of memory, so the loadings are held in float16. Each tile is a weighted sum of
    rows of a table, which is what torch's embedding bag computes. On a CPU that is three times as fast as a matrix
    product.

    Args:
        loadings: W, as (factors, tiles, values in a tile).
        kept: Booleans (factors, tiles) on the CPU, which say what factors count in each tile.
    """

    def __init__(self, loadings: Tensor, kept: Tensor) -> None:
        device = loadings.device
        tiles, factors = kept.T.nonzero().unbind(1)
        counts = kept.sum(0)
        # The table has a row for each kept pair, sorted by tile. These are each row's factor, and each tile's first
        # row.
        self._factors = factors.to(device)
        self._starts = (counts.cumsum(0) - counts).to(device)
        self._table = loadings.flatten(0, 1).index_select(0, (factors * len(counts) + tiles).to(device)).half()
        self._rows = torch.arange(len(factors), device=device)

    def __call__(self, x: Tensor) -> Tensor:
        """Return W x as float32 (tiles, values in a tile), for x of shape (factors,)."""
        weights = x.half().index_select(0, self._factors)
        return functional.embedding_bag(
            self._rows, self._table, self._starts, mode="sum", per_sample_weights=weights
        ).float()
