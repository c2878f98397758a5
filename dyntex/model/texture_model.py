"""The public model."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .._support.devices import DeviceLike, pick_device
from .._support.errors import DyntexError
from .._support.files import PathLike
from .._support.names import DEFAULT_NOISE
from .._support.ranges import RangeLike, SizeLike
from .._support.settings import guard_settings, guard_settings_no_grad
from .._support.tensors import ArrayLike, as_real, refuse_where
from ..filters.system.linear_system import LinearSystem
from ..texture.array_clip import ArrayClip
from ..texture.camera import check_noise
from ..texture.loadings import DenseLoadings, Loadings
from ..texture.regions import RegionLike, parse_regions
from ..texture.render import rgb_frames
from ..texture.texture import Texture
from ..texture.training import TrainingOptions
from ..video.reading.series import open_clips
from . import file
from .scene import Scene


class _Dense:
    """The `loadings` field. It reads as a tensor, which rounded loadings become only when it is first asked for."""

    def __get__(self, model: "TextureModel | None", kind: type) -> Tensor:
        if model is None:
            raise AttributeError("loadings")  # so the field has no default
        return vars(model)["stored_loadings"].dense

    def __set__(self, model: "TextureModel", value: Tensor | Loadings) -> None:
        vars(model)["stored_loadings"] = DenseLoadings(value) if isinstance(value, Tensor) else value


def _clipped(texture: Texture, latents: Tensor) -> Tensor:
    return texture.decode(latents).clamp_(0, 255)


def _names_files(clip: object) -> bool:
    parts = clip if isinstance(clip, list | tuple) else [clip]
    return bool(parts) and all(isinstance(part, str | os.PathLike) for part in parts)


@dataclass(frozen=True, eq=False, repr=False)
class TextureModel:
    """Factor analysis of a clip's frames, with stable linear dynamics. Make one with `fit` or `load`.

    Frames are RGB, (..., height, width, 3), in grey levels from 0 to 255. Latents are N(0, I) at every step.
    """

    mean: Tensor  # (height, width, 3) float32
    loadings: _Dense = _Dense()  # (height, width, 3, factors) float16
    noise_variance: Tensor  # type: ignore[misc]  # (height, width, 3) float32
    A: Tensor  # type: ignore[misc]  # (factors, factors) float64
    fps: Fraction  # type: ignore[misc]
    _origin: Scene = field(kw_only=True)

    @cached_property
    def _scene(self) -> Scene:
        arrays = {name: vars(self)[name] for name in ("mean", "noise_variance", "A", "fps")}
        return replace(
            self._origin, texture=replace(self._origin.texture, loadings=vars(self)["stored_loadings"], **arrays)
        )

    @classmethod
    def _wrapping(cls, scene: Scene) -> "TextureModel":
        texture = scene.texture
        return cls(texture.mean, texture.loadings, texture.noise_variance, texture.A, texture.fps, _origin=scene)

    @classmethod
    @guard_settings_no_grad
    def fit(
        cls,
        clip: PathLike | Sequence[PathLike] | ArrayLike,
        *,
        size: SizeLike = None,
        factors: int | None = None,
        frames: RangeLike = None,
        solver: str = "fast",
        fps: float | Fraction | None = None,
        detail: bool = True,
        seed: int = 0,
        device: DeviceLike = "auto",
        exclude: RegionLike | Iterable[RegionLike] | None = None,
        full_precision: bool = False,
    ) -> "TextureModel":
        """Learn from a video file, a folder of images or videos, a list of these, or uint8 (frames, height, width, 3).

        `size="full"` keeps the clip's own frame; the default is a square from its centre. `factors` defaults to
        128, or with a warning to what the clip supports; a number that is asked for and cannot be had is an
        error. `detail=False` skips what only restoration needs. `exclude` lists regions (x, y, width, height),
        in the clip's pixels, where nothing finer than the stream is ever to be shown. A large model is rounded to
        a fifth of its size, unless `full_precision` is asked for.
        """
        chosen = pick_device(device)
        source = open_clips(clip, frames) if _names_files(clip) else ArrayClip(clip, frames)
        options = TrainingOptions(
            size=size,
            factors=factors,
            solver=solver,
            fps=fps,
            seed=seed,
            exclude=parse_regions(exclude),
            full_precision=full_precision,
        )
        return cls._wrapping(Scene.fit(source, options, detail, chosen))

    @classmethod
    @guard_settings_no_grad
    def load(cls, path: PathLike, device: DeviceLike = "cpu") -> "TextureModel":
        """Read and validate a model file."""
        chosen = pick_device(device)
        return cls._wrapping(file.read(path).to(chosen))

    @guard_settings_no_grad
    def save(self, path: PathLike, *, force: bool = False) -> None:
        file.write(self._scene, path, force)

    def to(self, device: DeviceLike) -> "TextureModel":
        return self._wrapping(self._scene.to(torch.device(device)))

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
        """(rows, columns) of the paper's observation."""
        return self._scene.texture.block_shape

    @property
    def Q(self) -> Tensor:
        return self._scene.texture.Q

    def info(self) -> dict[str, Any]:
        """What `dyntex info --json` prints."""
        return self._scene.info()

    @guard_settings
    def encode(self, frames: ArrayLike) -> Tensor:
        """The posterior mean of the latents, (..., factors): (I + W' psi^-1 W)^-1 W' psi^-1 (frame - mean)."""
        given = as_real("frames", frames)
        if given.shape[-3:] != self.mean.shape:
            raise DyntexError(f"frames must have shape (..., {self.height}, {self.width}, 3), got {tuple(given.shape)}")
        refuse_where(~given.isfinite(), "frames", given, "must be finite")
        latents = self._scene.texture.encode(given.reshape(-1, self.mean.numel()))
        return latents.reshape(*given.shape[:-3], self.factors)

    @guard_settings
    def decode(self, latents: ArrayLike) -> Tensor:
        """Frames (..., height, width, 3) in float32, not clipped, for latents (..., factors)."""
        return self._frames(latents, self._scene.texture.decode)

    @guard_settings_no_grad
    def render(self, latents: ArrayLike) -> Tensor:
        """As `decode`, but in the scene's own colours, from 0 to 255: a fixed nonlinear map, with no memory or noise.

        A model from before format 4 lacks that map. It gives what `decode` does, clipped, and warns once.
        """
        given = as_real("latents", latents)
        refuse_where(~given.isfinite(), "latents", given, "must be finite")
        return self._frames(given, self._natural)

    @cached_property
    def _natural(self) -> Callable[[Tensor], Tensor]:
        texture = self._scene.texture
        if (quantiles := self._scene.quantiles_for("natural")) is None:
            return partial(_clipped, texture)
        return rgb_frames(texture, quantiles)

    def _frames(self, latents: ArrayLike, way: Callable[[Tensor], Tensor]) -> Tensor:
        given = as_real("latents", latents)
        if given.shape[-1:] != (self.factors,):
            raise DyntexError(f"latents must have shape (..., {self.factors}), got {tuple(given.shape)}")
        return way(given.reshape(-1, self.factors)).reshape(*given.shape[:-1], *self.mean.shape)

    @guard_settings_no_grad
    def system(self, noise: float = DEFAULT_NOISE) -> LinearSystem:
        """The paper's system for a sensor noise in grey levels. y is an observation, flattened row by row."""
        return self._scene.texture.system(check_noise(noise))


ModelLike = TextureModel | PathLike


def open_scene(model: ModelLike, device: DeviceLike | None = None) -> Scene:
    """What a model or its file holds. With no device, a model stays where it is and a file goes to `auto`."""
    if not isinstance(model, TextureModel):
        chosen = pick_device(device or "auto")
        return file.read(model).to(chosen)
    scene = model._scene  # noqa: SLF001 - the one door from the public model to its parts
    return scene if device is None else scene.to(pick_device(device))


def model_file(model: ModelLike) -> PathLike | None:
    return None if isinstance(model, TextureModel) else model
