"""What `evaluate` compares restoration with: simple enlargements, and methods that the user supplies."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.errors import DyntexError, warn
from ..scoring.own_code import call_own_code
from ..texture import resampling
from ..texture.grids import luma
from ..texture.texture import Texture
from ..video.reading.arrays import channel_axis, channels_last, to_numpy

MethodFactory = Callable[[], Any]

BASELINE_LABELS = {
    "baseline": "Mean frame + bicubic (baseline)",
    "bicubic": "Bicubic",
    "still+enlarged": "Still + bicubic",
}

# A method's first frame is taken to run from 0 to 1 if its brightest value is positive and below this. Clipping would
# hide the overshoot that a smaller limit misses, and a larger one would warn of truly dark frames.
_UNIT_RANGE_LIMIT = 1.5


class Enlargements:
    """Restore by bicubic enlargement U of the observation y, with or without a known picture p of the scene.

    "bicubic" shows U y, and holds its last frame in a gap. "baseline" shows p + U (y - D p), where D is the camera's
    downsampling and p is the model's mean frame, and shows p in a gap. "still+enlarged" does the same with a still.

    Args:
        texture: The model, which gives the mean frame, the size and the device.
        still: A snapshot of the scene, (3, height, width), or None.
    """

    def __init__(self, texture: Texture, still: Tensor | None) -> None:
        self._texture = texture
        self._pictures = {"baseline": texture.mean.permute(2, 0, 1)}
        if still is not None:
            self._pictures["still+enlarged"] = still.to(texture.device).float()
        self._last_bicubic = texture.mean.round().permute(2, 0, 1)
        self._stream_shape: tuple[int, ...] = ()

    @property
    def labels(self) -> dict[str, str]:
        """The label of each method that `step` returns."""
        return {name: label for name, label in BASELINE_LABELS.items() if name == "bicubic" or name in self._pictures}

    def _prepare(self, stream_shape: tuple[int, ...]) -> None:
        """Compute D p and U for observations of (channels, rows, columns)."""
        self._stream_shape = channels, rows, columns = stream_shape
        small = resampling.downsample(torch.stack(list(self._pictures.values())), (rows, columns))
        self._downsampled = small if channels == 3 else luma(small, 1)[:, None]
        self._enlarge = resampling.bicubic((rows, columns), self._texture.shape, self._texture.device)

    def step(self, observation: Tensor | None) -> dict[str, Tensor]:
        """Return each method's float RGB (height, width, 3), for a grey or RGB observation on the model's device."""
        frames = self._pictures
        if observation is not None:
            y = observation[None] if observation.ndim == 2 else observation.permute(2, 0, 1).contiguous()
            if y.shape != self._stream_shape:
                self._prepare(y.shape)
            corrections = zip(frames, self._enlarge(y - self._downsampled), strict=True)
            frames = {name: (frames[name] + correction).clamp(0, 255) for name, correction in corrections}
            self._last_bicubic = self._enlarge(y).clamp(0, 255).expand(3, -1, -1)
        return {name: planes.permute(1, 2, 0) for name, planes in (frames | {"bicubic": self._last_bicubic}).items()}


class OwnMethod:
    """Run a user's restoration method, and check each frame that it returns.

    Args:
        name: The method's name.
        factory: A function without arguments, which returns an object with `step(observation) -> frame`.
        shape: The (height, width) that its frames must have.
    """

    def __init__(self, name: str, factory: MethodFactory, shape: tuple[int, int]) -> None:
        self._what = f"the method {name!r}"
        self._shape = shape
        self._count = 0
        if not callable(factory):
            raise DyntexError(
                f"{self._what} must be a class or function that makes the method, such as "
                f"lambda: dyntex.Restorer(model), got {type(factory).__name__}"
            )
        self._method = call_own_code(self._what, factory)
        if not callable(getattr(self._method, "step", None)):
            raise DyntexError(f"{self._what} must have step(observation), but {type(self._method).__name__} has none")

    def step(self, observation: Tensor | None) -> Tensor:
        """Return the method's frame as float RGB (height, width, 3) on the CPU, clipped to 0..255."""
        # The method gets a copy, so that nothing it does can change what the other methods see.
        returned = call_own_code(self._what, self._method.step, None if observation is None else observation.clone())
        which = f"frame {self._count} of {self._what}"
        if returned is None:
            raise DyntexError(f"{which} is None; step must return a frame, even for a missing observation")
        pixels = to_numpy(returned, which)
        shape = pixels.shape
        pixels = pixels[0] if pixels.ndim == 4 and len(pixels) == 1 else pixels
        axis = channel_axis(pixels.shape, which) if pixels.ndim == 3 else None
        if (pixels.ndim != 2 and axis is None) or channels_last(pixels, axis).shape[:2] != self._shape:
            raise DyntexError(f"{which} must be RGB of shape {(*self._shape, 3)}, or grey, got the shape {shape}")
        frame = torch.from_numpy(channels_last(pixels, axis).astype("float32")).expand(-1, -1, 3)
        if not frame.isfinite().all():
            raise DyntexError(f"{which} holds NaN or infinity")
        if self._count == 0 and pixels.dtype.kind == "f" and 0 < frame.max() < _UNIT_RANGE_LIMIT:
            warn(f"{which} is nearly black: its largest value is {frame.max():.3g}, and white is 255")
        self._count += 1
        return frame.clamp(0, 255)
