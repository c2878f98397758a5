"""Resizing, blurring and shifting pictures, which are float32 planes (..., rows, columns).

Every grid covers the whole frame, whatever its shape (rows, columns), so one grid need not divide another. Each
operation is separable: it is one banded matrix for the rows and one for the columns. The functions that take shapes
return a `Resampler`, which can be applied many times. Those that take planes apply one at once.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial, reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .camera import Shape, area_weights

_NEGLIGIBLE_WEIGHT = 1e-6  # A smaller weight is round-off. It is dropped, which keeps a matrix's band narrow.
# `doubling` also drops weights below this, which is a grey level in 255. A larger limit would show in the picture.
_FAINT_WEIGHT = 4e-3
_STRIP_COLUMNS = 64  # Wider strips multiply more zeros, and narrower ones take more calls.
_MAX_DENSE_BLUR_SIDE = 96  # Up to this side, two dense products blur faster than the many calls that sum shifted views.
_LANCZOS_LOBES = 3  # With fewer, a shift blurs the picture more. With more, it rings further from an edge.


def _interpolation(mode: str, source: int, target: int) -> np.ndarray:
    """Return the matrix (target, source) of torch's interpolation along a line, by applying it to the identity."""
    identity = torch.eye(source, dtype=torch.float64)[None, None]
    return functional.interpolate(identity, (target, source), mode=mode)[0, 0].numpy()


_bicubic = partial(_interpolation, "bicubic")


@lru_cache(maxsize=32)
def _consistent(source: int, target: int) -> np.ndarray:
    """Return the matrix (target, source) of a smooth upsampling whose area means are the source again.

    It is B (D B)^-1, for bicubic upsampling B and area means D. If the target is no longer than the source, it is D.
    """
    if source >= target:
        return area_weights(source, target)
    bicubic = _bicubic(source, target)
    return bicubic @ np.linalg.inv(area_weights(target, source) @ bicubic)


def _is_identity(matrix: np.ndarray) -> bool:
    return matrix.shape[0] == matrix.shape[1] and np.allclose(matrix, np.eye(len(matrix)), 0, _NEGLIGIBLE_WEIGHT)


class _RowProduct:
    """Computes matrix @ planes for a banded matrix.

    Each output row is a weighted sum of a few input rows, which is what torch's embedding bag computes, in one call.
    """

    def __init__(self, matrix: np.ndarray, device: torch.device) -> None:
        taps = np.count_nonzero(matrix, 1).max()
        sources = np.sort(np.argsort(-np.abs(matrix), 1)[:, :taps], 1)
        self._sources = torch.from_numpy(sources).to(device)
        self._weights = torch.from_numpy(np.take_along_axis(matrix, sources, 1).astype(np.float32)).to(device)
        # For each number of stacked planes, these are the source rows of all bags, each bag's start, and the weights.
        self._bags: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    def __call__(self, planes: Tensor) -> Tensor:
        *leading, rows, columns = planes.shape
        count = math.prod(leading)
        if count not in self._bags:
            sources = self._sources + rows * torch.arange(count, device=planes.device)[:, None, None]
            starts = torch.arange(0, sources.numel(), sources.shape[-1], device=planes.device)
            self._bags[count] = sources.flatten(), starts, self._weights.flatten().repeat(count)
        sources, starts, weights = self._bags[count]
        table = planes.reshape(-1, columns).contiguous()
        summed = functional.embedding_bag(sources, table, starts, per_sample_weights=weights, mode="sum")
        return summed.view(*leading, -1, columns)


class _ColumnProduct:
    """Computes planes @ matrix.T for a banded matrix, as one small dense product for each strip of output columns."""

    def __init__(self, matrix: np.ndarray, device: torch.device) -> None:
        count = math.ceil(max(matrix.shape) / _STRIP_COLUMNS) if device.type == "cpu" else 1
        self._strips = []
        for rows in np.array_split(matrix, min(count, len(matrix))):
            first, last = np.flatnonzero(rows.any(0))[[0, -1]]
            weights = np.ascontiguousarray(rows[:, first : last + 1].T, np.float32)
            self._strips.append((slice(first, last + 1), torch.from_numpy(weights).to(device)))

    def __call__(self, planes: Tensor) -> Tensor:
        lines = planes.reshape(-1, planes.shape[-1])
        strips = [lines[:, sources] @ weights for sources, weights in self._strips]
        return (torch.cat(strips, 1) if len(strips) > 1 else strips[0]).view(*planes.shape[:-1], -1)


