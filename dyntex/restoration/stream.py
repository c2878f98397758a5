"""The forms that an observed stream may take, and which of them an observation has."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._support.errors import DyntexError
from .._support.names import SCALES
from .._support.tensors import ArrayLike, as_real, refuse_where
from ..texture import resampling
from ..texture.camera import LUMA, stream_shape
from ..texture.grids import luma
from ..texture.resampling import Shape
from ..texture.texture import Texture
from ..video.geometry import may_show_whole

_FINE_SCALE = 5  # pixels across a sample; in a stream this fine, the learned estimator finds nothing more
_NEUTRAL_LEVELS = 0.25  # grey video that went through a colour codec has less chroma than this


@dataclass(frozen=True)
class StreamFormat:
    shape: Shape
    colour: bool

    @property
    def luma_noise(self) -> float:
        """The noise in a sample's luma, for unit noise in each of its channels."""
        return math.hypot(*LUMA) if self.colour else 1.0

    def fits_in(self, shape: Shape) -> bool:
        return self.shape[0] <= shape[0] and self.shape[1] <= shape[1]

    def noise_left(self, shape: Shape) -> float:
        """Of unit noise, after averaging the stream down to that shape."""
        return math.sqrt(min(1, shape[0] / self.shape[0]) * min(1, shape[1] / self.shape[1]))

    def channels_of(self, rgb: Tensor) -> Tensor:
        """(3, rows, columns) as this stream would show it: the same, or its luma (1, rows, columns)."""
        return rgb if self.colour else luma(rgb, 0)[None]


def luma_of(planes: Tensor) -> Tensor:
    """(1 or 3, rows, columns) gives (rows, columns)."""
    return planes[0] if len(planes) == 1 else luma(planes, 0)


class Grid:
    """The grid on which a stream is compared with the model: its own, or the cells' where the stream is finer."""

    def __init__(self, format: StreamFormat, texture: Texture) -> None:
        cells = texture.quarter_shape
        self.format = format
        self.shape = format.shape if format.fits_in(cells) else cells
        self.scale = math.sqrt(math.prod(texture.shape) / math.prod(self.shape))  # pixels across a sample
        self.is_coarse = self.scale > _FINE_SCALE
        self._texture = texture
        self.from_cells = self.between(cells, self.shape)
        self.to_quarter = self.between(self.shape, cells)
        self.to_blocks = self.between(self.shape, texture.block_shape)

    def between(self, source: Shape, target: Shape) -> resampling.Resampler:
        return resampling.between(source, target, self._texture.shape, self._texture.device)


def check_stream_shape(planes: Tensor, texture: Texture, resembles_scene: Callable[[Tensor], bool]) -> None:
    """A stream shows the model's whole view, no larger than the model does. If it is squeezed, it must look like it."""
    _, height, width = planes.shape
    got = "the stream is {}x{}, but this {}x{} model restores".format(width, height, *texture.size)
    example = "{1}x{0}".format(*texture.block_shape)
    if not planes.numel() or all(
        side > full + full % 2 for side, full in zip((width, height), texture.size, strict=True)
    ):
        raise DyntexError(f"{got} streams up to its own size, such as {example}; `dyntex degrade` makes one")
    if not may_show_whole((width, height), texture.size) and not resembles_scene(luma_of(planes)):
        raise DyntexError(
            f"{got} streams of its own shape, such as {example}, or its whole view squeezed to another; crop the "
            "stream as the training clip was cropped, which `dyntex degrade` does, or train with --size full"
        )


def read_observation(observation: ArrayLike | None, frame: Shape) -> Tensor | None:
    """Check what a user passes: luma (rows, columns), the same flat, or RGB (rows, columns, 3).

    Returns planes (1 or 3, rows, columns) on the CPU, with NaN where lost, or None if all is.
    """
    if observation is None:
        return None
    value = as_real("observation", observation).detach().cpu().float()
    if value.ndim == 1:
        shapes = [stream_shape(frame, scale) for scale in SCALES]
        value = next((value.reshape(shape) for shape in shapes if math.prod(shape) == len(value)), value)
    if value.ndim != 2 and (value.ndim != 3 or value.shape[2] != 3):
        raise DyntexError(
            f"observation must have shape {stream_shape(frame)}, or that of another scale, and then 3 if it is RGB; "
            f"got {tuple(value.shape)}"
        )
    if value.numel() and not all(abs(float(end)) <= 1e4 for end in value.aminmax()):
        refuse_where(value.abs() > 1e4, "observation", value, "must be in grey levels, or NaN where missing")
        if value.isnan().all():
            return None
    return value[None] if value.ndim == 2 else value.permute(2, 0, 1).contiguous()


def is_neutral(planes: Tensor) -> bool:
    """Whether RGB planes hold grey alone."""
    return not (planes - luma(planes, 0)).abs_().nanmean() > _NEUTRAL_LEVELS
