"""The forms that an observed stream may take, and which of them an observation has."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.names import SCALES
from .._support.tensors import ArrayLike, as_real, refuse_where, surely
from ..texture.camera import BLOCK, LUMA, luma, stream_shape
from ..texture.resampling import Shape

_NEUTRAL_LEVELS = 0.25  # grey video that went through a colour codec has less chroma than this


@dataclass(frozen=True)
class StreamFormat:
    scale: int
    shape: Shape
    colour: bool

    @property
    def luma_noise(self) -> float:
        """The noise in a sample's luma, for unit noise in each of its channels."""
        return math.hypot(*LUMA) if self.colour else 1.0

    @property
    def is_rich(self) -> bool:
        """Whether it holds more than the paper's observation."""
        return self.colour or self.scale < BLOCK

    def channels_of(self, rgb: Tensor) -> Tensor:
        """(3, rows, columns) as this stream would show it: the same, or its luma (1, rows, columns)."""
        return rgb if self.colour else luma(rgb, 0)[None]


@dataclass(frozen=True)
class Observation:
    format: StreamFormat
    planes: Tensor  # (1 or 3, rows, columns) in grey levels, NaN where lost


def _fits(side: int, full: int, scale: int) -> bool:
    """A scale that does not divide the frame may be rounded either way, or to an even number."""
    exact = full / scale
    if exact.is_integer() and side % 2:
        return side == exact
    return abs(side - exact) < (2 if side % 2 == 0 else 1) and (full % (2 * scale) > 0 or side == exact)


class Streams:
    """The streams that one model takes. A model of format 1 takes luma at scale 16 alone."""

    def __init__(self, frame: Shape, rich: bool) -> None:
        self._frame = frame
        self._rich = rich

    def scale_of(self, shape: Shape, name: str) -> int:
        exact = [scale for scale in SCALES if shape == stream_shape(self._frame, scale)]
        near = [s for s in SCALES if all(_fits(side, full, s) for side, full in zip(shape, self._frame, strict=True))]
        scale = next(iter(exact + near), None)
        got = f"{name} is {shape[1]}x{shape[0]}"
        if scale is None:
            raise DyntexError(f"{got}, but this {self._frame[1]}x{self._frame[0]} model restores {self._sizes()}")
        if not self._rich and shape != stream_shape(self._frame):
            raise DyntexError(f"{got}, but a model of format 1 restores only {self._sizes()}; train it again")
        return scale

    def _sizes(self) -> str:
        shapes = {scale: stream_shape(self._frame, scale) for scale in (SCALES if self._rich else (BLOCK,))}
        return ", ".join(f"{columns}x{rows} (scale {scale})" for scale, (rows, columns) in shapes.items())

    def read(self, observation: ArrayLike | None, device: torch.device) -> Observation | None:
        """Check what a user passes: luma (rows, columns), the same flat, or RGB (rows, columns, 3)."""
        if observation is None:
            return None
        value = as_real("observation", observation).detach()
        shapes = [stream_shape(self._frame, scale) for scale in SCALES]
        if value.ndim == 1:
            value = next((value.reshape(shape) for shape in shapes if math.prod(shape) == len(value)), value)
        if value.ndim != 2 and (value.ndim != 3 or value.shape[2] != 3):
            raise DyntexError(
                f"observation must have shape {shapes[0]}, or that of a finer scale, and then 3 if it is RGB; "
                f"got {tuple(value.shape)}"
            )
        shape = value.shape[0], value.shape[1]
        scale = self.scale_of(shape, "the observation")
        refuse_where(value.abs() > 1e4, "observation", value, "must be in grey levels, or NaN where missing")
        if surely(value.isnan().all()):
            return None
        value = value.float().to(device)
        grey = luma(value) if value.ndim == 3 else value
        if self._rich and value.ndim == 3 and surely((value - grey[..., None]).abs().nanmean() > _NEUTRAL_LEVELS):
            return Observation(StreamFormat(scale, shape, colour=True), value.permute(2, 0, 1).contiguous())
        return Observation(StreamFormat(scale, shape, colour=False), grey[None])
