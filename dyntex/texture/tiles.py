"""Loadings times one vector of latents, as fast as memory allows."""

import torch
from torch import Tensor
from torch.nn import functional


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
