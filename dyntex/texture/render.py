"""Turning latents into frames, as RGB or directly as the planes that a video encoder takes.

The *linear* rendering is mean + W x, where the *loadings* W hold a frame for each factor, and the *latents* x are their
weights. Either rendering may add luma *detail*, (frames, height, width) in grey levels, which the factors lack.

The *natural* rendering replaces each pixel by a colour that it showed in training. The *quantile table* holds those
colours at 11 evenly spaced standard scores of luma, its *knots*. A pixel's *position* among the knots is the middle
knot plus scale * (luma of W x + detail), where *scale* is knots per standard deviation over that pixel's standard
deviation. `look_up` interpolates the table there, and overwrites the positions that it is given.

*Planes* are flat YUV 4:2:0 frames of uint8: all luma values, then two chroma planes with one value for each 2x2 square.
A frame with an odd side is first made even, by repeating its last line.
"""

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
from .quantiles import MIDDLE_KNOT, QuantileTable, TablePositions, look_up
from .texture import Texture

# Frames are best rendered this many at a time. Each batch reads all the loadings, so smaller ones are slower, and
# larger ones need more memory. Random paths of latents are drawn in these batches, so this number also decides what a
# seed gives.
BATCH = 64
# On a CPU, a batch is rendered in tiles of this many values of each frame, which are rounded while still in the cache.
_TILE_VALUES = 2048


class Renderer(Protocol):
    """Renders latents as an encoder's planes."""

    def frames(self, latents: Tensor, detail: Tensor | None = None) -> Tensor:
        """Return planes (frames, values) for latents (frames, factors), with optional luma detail."""


def renderer_for(texture: Texture, quantiles: QuantileTable | None) -> Renderer:
    """Return the natural renderer for a quantile table, or the linear one for None."""
    return LinearRenderer(texture) if quantiles is None else NaturalRenderer(texture, quantiles)


def rgb_frames(texture: Texture, quantiles: QuantileTable | None) -> Callable[..., Tensor]:
    """Return a function f(latents, detail=None) that renders float32 RGB frames (frames, height, width, 3).

    The latents are (frames, factors). Without a quantile table the rendering is linear, and is not clipped.
    """
    if quantiles is None:
        return partial(_linear_frames, texture)
    return partial(_natural_frames, texture, quantiles, _table_positions(texture, quantiles.fine_gain))


def _linear_frames(texture: Texture, latents: Tensor, detail: Tensor | None = None) -> Tensor:
    frames = texture.decode(latents)
    return frames if detail is None else frames.add_(detail[..., None])


