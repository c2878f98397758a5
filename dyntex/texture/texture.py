"""The dynamic texture model: factor analysis of frames, with linear dynamics of the factors' values, the latents.

    frame_k = mean + W x_k + N(0, diag(psi)),        x_k = A x_(k-1) + N(0, Q),        x_k ~ N(0, P0).

A trained model has white latents: P0 = I and Q = I - A A'. A model made from a user's arrays may have any Q.

W holds the *loadings*, one frame for each factor, and psi is a variance for each pixel and colour. "The paper" is
Freirich, Michaeli and Meir, "Perceptual Kalman Filters" (2023). Its observation is each block's mean luma, y = C x +
offset + noise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import torch
from torch import Tensor

from .._support.devices import float64_device
from ..filters.linalg import eye_like
from . import resampling
from .camera import Shape, stream_shape
from .dynamics import driving_covariance, stationary_covariance, whiten_dynamics
from .grids import luma, observe_quarter, quarter_shape, to_quarter
from .loadings import DenseLoadings, Loadings
from .quantiles import QuantileTable
from .regions import Region
from .tiles import TileTable

# The loadings of this many values are converted to float32 at a time. More would leave the cache, and fewer cost calls.
_TILE_VALUES = 8192


@dataclass(frozen=True, eq=False)
class Texture:
    """The arrays of the model. Frames are RGB (height, width, 3), in grey levels from 0 to 255.

    A *block* is 16x16 pixels, and gives one value of the paper's observation. At *quarter resolution* a block is 4x4
    samples, each of which is the mean of its pixels.

    Attributes:
        mean: The mean frame, float32 (height, width, 3).
        loadings: W, which holds one frame for each factor.
        noise_variance: psi, float32 (height, width, 3). It is the variance that the factors miss in training.
        A: The transition matrix, float64 (factors, factors).
        fps: The frame rate to which A belongs.
        given_Q: The driving noise's covariance in a model made from arrays. It is None in a trained model.
        held_out_ratio: The variance that the factors miss on unseen frames, over the variance that they explain (see
            `calibration.py`). It is None if it was not measured.
        quantiles: The table for the natural rendering. Models from arrays, and of formats 1 to 3, have none.
        typical_motion: How much each place changes in most moments (see `motion_map.py`). It stays on the CPU. Models
            of formats 1 to 3 have none.
        excluded: The rectangles that were not learned, in the model's pixels.
    """

    mean: Tensor
    loadings: Loadings
    noise_variance: Tensor
    A: Tensor
    fps: Fraction
    given_Q: Tensor | None = None
    held_out_ratio: float | None = None
    quantiles: QuantileTable | None = None
    typical_motion: Tensor | None = None
    excluded: Sequence[Region] = ()

    def to(self, device: torch.device) -> "Texture":
        """Return the model on `device`. The dynamics stay on the CPU if the device has no float64."""
        if device == self.device:
            return self
        return replace(
            self,
            mean=self.mean.to(device),
            loadings=self.loadings.to(device),
            noise_variance=self.noise_variance.to(device),
            A=self.A.to(float64_device(device)),
            given_Q=None if self.given_Q is None else self.given_Q.to(float64_device(device)),
            quantiles=self.quantiles and self.quantiles.to(device),
        )

    @property
    def factors(self) -> int:
        """The number of factors."""
        return len(self.A)

    @property
    def device(self) -> torch.device:
        """The device of the mean frame and the loadings."""
        return self.mean.device

    @property
    def shape(self) -> Shape:
        """A frame's (height, width)."""
        return self.mean.shape[0], self.mean.shape[1]

    @property
    def size(self) -> tuple[int, int]:
        """A frame's (width, height), in the order that video tools use."""
        return self.mean.shape[1], self.mean.shape[0]

    @property
    def block_shape(self) -> Shape:
        """The (rows, columns) of blocks in a frame."""
        return stream_shape(self.shape)

    @property
    def quarter_shape(self) -> Shape:
        """A frame's (rows, columns) at quarter resolution."""
        return quarter_shape(self.shape)

    @cached_property
    def Q(self) -> Tensor:
        """The covariance of the noise that drives the latents, (factors, factors)."""
        return driving_covariance(self.A) if self.given_Q is None else self.given_Q

    @cached_property
    def P0(self) -> Tensor:
        """The covariance of the latents at every step, (factors, factors)."""
        return eye_like(self.A) if self.given_Q is None else stationary_covariance(self.A, self.given_Q)

    def whitened(self) -> "Texture":
        """Return a model of the same videos whose latents are white, as those of a trained model already are."""
        if self.given_Q is None:
            return self
        A, root = whiten_dynamics(self.A, self.P0)
        loadings = self.loadings.dense.float() @ root.float().to(self.device)
        return replace(self, A=A, given_Q=None, loadings=DenseLoadings(loadings))

    @cached_property
    def quarter_mean(self) -> Tensor:
        """The mean frame at quarter resolution, (3, rows, columns)."""
        return to_quarter(self.mean[None])[0]

    @cached_property
    def mean_observation(self) -> Tensor:
        """The paper's observation of the mean frame, (block rows, block columns)."""
        return observe_quarter(self.quarter_mean[None])[0]

    @cached_property
    def C(self) -> Tensor:
        """The paper's observation matrix, (blocks, factors). Each column is the observation of one factor."""
        return torch.cat([observe_quarter(chunk) for chunk in self.loadings.quarter_chunks()]).flatten(1).T

    def quarter_image(self, x: Tensor) -> Tensor:
        """Return W x at quarter resolution, (3, rows, columns), for one vector of latents. The mean is not added."""
        return self._quarter_table(x).view(3, *self.quarter_shape)

    @cached_property
    def _quarter_table(self) -> TileTable:
        """The quarter-resolution loadings, with one tile for each row of each colour."""
        rows = torch.cat([chunk.flatten(1, 2).half() for chunk in self.loadings.quarter_chunks()])
        return TileTable(rows, torch.ones(rows.shape[:2], dtype=torch.bool))

    @cached_property
    def quarter_luma_loadings(self) -> Tensor:
        """The luma of the loadings at quarter resolution, (factors, rows, columns)."""
        return torch.cat([luma(chunk, 1) for chunk in self.loadings.quarter_chunks()])

    def luma_loading_chunks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the loadings' luma at full resolution, a few factors at a time, as two parts (count, height, width).

        The first part is the quarter-resolution loadings, upsampled. The second is the finer rest.
        """
        upsample = resampling.consistent(self.quarter_shape, self.shape, self.device)
        start = 0
        for fine in self.loadings.fine():
            yield upsample(self.quarter_luma_loadings[start : start + len(fine)]), fine
            start += len(fine)

    def _tiles(self) -> list[slice]:
        return [slice(start, start + _TILE_VALUES) for start in range(0, self.mean.numel(), _TILE_VALUES)]

    def encode(self, frames: Tensor) -> Tensor:
        """Return the posterior mean of the latents, (count, factors), for flat frames (count, values).

        It is (I + P0 W' psi^-1 W)^-1 P0 W' psi^-1 (frame - mean), a form that holds for a singular P0 too.
        """
        W = self.loadings.dense.flatten(0, 2)
        information = torch.zeros_like(self.A)
        evidence = self.A.new_zeros(self.factors, len(frames))
        for tile in self._tiles():
            weighted = (W[tile] / self.noise_variance.flatten()[tile, None]).T
            centred = frames[:, tile].float().to(self.device) - self.mean.flatten()[tile]
            information += (weighted @ W[tile].float()).to(self.A.device)
            evidence += (weighted @ centred.T).to(self.A.device)
        latents = torch.linalg.solve(eye_like(self.A) + self.P0 @ information, self.P0 @ evidence)
        return latents.T.float().to(self.device)

    def decode(self, latents: Tensor) -> Tensor:
        """Return mean + W x as float32 frames (count, height, width, 3), not clipped, for latents (count, factors)."""
        x = latents.float().to(self.device)
        W = self.loadings.dense.flatten(0, 2)
        frames = x.new_empty(len(x), self.mean.numel())
        for tile in self._tiles():
            frames[:, tile] = torch.addmm(self.mean.flatten()[tile], x, W[tile].float().T)
        return frames.unflatten(1, self.mean.shape)
