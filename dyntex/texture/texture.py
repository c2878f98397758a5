"""The texture model: frame = mean + loadings x, with x_k = A x_(k-1) + N(0, I - A A')."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import torch
from torch import Tensor

from .._support.devices import float64_device
from ..filters.linalg import eye_like
from ..filters.system.linear_system import LinearSystem
from . import resampling
from .camera import stream_shape
from .dynamics import driving_covariance, stationary_system
from .grids import luma, observe_quarter, quarter_shape, to_quarter
from .loadings import Loadings
from .quantiles import QuantileTable
from .regions import Region
from .resampling import Shape, downsample
from .tiles import TileTable

_TILE = 8192  # values whose loadings are widened to float32 at a time


@dataclass(frozen=True, eq=False)
class Texture:
    """Frames are RGB, (height, width, 3), in grey levels. Latents are N(0, I) at every step."""

    mean: Tensor  # (height, width, 3) float32
    loadings: Loadings  # W
    noise_variance: Tensor  # psi (height, width, 3) float32
    A: Tensor  # (factors, factors) float64
    fps: Fraction
    quantiles: QuantileTable | None = None  # from format 4 on
    typical_motion: Tensor | None = None  # the same, on the CPU; see motion_map.py
    excluded: Sequence[Region] = ()  # in the model's pixels

    def to(self, device: torch.device) -> "Texture":
        if device == self.device:
            return self
        return replace(
            self,
            mean=self.mean.to(device),
            loadings=self.loadings.to(device),
            noise_variance=self.noise_variance.to(device),
            A=self.A.to(float64_device(device)),
            quantiles=self.quantiles and self.quantiles.to(device),
        )

    @property
    def factors(self) -> int:
        return len(self.A)

    @property
    def device(self) -> torch.device:
        return self.mean.device

    @property
    def shape(self) -> Shape:
        """(height, width)."""
        return self.mean.shape[0], self.mean.shape[1]

    @property
    def size(self) -> tuple[int, int]:
        """(width, height), as video tools give it."""
        return self.mean.shape[1], self.mean.shape[0]

    @property
    def block_shape(self) -> Shape:
        return stream_shape(self.shape)

    @property
    def quarter_shape(self) -> Shape:
        return quarter_shape(self.shape)

    @cached_property
    def Q(self) -> Tensor:
        return driving_covariance(self.A)

    @cached_property
    def quarter_mean(self) -> Tensor:
        """(3, cell rows, cell columns)."""
        return to_quarter(self.mean[None])[0]

    @cached_property
    def mean_observation(self) -> Tensor:
        """(rows, columns)."""
        return observe_quarter(self.quarter_mean[None])[0]

    def quarter_image(self, x: Tensor) -> Tensor:
        """Loadings x at the resolution of cells, (3, cell rows, cell columns), for one vector of latents."""
        return self._cell_table(x).view(3, *self.quarter_shape)

    @cached_property
    def _cell_table(self) -> TileTable:
        """The loadings' cells, with a tile for each line."""
        lines = torch.cat([run.flatten(1, 2).half() for run in self.loadings.quarter_chunks()])
        return TileTable(lines, torch.ones(lines.shape[:2], dtype=torch.bool))

    @cached_property
    def quarter_luma_loadings(self) -> Tensor:
        """(factors, cell rows, cell columns)."""
        return torch.cat([luma(run, 1) for run in self.loadings.quarter_chunks()])

    def luma_loading_chunks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the loadings' luma at full resolution, a few factors at a time, as two parts (count, height, width).

        The first part is the quarter-resolution loadings, upsampled. The second is the finer rest.
        """
        upsample = resampling.consistent(self.quarter_shape, self.shape, self.device)
        start = 0
        for fine in self.loadings.fine():
            yield upsample(self.quarter_luma_loadings[start : start + len(fine)]), fine
            start += len(fine)

    @cached_property
    def C(self) -> Tensor:
        """The paper's observation matrix, (rows x columns, factors)."""
        return downsample(self.quarter_luma_loadings, self.block_shape).flatten(1).T

    def system(self, noise: float) -> LinearSystem:
        R = self.A.new_full((len(self.C),), noise**2)
        return stationary_system(self.A, self.C, R, self.mean_observation.flatten())

    def _tiles(self) -> list[slice]:
        return [slice(start, start + _TILE) for start in range(0, self.mean.numel(), _TILE)]

    def encode(self, frames: Tensor) -> Tensor:
        """(I + W' psi^-1 W)^-1 W' psi^-1 (frame - mean): flat frames (count, values) give (count, factors)."""
        W = self.loadings.dense.flatten(0, 2)
        precision = eye_like(self.A)
        evidence = self.A.new_zeros(self.factors, len(frames))
        for tile in self._tiles():
            weighted = (W[tile] / self.noise_variance.flatten()[tile, None]).T
            centred = frames[:, tile].float().to(self.device) - self.mean.flatten()[tile]
            precision += (weighted @ W[tile].float()).to(precision.device)
            evidence += (weighted @ centred.T).to(precision.device)
        return torch.linalg.solve(precision, evidence).T.float().to(self.device)

    def decode(self, latents: Tensor) -> Tensor:
        """Latents (count, factors) give float32 frames (count, height, width, 3), not clipped."""
        x = latents.float().to(self.device)
        W = self.loadings.dense.flatten(0, 2)
        frames = x.new_empty(len(x), self.mean.numel())
        for tile in self._tiles():
            frames[:, tile] = torch.addmm(self.mean.flatten()[tile], x, W[tile].float().T)
        return frames.unflatten(1, self.mean.shape)

    cell_shape = quarter_shape  # TRANSITIONAL
    cells_of = quarter_image  # TRANSITIONAL
    mean_cells = property(lambda self: self.quarter_mean)  # TRANSITIONAL
    luma_loadings = property(lambda self: self.quarter_luma_loadings)  # TRANSITIONAL
