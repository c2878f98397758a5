"""Checks of the observations that a user passes in."""

import math

from torch import Tensor

from ..._support.errors import DyntexError
from ..._support.names import SCALES
from ..._support.tensors import ArrayLike, as_real, refuse_where
from ...texture.camera import stream_shape
from ...texture.resampling import Shape
from ...texture.texture import Texture
from ...video.geometry import may_show_whole
from ..stream import luma_of
from .similarity import SceneMatcher

# Noise can take a value well outside 0 to 255, but not beyond this. A larger one is in other units, such as 16 bits.
_LARGEST_VALUE = 1e4


def read_observation(observation: ArrayLike | None, frame: Shape) -> Tensor | None:
    """Check an observation, and convert it to float32 planes (1 or 3, rows, columns) on the CPU.

    Args:
        observation: Luma (rows, columns), the same flattened, or RGB (rows, columns, 3), in grey levels, with NaN for
            lost values. Flat luma must have the size of one of the standard scales.
        frame: The model's (height, width).

    Returns:
        The planes, or None if the observation is None or all of it is NaN.
    """
    if observation is None:
        return None
    values = as_real("observation", observation).detach().cpu().float()
    if values.ndim == 1:
        shapes = [stream_shape(frame, scale) for scale in SCALES]
        values = next((values.reshape(shape) for shape in shapes if math.prod(shape) == len(values)), values)
    if values.ndim != 2 and (values.ndim != 3 or values.shape[2] != 3):
        raise DyntexError(
            f"observation must have shape {stream_shape(frame)}, or that of another scale, and then 3 if it is RGB; "
            f"got {tuple(values.shape)}"
        )
    # One pass over the values clears most frames. Both extremes are NaN if any value is, which fails the comparison.
    if values.numel() and not all(abs(float(extreme)) <= _LARGEST_VALUE for extreme in values.aminmax()):
        too_large = values.abs() > _LARGEST_VALUE
        refuse_where(too_large, "observation", values, "must be in grey levels, or NaN where missing")
        if values.isnan().all():
            return None
    return values[None] if values.ndim == 2 else values.permute(2, 0, 1).contiguous()


def check_stream_shape(planes: Tensor, texture: Texture, matcher: SceneMatcher) -> None:
    """Raise an error unless planes (channels, rows, columns) can show the model's whole view, at no larger a size.

    A stream of an unusual aspect ratio may be cropped, which is wrong, or squeezed, which is fine. It is accepted if
    `matcher` finds that it looks like the model's scene.
    """
    _, height, width = planes.shape
    sizes = "the stream is {}x{}, but this {}x{} model restores".format(width, height, *texture.size)
    example = "{1}x{0}".format(*texture.block_shape)
    # An encoder rounds an odd side up to an even one.
    is_larger = all(side > full + full % 2 for side, full in zip((width, height), texture.size, strict=True))
    if is_larger or not planes.numel():
        raise DyntexError(f"{sizes} streams up to its own size, such as {example}; `dyntex degrade` makes one")
    if not may_show_whole((width, height), texture.size) and not matcher.shows_scene(luma_of(planes)):
        raise DyntexError(
            f"{sizes} streams of its own shape, such as {example}, or its whole view squeezed to another; crop the "
            "stream as the training clip was cropped, which `dyntex degrade` does, or train with --size full"
        )
