"""Latents to frames: the paper's affine map, or the natural one of `quantiles.py`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._support.tensors import can_use_numpy
from ..video import colour
from .grids import luma
from .quantiles import KNOTS, QuantileTable, TablePositions, look_up
from .texture import Texture

BATCH = 64
_TILE = 2048  # values decoded at a time on a CPU, so that they are rounded while still in cache


class Renderer(Protocol):
    def frames(self, latents: Tensor, detail: Tensor | None = None) -> Tensor:
        """uint8 4:2:0 planes (frames, values), for latents (frames, n) and luma detail (frames, height, width)."""


def renderer_for(texture: Texture, quantiles: QuantileTable | None) -> Renderer:
    return LinearRenderer(texture) if quantiles is None else NaturalRenderer(texture, quantiles)


def rgb_frames(texture: Texture, quantiles: QuantileTable | None) -> Callable[..., Tensor]:
    """Return a function f(latents, detail=None) that renders float32 RGB frames (frames, height, width, 3).

    The latents are (frames, factors), and the optional luma detail is (frames, height, width), in grey levels. Without
    a quantile table the rendering is linear, and is not clipped.
    """
    if quantiles is None:
        return partial(_linear_frames, texture)
    return partial(_natural_frames, texture, quantiles, _table_positions(texture, quantiles.fine_gain))


def _linear_frames(texture: Texture, latents: Tensor, detail: Tensor | None = None) -> Tensor:
    frames = texture.decode(latents)
    return frames if detail is None else frames.add_(detail[..., None])


def _table_positions(texture: Texture, fine_gain: float) -> TablePositions:
    loadings = texture.mean.new_empty(texture.mean.numel() // 3, texture.factors)
    start = 0
    for coarse, fine in texture.luma_loading_chunks():
        loadings[:, start : start + len(fine)] = coarse.add_(fine, alpha=fine_gain).flatten(1).T
        start += len(fine)
    return TablePositions.of(loadings, luma(texture.noise_variance))


def _natural_frames(
    texture: Texture, quantiles: QuantileTable, scores: TablePositions, latents: Tensor, detail: Tensor | None = None
) -> Tensor:
    x = latents.float().to(texture.device)
    frames = x.new_empty(len(x), len(scores.scale), 3)
    tables = quantiles.colours.flatten(2).permute(1, 2, 0)
    for tile in _tiles(len(scores.scale), x):
        places = TablePositions(scores.loadings[tile], scores.scale[tile]).at(x)
        if detail is not None:
            places.addcmul_(scores.scale[tile], detail.flatten(1)[:, tile].T)
        for channel, table in enumerate(tables):
            frames[:, tile, channel] = look_up(table[tile].float(), places.clone()).T
    return frames.unflatten(1, texture.shape)


def _tiles(values: int, x: Tensor) -> Iterator[slice]:
    length = _TILE * max(1, BATCH // max(1, len(x))) if x.device.type == "cpu" else values
    return (slice(start, start + length) for start in range(0, values, length))


def _for_planes(values: Tensor) -> Tensor:
    """(height, width, ...) as (values, ...): for each pixel of the even frame, and then for each 2x2 square."""
    for dim in (0, 1):
        if values.shape[dim] % 2:
            values = torch.cat([values, values.narrow(dim, -1, 1)], dim)
    rows = values[::2] + values[1::2]
    return torch.cat([values.flatten(0, 1), ((rows[:, ::2] + rows[:, 1::2]) / 4).flatten(0, 1)])


class NaturalRenderer:
    """Each pixel's luma comes from its own table, and each 2x2 square's chroma from the mean of its four."""

    def __init__(self, texture: Texture, quantiles: QuantileTable) -> None:
        width, height = colour.even(texture.size)
        self._pixels = width * height
        scores = _table_positions(texture, quantiles.fine_gain)
        self._scores = TablePositions(*(_for_planes(part.unflatten(0, texture.shape)) for part in scores))
        knots = [colour.yuv420(knot.permute(1, 2, 0)[None])[0] for knot in quantiles.colours]
        self._table = torch.stack(knots, 1).add_(0.5)  # the half makes truncation round

    def frames(self, latents: Tensor, detail: Tensor | None = None) -> Tensor:
        x = latents.float().to(self._table.device)
        added = None if detail is None else _for_planes(detail.permute(1, 2, 0))
        planes = torch.empty(len(x), len(self._table), dtype=torch.uint8, device=x.device)
        squares = self._pixels // 4
        # The rows of the scores that each plane reads, and where that plane starts.
        for first, count, starts in ((0, self._pixels, [0]), (self._pixels, squares, [4 * squares, 5 * squares])):
            for tile in _tiles(count, x):
                length = min(tile.stop, count) - tile.start
                places = self._places(x, added, slice(first + tile.start, first + tile.start + length))
                for start in starts:
                    values = slice(start + tile.start, start + tile.start + length)
                    levels = look_up(self._table[values], places if start == starts[-1] else places.clone())
                    planes[:, values] = levels.to(torch.int16).T
        return planes

    def _places(self, x: Tensor, added: Tensor | None, rows: slice) -> Tensor:
        loadings = self._scores.loadings[rows]
        places = torch.from_numpy(loadings.numpy() @ x.numpy().T) if can_use_numpy(x) else loadings @ x.T
        places.add_(KNOTS // 2)
        return places if added is None else places.addcmul_(self._scores.scale[rows], added[rows])


class LinearRenderer:
    """The colour conversion is linear, so it is folded into the loadings once."""

    def __init__(self, texture: Texture) -> None:
        width, height = colour.even(texture.size)
        n = texture.factors
        to_yuv = colour.yuv_matrix(texture.device)
        self._pixels = width * height
        # The last column holds the mean, and the half that makes truncation round.
        self._basis = texture.mean.new_empty(width * height * 3 // 2, n + 1)
        self._basis[:, n] = colour.yuv420(texture.mean[None])[0] + 0.5
        grey = self._basis[: width * height].view(height // 2, 2, width, -1)
        chroma = self._basis[width * height :].view(2, height // 2, width // 2, -1)
        for row, lines in enumerate(texture.loadings.dense.split(2)):
            yuv = (to_yuv @ lines.float()).expand(2, -1, -1, -1)  # (2, width, 3, factors)
            if yuv.shape[1] < width:
                yuv = torch.cat([yuv, yuv[:, -1:]], 1)
            grey[row, :, :, :n] = yuv[:, :, 0]
            summed = yuv[0, :, 1:] + yuv[1, :, 1:]
            chroma[:, row, :, :n] = (summed[::2] + summed[1::2]).transpose(0, 1) / 4

    def frames(self, latents: Tensor, detail: Tensor | None = None) -> Tensor:
        x = functional.pad(latents.float().to(self._basis.device), (0, 1), value=1)
        if detail is not None or not can_use_numpy(x):
            levels = x @ self._basis.T
            if detail is not None:
                levels[:, : self._pixels] += colour.LUMA_SCALE * _for_planes(detail.permute(1, 2, 0))[: self._pixels].T
            return levels.clamp_(0, 255).to(torch.uint8)
        basis = self._basis.numpy()
        planes = np.empty((len(x), len(basis)), np.uint8)
        for start in range(0, len(basis), _TILE):
            band = x.numpy() @ basis[start : start + _TILE].T
            planes[:, start : start + _TILE] = band.clip(0, 255, out=band)
        return torch.from_numpy(planes)
