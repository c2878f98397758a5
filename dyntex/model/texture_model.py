"""The public `TextureModel`, which checks its arguments and leaves the work to the `Scene` behind it."""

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
from ..texture.training_options import TrainingOptions
from ..texture.user_arrays import texture_from_arrays
from ..video.reading.depth import ValueRangeLike
from ..video.reading.series import ClipLike, open_clips
from . import file
from .scene import Scene


class _LazyLoadings:
    """The field `loadings`. It reads as a dense tensor, which quantised loadings become only when it is first read."""

    def __get__(self, model: "TextureModel | None", kind: type) -> Tensor:
        if model is None:
            raise AttributeError("loadings")  # This tells `dataclass` that the field has no default.
        return vars(model)["stored_loadings"].dense

    def __set__(self, model: "TextureModel", value: Tensor | Loadings) -> None:
        vars(model)["stored_loadings"] = DenseLoadings(value) if isinstance(value, Tensor) else value


def _decode_and_clip(texture: Texture, latents: Tensor) -> Tensor:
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
    """A model of a dynamic texture: factor analysis of a clip's frames, with stable linear dynamics.

        frame[k] = mean + loadings x[k] + N(0, noise_variance),        x[k] = A x[k - 1] + N(0, Q)

    Frames are RGB, of shape (..., height, width, 3), in grey levels from 0 to 255. The factors' values x are called
    latents. In a trained model they are N(0, I) at every step. Make a model with `fit`, `load` or `from_arrays`, and
    not by calling the class. Its arguments are its attributes, and `dataclasses.replace` gives a copy with some of them
    changed. "The paper" is Freirich, Michaeli and Meir, "Perceptual Kalman Filters" (2023).

    Args:
        mean: The mean frame, float32 (height, width, 3).
        loadings: A frame for each factor, (height, width, 3, factors), in float16 if trained and float32 if from
            arrays.
        noise_variance: The variance that the factors miss in the training frames, float32 (height, width, 3).
        A: The transition matrix of the latents, float64 (factors, factors).
        fps: The frame rate to which `A` belongs, as a `Fraction`.
        _origin: The private record that holds the rest of the model.

    Example:
        >>> model = dyntex.TextureModel.load("scene.safetensors")
        >>> truth = model.read("clip.mp4", frames="300:320")
        >>> pkf = dyntex.PerceptualKalmanFilter(model.system(noise=2, calibrated=True), steps=20)
        >>> tuple(model.render(pkf.run(model.observe(truth, noise=2))).shape)
        (20, 64, 96, 3)
    """

    mean: Tensor
    loadings: _LazyLoadings = _LazyLoadings()
    noise_variance: Tensor  # type: ignore[misc]
    A: Tensor  # type: ignore[misc]
    fps: Fraction  # type: ignore[misc]
    _origin: Scene = field(kw_only=True)

    @cached_property
    def _scene(self) -> Scene:
        """The record that the model was made from, with the fields that `dataclasses.replace` may have changed."""
        texture = replace(
            self._origin.texture,
            mean=self.mean,
            loadings=vars(self)["stored_loadings"],
            noise_variance=self.noise_variance,
            A=self.A,
            fps=self.fps,
        )
        return replace(self._origin, texture=texture)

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
        """Train a model on a clip from a fixed camera.

        Args:
            clip: A video, a TIFF stack, a .npy file, a folder of images or videos, or a list of those. It may also be
                an array or a tensor of frames, RGB or grey and with the channels first or last, or an iterable of
                frames or batches, such as a DataLoader or a generator.
            size: The model's frame in pixels, as N, "WxH" or (width, height), in multiples of 16. The clip is cropped
                about its centre and scaled to it. "full" keeps the clip's own frame. The default is a square of up to
                512.
            factors: The number of factors. The default is 128, or with a warning as many as the clip supports. A number
                that is given and cannot be had is an error.
            frames: The frames to train on, as "A:B" or (A, B), counted from 0 and without B. The default is all of
                them.
            solver: "fast", or "sklearn" for scikit-learn's `FactorAnalysis`, which holds the whole clip in memory.
            fps: The frame rate. The default is the clip's, or 30 if it has none.
            detail: Whether to also learn what restoration and sampled detail need. The paper's filters do not need it.
            seed: The seed of all random choices in training.
            device: Where to train, and where the model will be. "auto" is a GPU if there is one.
            exclude: A region or several, each (x, y, width, height) or "X,Y,W,H" in the clip's pixels. They are not
                learned, and restoration shows only the stream there, as it should for a burnt-in clock.
            full_precision: Whether to keep a large model's loadings in float16, instead of quantising them to a fifth.
            value_range: The stored values of black and white in a clip of more than 8 bits, as "LOW:HIGH" or a pair.
                By default they are found from the clip, and a warning names any unusual choice.

        Returns:
            The trained model.

        Example:
            >>> dyntex.TextureModel.fit("clip.mp4", size=32, factors=4, frames="0:60", detail=False, device="cpu")
            TextureModel(32x32, 4 factors, device=cpu)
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
        """Make a model from your own arrays, such as a PCA and a linear fit of its dynamics.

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
            >>> A = x[1:].T @ x[:-1] @ torch.linalg.inv(x.T @ x)  # the Yule-Walker estimate, which is stable
            >>> dyntex.TextureModel.from_arrays(frames.mean(0), V[:4], A, Q=torch.cov((x[1:] - x[:-1] @ A.T).T))
            TextureModel(96x64, 4 factors, device=cpu)
        """
        return cls._wrapping(Scene.of_arrays(texture_from_arrays(mean, loadings, A, Q, check_fps(fps))))

    @classmethod
    @guard_settings_no_grad
    def load(cls, path: PathLike, device: DeviceLike = "cpu") -> "TextureModel":
        """Read a model file of this or any earlier release, and check it for damage.

        Args:
            path: The file.
            device: Where to put the model. "auto" is a GPU if there is one.

        Returns:
            The model.

        Example:
            >>> dyntex.TextureModel.load("scene.safetensors")
            TextureModel(96x64, 12 factors, device=cpu)
        """
        chosen = pick_device(device)
        return cls._wrapping(file.read(path).to(chosen))

    @guard_settings_no_grad
    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the model as one safetensors file, which appears only when it is complete.

        Args:
            path: The file.
            force: Whether to overwrite a file that exists.

        Example:
            >>> model = dyntex.TextureModel.load("scene.safetensors")
            >>> model.save("copy.safetensors")
            >>> dyntex.TextureModel.load("copy.safetensors").info() == model.info()
            True
        """
        file.write(self._scene, path, force)

    def to(self, device: DeviceLike) -> "TextureModel":
        """Move the model to a device.

        Args:
            device: A torch device, or its name.

        Returns:
            A model on that device. This one stays where it is.

        Example:
            >>> dyntex.TextureModel.load("scene.safetensors").to("cpu").device
            device(type='cpu')
        """
        return self._wrapping(self._scene.to(torch.device(device)))

    def __repr__(self) -> str:
        return f"TextureModel({self.width}x{self.height}, {self.factors} factors, device={self.device})"

    @property
    def factors(self) -> int:
        """The number of factors, which is the length of a vector of latents."""
        return len(self.A)

    @property
    def width(self) -> int:
        """The width of a frame, in pixels."""
        return self.mean.shape[1]

    @property
    def height(self) -> int:
        """The height of a frame, in pixels."""
        return self.mean.shape[0]

    @property
    def device(self) -> torch.device:
        """The device of the model's arrays."""
        return self.mean.device

    @property
    def observation_shape(self) -> tuple[int, int]:
        """The (rows, columns) of the paper's observation, which has one value for each block of 16x16 pixels."""
        return self._scene.texture.block_shape

    @property
    def Q(self) -> Tensor:
        """The covariance of the noise that drives the latents, (factors, factors). If trained, it is I - A A'."""
        return self._scene.texture.Q

    @property
    def value_range(self) -> tuple[float, float] | None:
        """The stored values of black and white in the training clip, or None if it had 8 bits.

        Later clips, streams and stills of more than 8 bits are scaled to grey levels by the same range.
        """
        return self._scene.value_range

    def info(self) -> dict[str, Any]:
        """Describe the model, as `dyntex info --json` does.

        Returns:
            A dict of plain values. Among its keys are `width`, `height`, `fps`, `factors`, `training_frames`,
            `explained_variance`, `spectral_radius`, `texture_share`, `has_detail`, `value_range` and `format_version`.

        Example:
            >>> dyntex.TextureModel.load("scene.safetensors").info()["training_frames"]
            300
        """
        return self._scene.info()

    @guard_settings
    def encode(self, frames: ArrayLike) -> Tensor:
        """Estimate the latents of each frame on its own, as their posterior mean.

        For a trained model, with loadings W and noise variance psi, that is (I + W' psi^-1 W)^-1 W' psi^-1 (frame -
        mean).

        Args:
            frames: Frames of the model's size in grey levels, of shape (..., height, width, 3). They may also have
                their channels first, or be grey.

        Returns:
            float32 latents of shape (..., factors).

        Example:
            >>> model = dyntex.TextureModel.load("scene.safetensors")
            >>> tuple(model.encode(model.read("clip.mp4", frames="0:5")).shape)
            (5, 12)
        """
        given = _as_frames(frames, self.height, self.width)
        latents = self._scene.texture.encode(given.reshape(-1, self.mean.numel()))
        return latents.reshape(*given.shape[:-3], self.factors)

    @guard_settings
    def decode(self, latents: ArrayLike) -> Tensor:
        """Turn latents into frames by the paper's affine map, mean + loadings x. Gradients pass through it.

        Args:
            latents: An array or a tensor of shape (..., factors).

        Returns:
            float32 RGB frames of shape (..., height, width, 3), in grey levels. They are not clipped.

        Example:
            >>> model = dyntex.TextureModel.load("scene.safetensors")
            >>> torch.equal(model.decode(torch.zeros(12)), model.mean)
            True
        """
        return self._frames(latents, self._scene.texture.decode)

    @guard_settings_no_grad
    def render(self, latents: ArrayLike) -> Tensor:
        """Turn latents into frames in the scene's own colours, by a fixed nonlinear map without memory or noise.

        Each pixel's affine luma picks a rank among the colours that the pixel showed in training. A model from arrays
        has no such map, and gives what `decode` does, clipped. So does a model from before format 4, which warns once.

        Args:
            latents: An array or a tensor of shape (..., factors).

        Returns:
            float32 RGB frames of shape (..., height, width, 3), in grey levels from 0 to 255.

        Example:
            >>> model = dyntex.TextureModel.load("scene.safetensors")
            >>> latents, _ = model.system().sample(steps=8)
            >>> tuple(model.render(latents[0]).shape)
            (8, 64, 96, 3)
        """
        given = as_real("latents", latents)
        refuse_where(~given.isfinite(), "latents", given, "must be finite")
        return self._frames(given, self._natural_rendering)

    @cached_property
    def _natural_rendering(self) -> Callable[[Tensor], Tensor]:
        """The function behind `render`. It is kept, because making it takes a pass over all the loadings."""
        texture = self._scene.texture
        if (quantiles := self._scene.quantiles_for("natural")) is None:
            return partial(_decode_and_clip, texture)
        return rgb_frames(texture, quantiles)

    def _frames(self, latents: ArrayLike, to_frames: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply a function of latents (count, factors) to latents with any leading dimensions."""
        given = as_real("latents", latents)
        if given.shape[-1:] != (self.factors,):
            raise DyntexError(f"latents must have shape (..., {self.factors}), got {tuple(given.shape)}")
        return to_frames(given.reshape(-1, self.factors)).reshape(*given.shape[:-1], *self.mean.shape)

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
    """Return the record of a model, or read it from its file. By default a model stays and a file goes to "auto"."""
    if not isinstance(model, TextureModel):
        chosen = pick_device(device or "auto")
        return file.read(model).to(chosen)
    scene = model._scene  # noqa: SLF001 - Only this function looks behind the public model.
    return scene if device is None else scene.to(pick_device(device))


def model_file(model: ModelLike) -> PathLike | None:
    """Return the path that a job was given as its model, so that it is not overwritten, or None for an object."""
    return None if isinstance(model, TextureModel) else model