class Resampler:
    """The separable linear map `down @ planes @ across.T`. On a CPU it upsamples several times as fast as torch does.

    Args:
        down: The matrix (output rows, input rows).
        across: The matrix (output columns, input columns).
        device: The device of the planes.
    """

    def __init__(self, down: np.ndarray, across: np.ndarray, device: torch.device) -> None:
        self._is_identity = all(map(_is_identity, (down, across)))
        self._narrows = across.shape[0] < across.shape[1]
        down, across = (matrix * (np.abs(matrix) > _NEGLIGIBLE_WEIGHT) for matrix in (down, across))
        self._down = _RowProduct(down, device)
        self._across = _ColumnProduct(across, device)

    def __call__(self, planes: Tensor) -> Tensor:
        """Apply the map to planes (..., rows, columns). If it is the identity, the result is `planes` itself."""
        if self._is_identity:
            return planes
        # The product across is the slower one, so it goes where the picture is small.
        return self._across(self._down(planes)) if self._narrows else self._down(self._across(planes))


def _separable(
    matrix: Callable[[int, int], np.ndarray], source: Shape, target: Shape, device: torch.device
) -> Resampler:
    return Resampler(matrix(source[0], target[0]), matrix(source[1], target[1]), device)


@lru_cache(maxsize=32)
def area(source: Shape, target: Shape, device: torch.device) -> Resampler:
    """Return the resampling by area means."""
    return _separable(area_weights, source, target, device)


def bicubic(source: Shape, target: Shape, device: torch.device) -> Resampler:
    """Return the resampling by torch's bicubic interpolation."""
    return _separable(_bicubic, source, target, device)


@lru_cache(maxsize=32)
def _bilinear(source: Shape, target: Shape, device: torch.device) -> Resampler:
    return _separable(partial(_interpolation, "bilinear"), source, target, device)


def resize_bilinear(maps: Tensor, shape: Shape) -> Tensor:
    """Resize planes (..., rows, columns) to `shape` by bilinear interpolation. The result may be `maps` itself."""
    rows, columns = maps.shape[-2:]
    return maps if (rows, columns) == shape else _bilinear((rows, columns), shape, maps.device)(maps)


def consistent(source: Shape, target: Shape, device: torch.device) -> Resampler:
    """Return a smooth upsampling that `area` undoes exactly."""
    return _separable(_consistent, source, target, device)


def doubling(source: Shape, target: Shape, device: torch.device) -> Resampler:
    """Return `consistent` without its faintest weights, which is several times as fast, for the steps of a pyramid."""

    def shortened(source: int, target: int) -> np.ndarray:
        matrix = _consistent(source, target)
        matrix = matrix * (np.abs(matrix) > _FAINT_WEIGHT)
        return matrix / matrix.sum(1, keepdims=True)

    return _separable(shortened, source, target, device)


@lru_cache(maxsize=32)
def between(source: Shape, target: Shape, frame: Shape, device: torch.device) -> Resampler:
    """Return the map from area means on one grid to those on another: `consistent` up to `frame`, then `area`."""
    down, across = (
        np.eye(to) if of == to else area_weights(full, to) @ _consistent(of, full)
        for of, to, full in zip(source, target, frame, strict=True)
    )
    return Resampler(down, across, device)


def _filter(kernel: Callable[[np.ndarray, int], np.ndarray], shape: Shape, device: torch.device) -> Resampler:
    """Return the blur whose weights are kernel(distances, dimension), scaled to a sum of 1 inside the picture."""
    down, across = (kernel(np.arange(side)[:, None] - np.arange(side), dim) for dim, side in enumerate(shape))
    return Resampler(down / down.sum(1, keepdims=True), across / across.sum(1, keepdims=True), device)