def _table_positions(texture: Texture, fine_gain: float) -> TablePositions:
    """Return the map from latents to each pixel's position in its table.

    The part of the loadings that is finer than 4x4 pixels is multiplied by `fine_gain`. A pixel's variance includes the
    model's noise variance, since the training colours did too.
    """
    loadings = texture.mean.new_empty(texture.mean.numel() // 3, texture.factors)
    start = 0
    for coarse, fine in texture.luma_loading_chunks():
        loadings[:, start : start + len(fine)] = coarse.add_(fine, alpha=fine_gain).flatten(1).T
        start += len(fine)
    return TablePositions.of(loadings, luma(texture.noise_variance))


def _natural_frames(
    texture: Texture,
    quantiles: QuantileTable,
    to_positions: TablePositions,
    latents: Tensor,
    detail: Tensor | None = None,
) -> Tensor:
    """Look up each pixel's red, green and blue in the quantile table, one tile of pixels at a time."""
    x = latents.float().to(texture.device)
    pixels = len(to_positions.scale)
    frames = x.new_empty(len(x), pixels, 3)
    tables = quantiles.colours.flatten(2).permute(1, 2, 0)  # (3, pixels, knots)
    for tile in _tiles(pixels, x):
        positions = TablePositions(to_positions.loadings[tile], to_positions.scale[tile]).at(x)
        if detail is not None:
            positions.addcmul_(to_positions.scale[tile], detail.flatten(1)[:, tile].T)
        for channel, table in enumerate(tables):
            frames[:, tile, channel] = look_up(table[tile].float(), positions.clone()).T
    return frames.unflatten(1, texture.shape)


def _tiles(values: int, x: Tensor) -> Iterator[slice]:
    """Split a frame's values into tiles for the latents x. A shorter batch gets longer tiles, and a GPU gets one."""
    length = _TILE_VALUES * max(1, BATCH // max(1, len(x))) if x.device.type == "cpu" else values
    return (slice(start, min(start + length, values)) for start in range(0, values, length))


def _pixels_then_squares(values: Tensor) -> Tensor:
    """Flatten (height, width, ...) to a row for each pixel of the even frame, then one for each 2x2 square's mean."""
    for dim in (0, 1):
        if values.shape[dim] % 2:
            values = torch.cat([values, values.narrow(dim, -1, 1)], dim)
    rows = values[::2] + values[1::2]
    return torch.cat([values.flatten(0, 1), ((rows[:, ::2] + rows[:, 1::2]) / 4).flatten(0, 1)])


class NaturalRenderer:
    """Renders planes through the quantile table, which is converted to YUV once.

    Each pixel's luma comes from its own table. Each 2x2 square's chroma comes from the mean of its four tables, at the
    mean of their four positions. For that, the detail and its scale are averaged separately.
    """

    def __init__(self, texture: Texture, quantiles: QuantileTable) -> None:
        width, height = colour.even(texture.size)
        self._pixels = width * height
        of_pixels = _table_positions(texture, quantiles.fine_gain)
        self._loadings, self._scale = (_pixels_then_squares(part.unflatten(0, texture.shape)) for part in of_pixels)
        knots = [colour.yuv420(knot.permute(1, 2, 0)[None])[0] for knot in quantiles.colours]
        self._table = torch.stack(knots, 1).add_(0.5)  # (values, knots). The half turns truncation into rounding.

    def frames(self, latents: Tensor, detail: Tensor | None = None) -> Tensor:
        """Return planes (frames, values) for latents (frames, factors), with optional luma detail."""
        x = latents.float().to(self._table.device)
        if detail is not None:
            detail = _pixels_then_squares(detail.permute(1, 2, 0))
        planes = torch.empty(len(x), len(self._table), dtype=torch.uint8, device=x.device)

        def write(values: slice, positions: Tensor) -> None:
            planes[:, values] = look_up(self._table[values], positions).to(torch.int16).T  # A direct cast is slower.

        for tile in _tiles(self._pixels, x):
            write(tile, self._positions(x, detail, tile))
        squares = self._pixels // 4
        for tile in _tiles(squares, x):
            # The squares come right after the pixels, both in the planes and in the rows of `self._loadings`.
            first_chroma = slice(self._pixels + tile.start, self._pixels + tile.stop)
            positions = self._positions(x, detail, first_chroma)
            write(first_chroma, positions.clone())
            write(slice(first_chroma.start + squares, first_chroma.stop + squares), positions)
        return planes

    def _positions(self, x: Tensor, detail: Tensor | None, rows: slice) -> Tensor:
        """Return the positions in the table, (rows, frames), for some rows of `_pixels_then_squares`."""
        loadings = self._loadings[rows]
        positions = torch.from_numpy(loadings.numpy() @ x.numpy().T) if can_use_numpy(x) else loadings @ x.T
        positions.add_(MIDDLE_KNOT)
        return positions if detail is None else positions.addcmul_(self._scale[rows], detail[rows])


class LinearRenderer:
    """Renders planes by one matrix product. The conversion to YUV is affine, so it is folded into the loadings."""

    def __init__(self, texture: Texture) -> None:
        width, height = colour.even(texture.size)
        n = texture.factors
        to_yuv = colour.yuv_matrix(texture.device)
        self._pixels = width * height
        # The basis is (values, n + 1). Its last column is the mean frame, plus a half that turns truncation into
        # rounding.
        self._basis = texture.mean.new_empty(self._pixels * 3 // 2, n + 1)
        self._basis[:, n] = colour.yuv420(texture.mean[None])[0] + 0.5
        luma_basis = self._basis[: self._pixels].view(height // 2, 2, width, -1)
        chroma_basis = self._basis[self._pixels :].view(2, height // 2, width // 2, -1)
        for row, two_lines in enumerate(texture.loadings.dense.split(2)):
            yuv = (to_yuv @ two_lines.float()).expand(2, -1, -1, -1)  # (2, width, 3, n). An odd last line is repeated.
            if yuv.shape[1] < width:
                yuv = torch.cat([yuv, yuv[:, -1:]], 1)
            luma_basis[row, :, :, :n] = yuv[:, :, 0]
            summed = yuv[0, :, 1:] + yuv[1, :, 1:]
            chroma_basis[:, row, :, :n] = (summed[::2] + summed[1::2]).transpose(0, 1) / 4

    def frames(self, latents: Tensor, detail: Tensor | None = None) -> Tensor:
        """Return planes (frames, values) for latents (frames, factors), with optional luma detail."""
        x = functional.pad(latents.float().to(self._basis.device), (0, 1), value=1)
        if detail is not None or not can_use_numpy(x):
            levels = x @ self._basis.T
            if detail is not None:
                # The planes have a limited range, so a grey level is LUMA_SCALE of their units.
                of_pixels = _pixels_then_squares(detail.permute(1, 2, 0))[: self._pixels]
                levels[:, : self._pixels] += colour.LUMA_SCALE * of_pixels.T
            return levels.clamp_(0, 255).to(torch.uint8)
        # On a CPU, numpy's product is the faster one.
        basis = self._basis.numpy()
        planes = np.empty((len(x), len(basis)), np.uint8)
        for start in range(0, len(basis), _TILE_VALUES):
            tile = x.numpy() @ basis[start : start + _TILE_VALUES].T
            planes[:, start : start + _TILE_VALUES] = tile.clip(0, 255, out=tile)
        return torch.from_numpy(planes)
