"""The texture model: frame = mean + loadings x, with x_k = A x_(k-1) + N(0, I - A A')."""

import os
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._support.devices import DeviceLike, float64_device, pick_device
from .._support.errors import DyntexError
from .._support.files import PathLike
from .._support.names import DEFAULT_NOISE
from .._support.ranges import RangeLike, SizeLike
from .._support.tensors import ArrayLike, as_real, refuse_where
from ..filters.linalg import eye_like, spectral_radius
from ..filters.system import LinearSystem
from ..video.clip import ArrayClip, Clip
from . import storage, training
from .camera import BLOCK, CELL, check_noise, observe_cells, to_cells
from .detail import Detail
from .dynamics import driving_covariance, stationary_system

_TILE = 8192  # values whose loadings are widened to float32 at a time


@dataclass(frozen=True, eq=False, repr=False)
class TextureModel:
    """Factor analysis of a clip's frames, with stable linear dynamics. Make one with `fit` or `load`.

    Frames are RGB, (..., height, width, 3), in grey levels from 0 to 255. Latents are N(0, I) at every step.
    """

    mean: Tensor  # (height, width, 3) float32
    loadings: Tensor  # (height, width, 3, factors) float16
    noise_variance: Tensor  # (height, width, 3) float32
    A: Tensor  # (factors, factors) float64
    fps: Fraction
    _checksums: Tensor = field(kw_only=True)  # of each training frame
    _report: storage.Report = field(kw_only=True)
    _detail: Detail | None = field(kw_only=True)

    @classmethod
    def fit(
        cls,
        clip: PathLike | ArrayLike,
        *,
        size: SizeLike = None,
        factors: int | None = None,
        frames: RangeLike = None,
        solver: str = "fast",
        fps: float | Fraction | None = None,
        detail: bool = True,
        seed: int = 0,
        device: DeviceLike = "auto",
    ) -> "TextureModel":
        """Learn from a video file, a folder of images, or a uint8 array (frames, height, width, 3).

        `factors` defaults to 128, or with a warning to what the clip supports; a number that is asked for and
        cannot be had is an error. `detail=False` skips the stage that only restoration needs.
        """
        chosen = pick_device(device)
        source = Clip(clip, frames) if isinstance(clip, str | os.PathLike) else ArrayClip(clip, frames)
        options: dict[str, Any] = {"size": size, "factors": factors, "solver": solver, "fps": fps, "detail": detail}
        return cls(**training.train(source, seed=seed, device=chosen, **options)).to(chosen)

    @classmethod
    def load(cls, path: PathLike, device: DeviceLike = "cpu") -> "TextureModel":
        """Read and validate a model file."""
        chosen = pick_device(device)
        return cls(**storage.read(path)).to(chosen)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        storage.write(vars(self), path, force)

    def to(self, device: DeviceLike) -> "TextureModel":
        device = torch.device(device)
        moved: dict[str, Any] = {k: getattr(self, k).to(device) for k in ("mean", "loadings", "noise_variance")}
        return replace(
            self, **moved, A=self.A.to(float64_device(device)), _detail=self._detail and self._detail.to(device)
        )

    def __repr__(self) -> str:
        return f"TextureModel({self.width}x{self.height}, {self.factors} factors, device={self.device})"

    @property
    def factors(self) -> int:
        return len(self.A)

    @property
    def width(self) -> int:
        return self.mean.shape[1]

    @property
    def height(self) -> int:
        return self.mean.shape[0]

    @property
    def device(self) -> torch.device:
        return self.mean.device

    @property
    def observation_shape(self) -> tuple[int, int]:
        """(rows, columns) of an observation."""
        return self.height // BLOCK, self.width // BLOCK

    @cached_property
    def Q(self) -> Tensor:
        return driving_covariance(self.A)

    def info(self) -> dict[str, Any]:
        """What `dyntex info --json` prints."""
        return {
            "format_version": storage.FORMAT_VERSION,
            "factors": self.factors,
            "width": self.width,
            "height": self.height,
            "fps": float(self.fps),
            "training_frames": len(self._checksums),
            "frames_per_factor": len(self._checksums) / self.factors,
            "spectral_radius": spectral_radius(self.A),
            "has_detail": self._detail is not None,
            **vars(self._report),
        }

    def _tiles(self) -> list[slice]:
        return [slice(start, start + _TILE) for start in range(0, self.mean.numel(), _TILE)]

    def encode(self, frames: ArrayLike) -> Tensor:
        """The posterior mean of the latents, (..., factors): (I + W' psi^-1 W)^-1 W' psi^-1 (frame - mean)."""
        given = as_real("frames", frames)
        if given.shape[-3:] != self.mean.shape:
            raise DyntexError(f"frames must have shape (..., {self.height}, {self.width}, 3), got {tuple(given.shape)}")
        refuse_where(~given.isfinite(), "frames", given, "must be finite")
        rows, W, precision = (given.reshape(-1, self.mean.numel()), self.loadings.flatten(0, 2), eye_like(self.A))
        evidence = self.A.new_zeros(self.factors, len(rows))
        for tile in self._tiles():
            weighted = (W[tile] / self.noise_variance.flatten()[tile, None]).T
            precision += (weighted @ W[tile].float()).to(precision.device)
            evidence += (weighted @ (rows[:, tile].float().to(self.device) - self.mean.flatten()[tile]).T).to(
                precision.device
            )
        latents = torch.linalg.solve(precision, evidence).T
        return latents.float().to(self.device).reshape(*given.shape[:-3], self.factors)

    def decode(self, latents: ArrayLike) -> Tensor:
        """Frames (..., height, width, 3) in float32, not clipped, for latents (..., factors)."""
        given = as_real("latents", latents)
        if given.shape[-1:] != (self.factors,):
            raise DyntexError(f"latents must have shape (..., {self.factors}), got {tuple(given.shape)}")
        x, W = given.reshape(-1, self.factors).float().to(self.device), self.loadings.flatten(0, 2)
        frames = x.new_empty(len(x), self.mean.numel())
        for tile in self._tiles():
            frames[:, tile] = torch.addmm(self.mean.flatten()[tile], x, W[tile].float().T)
        return frames.reshape(*given.shape[:-1], *self.mean.shape)

    def system(self, noise: float = DEFAULT_NOISE) -> LinearSystem:
        """The paper's system for a sensor noise in grey levels. y is an observation, flattened row by row."""
        R = torch.full_like(self._C[:, 0].to(self.A.device), check_noise(noise) ** 2, dtype=torch.float64)
        return stationary_system(self.A, self._C, R, self._mean_observation.flatten())

    @cached_property
    def _cell_loadings(self) -> Tensor:
        """(factors, 3, height / 4, width / 4)."""
        bands = [band.float().sum(0).unflatten(0, (-1, CELL)).sum(1) for band in self.loadings.split(CELL)]
        return (torch.stack(bands) / CELL**2).permute(3, 2, 0, 1).contiguous()

    @cached_property
    def _C(self) -> Tensor:
        return observe_cells(self._cell_loadings).flatten(1).T

    @cached_property
    def _mean_observation(self) -> Tensor:
        return observe_cells(to_cells(self.mean[None]))[0]


ModelLike = TextureModel | PathLike


def open_model(model: ModelLike, device: DeviceLike | None) -> TextureModel:
    """A model from itself or its file. With no device, a model stays where it is and a file goes to `auto`."""
    if isinstance(model, TextureModel):
        return model if device is None else model.to(pick_device(device))
    return TextureModel.load(model, device or "auto")


def model_file(model: ModelLike) -> PathLike | None:
    return None if isinstance(model, TextureModel) else model
