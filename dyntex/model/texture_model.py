"""The public model."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.devices import DeviceLike, pick_device, require_memory
from .._support.errors import DyntexError, check_seed
from .._support.files import PathLike
from .._support.names import BLOCK, DEFAULT_NOISE
from .._support.ranges import RangeLike, SizeLike, check_fps
from .._support.settings import guard_settings, guard_settings_no_grad
from .._support.tensors import ArrayLike, as_real, refuse_where
from ..filters.system.linear_system import LinearSystem
from ..texture.camera import check_noise
from ..texture.loadings import DenseLoadings, Loadings
from ..texture.observation import Degradation, ObservationModel
from ..texture.regions import RegionLike, parse_regions
from ..texture.render import rgb_frames
from ..texture.texture import Texture
from ..texture.training import TrainingOptions
from ..texture.user_arrays import texture_from_arrays
from ..video.reading.depth import ValueRangeLike
from ..video.reading.series import ClipLike, open_clips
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


def _as_frames(frames: ArrayLike, height: int, width: int) -> Tensor:
    """Return finite frames of the given size as (..., height, width, 3). They may be grey, or have channels first."""
    given = as_real("frames", frames)
    if given.is_floating_point():
        refuse_where(~given.isfinite(), "frames", given, "must be finite")
    if given.shape[-3:] in ((height, width, 3), (height, width, 1)):
        return given.expand(*given.shape[:-1], 3)
    expected = f"frames must have shape (..., {height}, {width}, 3), got {tuple(given.shape)}"
    if given.shape[-2:] != (height, width):
        raise DyntexError(f"{expected}; `read` brings a clip to the model's size")
    if given.shape == (3, height, width):
        raise DyntexError(f"{expected}, which could be one RGB frame or three grey ones")
    has_channels = given.ndim > 3 and given.shape[-3] in (1, 3)
    last = given.movedim(-3, -1) if has_channels else given[..., None]
    return last.expand(*last.shape[:-1], 3)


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
        clip: ClipLike,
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
        value_range: ValueRangeLike = None,
    ) -> "TextureModel":
        """Learn from a video file, a folder of images or videos, a list of these, or uint8 (frames, height, width, 3).

        `size="full"` keeps the clip's own frame; the default is a square from its centre. `factors` defaults to
        128, or with a warning to what the clip supports; a number that is asked for and cannot be had is an
        error. `detail=False` skips what only restoration needs. `exclude` lists regions (x, y, width, height),
        in the clip's pixels, where nothing finer than the stream is ever to be shown. A large model is rounded to
        a fifth of its size, unless `full_precision` is asked for.
        """
        chosen = pick_device(device)
        options = TrainingOptions(
            size=size,
            factors=factors,
            solver=solver,
            fps=fps,
            seed=seed,
            exclude=parse_regions(exclude),
            full_precision=full_precision,
        )
        source = open_clips(clip, frames, value_range=value_range, training=True)
        return cls._wrapping(Scene.fit(source, options, detail, chosen))

    @classmethod
    @guard_settings_no_grad
    def from_arrays(
        cls, mean: ArrayLike, loadings: ArrayLike, A: ArrayLike, Q: ArrayLike | None = None, fps: float | Fraction = 30
    ) -> "TextureModel":
        """Make a model from your own arrays, such as a PCA and a least-squares fit of its dynamics.

        The model is frame = mean + loadings x, with x[k] = A x[k - 1] + N(0, Q). The arrays are copied and not
        rescaled, so the latents keep your coordinates. The model saves, renders, synthesizes and runs in the
        experiments. It has learned nothing from footage, so `render` is linear, and restoration adds no detail.

        Args:
            mean: The mean frame in grey levels (0 to 255), of shape (height, width, 3), (3, height, width) or, if it
                is grey, (height, width).
            loadings: One frame for each factor, laid out like `mean`, with the factors last or first. The frames may be
                flat, so scikit-learn's `components_` will do.
            A: The transition matrix, (factors, factors). Its spectral radius must be below 1.
            Q: The covariance of the driving noise, (factors, factors), or its diagonal. The default is I - A A',
                without any negative eigenvalues, which suits latents of unit variance.
            fps: The frame rate to which `A` belongs.

        Returns:
            A model on the CPU.

        Example:
            >>> frames = dyntex.TextureModel.load("scene.safetensors").read("clip.mp4", frames="0:60").float()
            >>> U, S, V = torch.linalg.svd((frames - frames.mean(0)).flatten(1), full_matrices=False)
            >>> x = U[:, :4] * S[:4]
            >>> A = torch.linalg.lstsq(x[:-1], x[1:]).solution.T
            >>> dyntex.TextureModel.from_arrays(frames.mean(0), V[:4], A, Q=torch.cov((x[1:] - x[:-1] @ A.T).T))
            TextureModel(96x64, 4 factors, device=cpu)
        """
        return cls._wrapping(Scene.of_arrays(texture_from_arrays(mean, loadings, A, Q, check_fps(fps))))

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

    @property
    def value_range(self) -> tuple[float, float] | None:
        """The stored values of black and white in the training clip, or None if it had 8 bits.

        Later clips, streams and stills of more than 8 bits are scaled to grey levels by the same range.
        """
        return self._scene.value_range

    def info(self) -> dict[str, Any]:
        """What `dyntex info --json` prints."""
        return self._scene.info()

    @guard_settings
    def encode(self, frames: ArrayLike) -> Tensor:
        """The posterior mean of the latents, (..., factors): (I + W' psi^-1 W)^-1 W' psi^-1 (frame - mean)."""
        given = _as_frames(frames, self.height, self.width)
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
    def read(self, clip: ClipLike, frames: RangeLike = None, *, value_range: ValueRangeLike = None) -> Tensor:
        """Read a clip as training read its own: cropped about the centre, and scaled to the model's size.

        Args:
            clip: Anything that `fit` takes.
            frames: The frames to read, as "A:B" or (A, B), counted from 0 and without B. The default is all of them.
            value_range: The stored values of black and white in a clip of more than 8 bits, as "LOW:HIGH" or a pair.
                The default is the model's `value_range`, unless the clip is clearly in other units.

        Returns:
            uint8 RGB frames of shape (frames, height, width, 3), on the CPU.

        Example:
            >>> truth = dyntex.TextureModel.load("scene.safetensors").read("clip.mp4", frames="300:350")
            >>> tuple(truth.shape), truth.dtype
            ((50, 64, 96, 3), torch.uint8)
        """
        source = open_clips(clip, frames, value_range=value_range, model_range=self.value_range)
        job = f"reading {len(source.span)} frames of {source.name}"
        require_memory(len(source.span) * self.mean.numel(), job, "choose fewer with frames=")
        return torch.from_numpy(source.read((self.width, self.height), self._scene.view))

    @guard_settings_no_grad
    def observe(
        self,
        frames: ArrayLike,
        noise: float = DEFAULT_NOISE,
        seed: int = 0,
        *,
        scale: int = BLOCK,
        colour: bool = False,
        degradation: Degradation | None = None,
    ) -> Tensor:
        """Observe frames as `system` assumes that they are observed, with white Gaussian noise.

        Args:
            frames: Frames of the model's size in grey levels, of shape (..., height, width, 3). They may also have
                their channels first, or be grey. `read` brings a clip to this form.
            noise: The noise's standard deviation, in grey levels.
            seed: The seed of the noise. With the same seed, `evaluate` sees the same observations.
            scale: The side of the square of pixels that each observed value averages. The paper's is 16.
            colour: Whether to observe RGB instead of luma.
            degradation: Your own observation, in place of `scale` and `colour`. See `system`.

        Returns:
            float32 observations of shape (..., m). The camera's are flattened from (rows, columns), or from
            (rows, columns, 3) in colour.

        Example:
            >>> model = dyntex.TextureModel.load("scene.safetensors")
            >>> truth = model.read("clip.mp4", frames="0:10")
            >>> tuple(model.observe(truth, noise=2).shape), tuple(model.observe(truth, scale=4, colour=True).shape)
            ((10, 24), (10, 1152))
        """
        noise, random = check_noise(noise), np.random.default_rng(check_seed(seed))
        given = _as_frames(frames, self.height, self.width)
        observation = ObservationModel((self.height, self.width), scale, colour, degradation, self.device)
        y = observation.observe(given.reshape(-1, *self.mean.shape), noise, random)
        return y.reshape(*given.shape[:-3], observation.size)

    @guard_settings_no_grad
    def system(
        self,
        noise: float = DEFAULT_NOISE,
        *,
        calibrated: bool = False,
        scale: int = BLOCK,
        colour: bool = False,
        degradation: Degradation | None = None,
    ) -> LinearSystem:
        """Return the linear system whose states are the latents and whose observations are those of `observe`.

        Args:
            noise: The standard deviation of the sensor's noise, in grey levels.
            calibrated: Whether R also includes what the factors miss on frames that they were not trained on. Use it
                for real frames, on which the paper's R = noise^2 can do worse than the mean frame. It also damps A
                slightly, and keeps the latents' covariance. Leave it off for observations sampled from the system.
            scale: The side of the square of pixels that each observed value averages. The paper's is 16.
            colour: Whether to observe RGB instead of luma.
            degradation: Your own observation, in place of `scale` and `colour`. It is an affine function of a float32
                tensor of frames (N, 3, height, width), in grey levels and on the model's device, and returns (N, ...).
                A torchvision blur or a product with a mask is one. A random or nonlinear function is refused.

        Returns:
            A `LinearSystem` with `factors` states, which starts in its stationary distribution. Its R is diagonal.

        Example:
            >>> model = dyntex.TextureModel.load("scene.safetensors")
            >>> truth = model.read("clip.mp4", frames="300:320")
            >>> left_half = lambda frames: frames[..., :48]
            >>> system = model.system(2, calibrated=True, degradation=left_half)
            >>> latents = dyntex.KalmanFilter(system).run(model.observe(truth, 2, degradation=left_half))
            >>> tuple(model.decode(latents).shape)
            (20, 64, 96, 3)
        """
        noise = check_noise(noise)
        observation = ObservationModel((self.height, self.width), scale, colour, degradation, self.device)
        return self._scene.system(noise, observation, bool(calibrated))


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
