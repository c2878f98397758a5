"""The loadings W, which hold one RGB frame for each factor, in a dense or a quantised form with the same interface.

Both forms give W in two parts. The *quarter* part is RGB at quarter resolution, as means of 4x4 pixels. The *fine* part
is the luma that is left when the quarter part has been upsampled. Quantised loadings store only these parts, both as
int8, so they lose the finest colour detail and take a fifth of the memory. The fine part has coarse steps, and
compresses to about 4 bits a value in a file.

The texture model is frame = mean + W x + noise, where x holds one weight for each factor.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import resampling
from .camera import LUMA, Shape, area_weights
from .grids import luma, quarter_shape
from .resampling import downsample

# The quantisation step of a factor's fine part, as a share of its RMS. It adds an error of 1% of that part's energy,
# and leaves 3.6 bits for each pixel. Halving it would cost one more bit.
_FINE_STEP = 0.35
# Loadings are expanded to float32 in chunks of this many factors at quarter resolution, or of about this many values at
# full resolution. Larger chunks need more memory, and smaller ones more calls.
_QUARTER_CHUNK_FACTORS = 8
_CHUNK_VALUES = 2**22


class Quantised(NamedTuple):
    """An array in 8 bits, whose values are integers * steps. Each leading index has a step of its own."""

    integers: Tensor  # int8
    steps: Tensor  # float32, of size 1 in the dimensions that share a step

    @classmethod
    def of(cls, values: Tensor, dims: tuple[int, ...], least_step: Tensor | float = 0.0) -> "Quantised":
        """Quantise with one step over `dims`: the smallest that fits their largest value, or `least_step` if larger."""
        steps = (values.abs().amax(dims, keepdim=True) / 127).clamp_min(least_step).clamp_min(1e-12)
        return cls((values / steps).round_().to(torch.int8), steps)

    def values(self, rows: slice = slice(None)) -> Tensor:
        """Return the float32 values, for a slice of the first dimension."""
        return self.integers[rows] * self.steps[rows]

    def to(self, device: torch.device) -> "Quantised":
        """Return the array on `device`."""
        return Quantised(self.integers.to(device), self.steps.to(device))


def _factor_chunks(factors: int, shape: Shape) -> list[slice]:
    """Split the factors into chunks, given the shape of the plane that each factor needs."""
    length = max(1, _CHUNK_VALUES // math.prod(shape))
    return [slice(start, start + length) for start in range(0, factors, length)]


def _upsampler(frame: Shape, device: torch.device) -> resampling.Resampler:
    """Return the upsampling from quarter resolution that defines the fine part. Area means undo it exactly."""
    return resampling.consistent(quarter_shape(frame), frame, device)


@dataclass(frozen=True, eq=False)
class DenseLoadings:
    """Loadings that are stored in full, as (height, width, 3, factors). Training makes them float16."""

    dense: Tensor

    def to(self, device: torch.device) -> "DenseLoadings":
        """Return the loadings on `device`."""
        return DenseLoadings(self.dense.to(device))

    @cached_property
    def quarter(self) -> Tensor:
        """The quarter part, float32 (factors, 3, rows, columns).

        It is made one row at a time, so that the dense loadings are never all in float32.
        """
        height, width, _, factors = self.dense.shape
        rows, columns = quarter_shape((height, width))
        means = []
        for weights in area_weights(height, rows):
            row = torch.zeros_like(self.dense[0], dtype=torch.float32)  # (width, 3, factors)
            for line in np.flatnonzero(weights > 1e-9):
                row.add_(self.dense[line], alpha=weights[line])
            means.append(downsample(row.flatten(1).T[None, :, None], (1, columns))[0, :, 0])  # (3 * factors, columns)
        return torch.stack(means, 1).unflatten(0, (3, factors)).transpose(0, 1).contiguous()

    def quarter_chunks(self) -> Iterator[Tensor]:
        """Yield the quarter part a few factors at a time, as float32 (count, 3, rows, columns)."""
        return iter(self.quarter.split(_QUARTER_CHUNK_FACTORS))

    def fine(self) -> Iterator[Tensor]:
        """Yield the fine part a few factors at a time, as float32 (count, height, width)."""
        height, width, _, factors = self.dense.shape
        weights = torch.tensor(LUMA, dtype=torch.float32).to(self.dense.device)
        lumas = self.dense.new_empty(factors, height, width)
        for line, loadings in enumerate(self.dense):
            lumas[:, line] = (weights @ loadings.float()).T
        upsample = _upsampler((height, width), self.dense.device)
        chunks = _factor_chunks(factors, (height, width))
        return (lumas[chunk] - upsample(luma(self.quarter[chunk], 1)) for chunk in chunks)


@dataclass(frozen=True, eq=False)
class QuantisedLoadings:
    """Loadings that are stored as their quantised quarter and fine parts.

    Attributes:
        quantised_quarter: The quarter part, (factors, 3, rows, columns).
        load_fine: A function that returns the fine part. Unpacking that from a file takes time and memory, and some
            jobs never need it, so the function is called on first use.
    """

    quantised_quarter: Quantised
    load_fine: Callable[[], Quantised]

    @classmethod
    def of(cls, quarter: Tensor, lumas: Tensor) -> "QuantisedLoadings":
        """Quantise loadings, given their quarter part and their luma at full resolution, (factors, height, width)."""
        factors, height, width = lumas.shape
        upsample = _upsampler((height, width), lumas.device)
        chunks = []
        for chunk in _factor_chunks(factors, (height, width)):
            fine = lumas[chunk] - upsample(luma(quarter[chunk], 1))
            chunks.append(Quantised.of(fine, (1, 2), _FINE_STEP * fine.square().mean((1, 2), keepdim=True).sqrt()))
        integers, steps = map(torch.cat, zip(*chunks, strict=True))
        return cls(Quantised.of(quarter, (2, 3)), partial(Quantised, integers, steps))

    def to(self, device: torch.device) -> "QuantisedLoadings":
        """Return the loadings on `device`. This loads the fine part, since it has to move too."""
        return QuantisedLoadings(self.quantised_quarter.to(device), partial(Quantised, *self.quantised_fine.to(device)))

    @cached_property
    def quantised_fine(self) -> Quantised:
        """The fine part, (factors, height, width)."""
        return self.load_fine()

    def quarter_chunks(self) -> Iterator[Tensor]:
        """Yield the quarter part a few factors at a time, as float32 (count, 3, rows, columns)."""
        starts = range(0, len(self.quantised_quarter.steps), _QUARTER_CHUNK_FACTORS)
        return (self.quantised_quarter.values(slice(start, start + _QUARTER_CHUNK_FACTORS)) for start in starts)

    def fine(self) -> Iterator[Tensor]:
        """Yield the fine part a few factors at a time, as float32 (count, height, width)."""
        factors, height, width = self.quantised_fine.integers.shape
        return (self.quantised_fine.values(chunk) for chunk in _factor_chunks(factors, (height, width)))

    @cached_property
    def dense(self) -> Tensor:
        """The upsampled quarter part plus the fine part, float16 (height, width, 3, factors).

        This array is large, and restoration does without it.
        """
        quarter, fine = self.quantised_quarter, self.quantised_fine
        factors, height, width = fine.integers.shape
        upsample = _upsampler((height, width), fine.steps.device)
        planes = fine.steps.new_empty(factors, 3, height, width, dtype=torch.float16)
        for chunk in _factor_chunks(factors, (3 * height, width)):
            planes[chunk] = upsample(quarter.values(chunk)) + fine.values(chunk)[:, None]
        dense = planes.new_empty(height, width, 3, factors)
        for line in range(height):  # One line stays in the cache, so this is quicker than transposing all at once.
            dense[line] = planes[:, :, line].permute(2, 1, 0)
        return dense


Loadings = DenseLoadings | QuantisedLoadings