def box(shape: Shape, sides: tuple[float, float], device: torch.device) -> Resampler:
    """Return the mean over a rectangle around each sample. Its `sides` are (rows, columns), and may be fractions."""
    return _filter(lambda distance, dim: np.clip(sides[dim] / 2 + 0.5 - np.abs(distance), 0, 1), shape, device)


def gaussian(shape: Shape, width: float, device: torch.device) -> Resampler:
    """Return the Gaussian blur whose standard deviation is the share `width` of the longer side."""
    return _filter(lambda distance, dim: np.exp(-((distance / (width * max(shape))) ** 2) / 2), shape, device)


def translation(shape: Shape, by: tuple[float, float], device: torch.device) -> Resampler:
    """Return the shift `by` (down, right) samples, by Lanczos interpolation. The picture's edges are repeated."""

    def lanczos(side: int, shift: float) -> np.ndarray:
        distance = np.clip(np.arange(side) - shift, 0, side - 1)[:, None] - np.arange(side)
        weights = np.sinc(distance) * np.sinc(distance / _LANCZOS_LOBES) * (np.abs(distance) < _LANCZOS_LOBES)
        return weights / weights.sum(1, keepdims=True)

    return Resampler(lanczos(shape[0], by[0]), lanczos(shape[1], by[1]), device)


def downsample(planes: Tensor, shape: Shape) -> Tensor:
    """Resample planes (..., rows, columns) to `shape` by area means. The result may be `planes` itself."""
    rows, columns = planes.shape[-2:]
    if (rows, columns) == (2 * shape[0], 2 * shape[1]):  # Halving so is several times as fast as avg_pool2d.
        pairs = planes[..., ::2, :] + planes[..., 1::2, :]
        return (pairs[..., ::2] + pairs[..., 1::2]).mul_(0.25)
    if rows % shape[0] or columns % shape[1] or (rows, columns) == shape:
        return area((rows, columns), shape, planes.device)(planes)
    pooled = functional.avg_pool2d(planes.reshape(-1, rows, columns), (rows // shape[0], columns // shape[1]))
    return pooled.view(*planes.shape[:-2], *shape)


@lru_cache(maxsize=64)
def _box_means(side: int, radius: int, device: torch.device) -> Tensor:
    """Return the matrix (side, side) of a running mean along a line whose ends are repeated."""
    sources = (torch.arange(side)[:, None] + torch.arange(-radius, radius + 1)).clamp(0, side - 1)
    return functional.one_hot(sources, side).float().mean(1).to(device)


def box_blur(planes: Tensor, radius: int = 1) -> Tensor:
    """Average planes (..., rows, columns) over a square of 2 radius + 1 samples. Their edges are repeated."""
    rows, columns = planes.shape[-2:]
    if max(rows, columns) <= _MAX_DENSE_BLUR_SIDE and planes.dtype == torch.float32:
        return _box_means(rows, radius, planes.device) @ (planes @ _box_means(columns, radius, planes.device).T)
    flat = planes.reshape(1, -1, *planes.shape[-2:])
    padded = functional.pad(flat, (radius,) * 4, mode="replicate")
    width = 2 * radius + 1
    for dim in (2, 3):  # Sums of shifted views are several times as fast as avg_pool2d with a stride of 1.
        first, *others = padded.unfold(dim, width, 1).unbind(-1)
        padded = reduce(Tensor.add_, others[1:], first + others[0]) if others else first
    return padded.div_(width**2).view(planes.shape)


def laplacian_octaves(planes: Tensor, count: int) -> list[Tensor]:
    """Return the finest `count` levels of the Laplacian pyramid of planes (N, rows, columns), from the finest on.

    Each is a picture less the bilinear upsampling of its 2x2 means, and those means are the next level's picture. There
    are fewer levels if a side runs out.
    """
    level = planes[:, None]
    octaves: list[Tensor] = []
    while len(octaves) < count and min(level.shape[2:]) > 1:
        coarser = functional.avg_pool2d(level, 2)
        octaves.append((level - functional.interpolate(coarser, level.shape[2:], mode="bilinear"))[:, 0])
        level = coarser
    return octaves
