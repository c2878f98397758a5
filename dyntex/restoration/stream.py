"""The size and colour of the *stream*, which is the small video that is being restored, and the grid it is used on.

*Planes* are a tensor (channels, rows, columns), with one channel for luma or three for RGB. A *pixel* is one of the
model's full-size frame, and a *sample* is one of the stream or of the grid. *Quarter resolution* has one sample for 4x4
pixels.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from ..texture import resampling
from ..texture.camera import LUMA
from ..texture.grids import luma
from ..texture.resampling import Shape
from ..texture.texture import Texture

# A stream is coarse if one sample spans more than this many pixels. The learned upsampling reads only the means of
# 16x16 pixels, so on a finer stream it costs time and adds nothing to what the stream shows itself.
_COARSE_SCALE = 5


def luma_of(planes: Tensor) -> Tensor:
    """Return the luma (rows, columns) of grey or RGB planes."""
    return planes[0] if len(planes) == 1 else luma(planes, 0)


@dataclass(frozen=True)
class StreamFormat:
    """The (rows, columns) of a stream's frames, and whether they are RGB."""

    shape: Shape
    colour: bool

    @property
    def luma_noise_gain(self) -> float:
        """The standard deviation of a sample's luma, if each of its channels has independent noise of deviation 1."""
        return math.hypot(*LUMA) if self.colour else 1.0

    def fits_in(self, shape: Shape) -> bool:
        """Return whether the stream has no more rows and no more columns than `shape`."""
        return self.shape[0] <= shape[0] and self.shape[1] <= shape[1]

    def noise_gain_at(self, shape: Shape) -> float:
        """Return the factor by which averaging the stream down to `shape` scales its noise's standard deviation."""
        return math.sqrt(min(1, shape[0] / self.shape[0]) * min(1, shape[1] / self.shape[1]))

    def channels_of(self, rgb: Tensor) -> Tensor:
        """Return RGB planes in the stream's channels: unchanged, or as one plane of luma."""
        return rgb if self.colour else luma(rgb, 0)[None]


class StreamGrid:
    """The grid on which a stream is compared with the model: its own, or quarter resolution if the stream is finer.

    A new object is made whenever the stream's format changes. Stages notice that by its identity, and start afresh.

    Attributes:
        format: The stream's own format.
        shape: The grid's (rows, columns).
        scale: The number of the model's pixels across one sample of the grid, which is at least about 4.
        is_coarse: Whether the stream is so small that the learned upsampling helps.
        has_finer_octaves: Whether the stream is finer than the grid.
        from_quarter: Resamples images from quarter resolution to the grid.
        to_quarter: Resamples images from the grid to quarter resolution.
        to_blocks: Resamples images from the grid to 1/16 resolution.
    """

    def __init__(self, format: StreamFormat, texture: Texture) -> None:
        self._texture = texture
        self.format = format
        self.has_finer_octaves = not format.fits_in(texture.quarter_shape)
        self.shape = texture.quarter_shape if self.has_finer_octaves else format.shape
        self.scale = math.sqrt(math.prod(texture.shape) / math.prod(self.shape))
        self.is_coarse = self.scale > _COARSE_SCALE
        self.from_quarter = self.resampler(texture.quarter_shape, self.shape)
        self.to_quarter = self.resampler(self.shape, texture.quarter_shape)
        self.to_blocks = self.resampler(self.shape, texture.block_shape)

    def resampler(self, source: Shape, target: Shape) -> resampling.Resampler:
        """Return the linear map from a frame's area means on the grid `source` to those on the grid `target`."""
        return resampling.between(source, target, self._texture.shape, self._texture.device)
