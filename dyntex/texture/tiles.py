"""Loadings times one vector of latents, as fast as memory allows."""

import torch
from torch import Tensor
from torch.nn import functional

from .._support.names import BLOCK


def to_blocks(planes: Tensor) -> Tensor:
    """(frames, 16 rows, 16 columns) to (frames, rows, columns, 16, 16)."""
    return planes.unflatten(2, (-1, BLOCK)).unflatten(1, (-1, BLOCK)).transpose(2, 3).contiguous()


def from_blocks(texels: Tensor) -> Tensor:
    """(rows, columns, 16, 16) to a plane."""
    return texels.transpose(1, 2).reshape(BLOCK * len(texels), -1)


class TileTable:
    """In half precision, tile by tile. On a CPU an embedding bag is three times as fast as a matrix-vector product."""

    def __init__(self, loadings: Tensor, kept: Tensor) -> None:
        """`loadings` are (factors, tiles, values). `kept` (factors, tiles), on the CPU, marks those that count."""
        device = loadings.device
        tiles, factors = kept.T.nonzero().unbind(1)
        counts = kept.sum(0)
        self._factors = factors.to(device)
        self._table = loadings.flatten(0, 1).index_select(0, (factors * len(counts) + tiles).to(device)).half()
        self._rows = torch.arange(len(factors), device=device)
        self._starts = (counts.cumsum(0) - counts).to(device)

    def __call__(self, x: Tensor) -> Tensor:
        """(factors,) gives float32 (tiles, values)."""
        weights = x.half().index_select(0, self._factors)
        return functional.embedding_bag(
            self._rows, self._table, self._starts, mode="sum", per_sample_weights=weights
        ).float()
