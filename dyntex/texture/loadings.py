"""The factors' loadings W, whole or rounded.

Rounded loadings are each factor's RGB cell means in 8 bits, and what is finer than a cell in luma alone, in about 4.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from . import resampling
from .camera import LUMA
from .grids import luma, quarter_shape
from .resampling import Shape, downsample

_FINE_STEP = 0.35  # of a factor's RMS below a cell: 1% of that energy is lost, and 3.6 bits are left
_FEW = 8  # factors
_AT_ONCE = 2**22  # values


class Quantised(NamedTuple):
    """Rows of integers, each with a step of its own."""

    integers: Tensor  # int8 (..., rows, columns)
    steps: Tensor  # float32, with the leading dimensions and 1 for the others

    @classmethod
    def of(cls, values: Tensor, dims: tuple[int, ...], least_step: Tensor | float = 0.0) -> "Quantised":
        steps = (values.abs().amax(dims, keepdim=True) / 127).clamp_min(least_step).clamp_min(1e-12)
        return cls((values / steps).round_().to(torch.int8), steps)

    def values(self, rows: slice = slice(None)) -> Tensor:
        return self.integers[rows] * self.steps[rows]

    def to(self, device: torch.device) -> "Quantised":
        return Quantised(self.integers.to(device), self.steps.to(device))


def _runs(factors: int, shape: Shape) -> list[slice]:
    length = max(1, _AT_ONCE // math.prod(shape))
    return [slice(start, start + length) for start in range(0, factors, length)]


@dataclass(frozen=True, eq=False)
class DenseLoadings:
    dense: Tensor  # (height, width, 3, factors) float16

    def to(self, device: torch.device) -> "DenseLoadings":
        return DenseLoadings(self.dense.to(device))

    @cached_property
    def cells(self) -> Tensor:
        """(factors, 3, cell rows, cell columns)."""
        height, width, _, factors = self.dense.shape
        rows, columns = quarter_shape((height, width))
        bands = []
        for row in range(rows):
            top = row * height / rows
            bottom = (row + 1) * height / rows
            lines = range(int(top), min(height, math.ceil(bottom)))
            shares = [min(line + 1, bottom) - max(line, top) for line in lines]
            band = torch.zeros_like(self.dense[0], dtype=torch.float32)  # (width, 3, factors)
            for line, share in zip(lines, shares, strict=True):
                band.add_(self.dense[line], alpha=share / (bottom - top))
            bands.append(downsample(band.flatten(1).T[None, :, None], (1, columns))[0, :, 0])  # (3 factors, columns)
        return torch.stack(bands, 1).unflatten(0, (3, factors)).transpose(0, 1).contiguous()

    def quarter_chunks(self) -> Iterator[Tensor]:
        return iter(self.cells.split(_FEW))

    def fine(self) -> Iterator[Tensor]:
        """The luma that the cells leave out, in runs of factors (count, height, width)."""
        height, width, _, factors = self.dense.shape
        weights = torch.tensor(LUMA, dtype=torch.float32).to(self.dense.device)
        lumas = self.dense.new_empty(factors, height, width)
        for line, loadings in enumerate(self.dense):
            lumas[:, line] = (weights @ loadings.float()).T
        enlarge = resampling.consistent(quarter_shape((height, width)), (height, width), self.dense.device)
        return (lumas[run] - enlarge(luma(self.cells[run], 1)) for run in _runs(factors, (height, width)))


@dataclass(frozen=True, eq=False)
class QuantisedLoadings:
    coarse: Quantised  # (factors, 3, cell rows, cell columns)
    make_detail: Callable[[], Quantised]  # unpacking it takes time and memory, and a fine stream never needs it

    @classmethod
    def of(cls, cells: Tensor, lumas: Tensor) -> "QuantisedLoadings":
        factors, height, width = lumas.shape
        enlarge = resampling.consistent(quarter_shape((height, width)), (height, width), lumas.device)
        runs = []
        for run in _runs(factors, (height, width)):
            fine = lumas[run] - enlarge(luma(cells[run], 1))
            runs.append(Quantised.of(fine, (1, 2), _FINE_STEP * fine.square().mean((1, 2), keepdim=True).sqrt()))
        return cls(Quantised.of(cells, (2, 3)), partial(Quantised, *map(torch.cat, zip(*runs, strict=True))))

    def to(self, device: torch.device) -> "QuantisedLoadings":
        return QuantisedLoadings(self.coarse.to(device), partial(Quantised, *self.detail.to(device)))

    @cached_property
    def detail(self) -> Quantised:
        """(factors, height, width)."""
        return self.make_detail()

    @cached_property
    def cells(self) -> Tensor:
        return self.coarse.values()

    def quarter_chunks(self) -> Iterator[Tensor]:
        """`cells`, a few factors at a time."""
        return (self.coarse.values(slice(start, start + _FEW)) for start in range(0, len(self.coarse.steps), _FEW))

    def fine(self) -> Iterator[Tensor]:
        factors, height, width = self.detail.integers.shape
        return (self.detail.values(run) for run in _runs(factors, (height, width)))

    @cached_property
    def dense(self) -> Tensor:
        """It is large, and restoration does without it."""
        factors, height, width = self.detail.integers.shape
        enlarge = resampling.consistent(quarter_shape((height, width)), (height, width), self.cells.device)
        planes = self.cells.new_empty(factors, 3, height, width, dtype=torch.float16)
        for run in _runs(factors, (3 * height, width)):
            planes[run] = enlarge(self.cells[run]) + self.detail.values(run)[:, None]
        dense = planes.new_empty(height, width, 3, factors)
        for line in range(height):  # a line stays in cache
            dense[line] = planes[:, :, line].permute(2, 1, 0)
        return dense


Loadings = DenseLoadings | QuantisedLoadings

Rounded, RoundedLoadings = Quantised, QuantisedLoadings  # TRANSITIONAL
