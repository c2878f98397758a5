"""The Laplacian pyramid (Burt and Adelson, 1983) in which restoration holds a frame.

An *octave* is the detail that halving an image's size takes away. Most stages work at quarter resolution, where a
sample is the mean of 4x4 pixels, and only the last ones add the two finer octaves. Values are in grey levels.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..texture import resampling
from ..texture.resampling import downsample, resize_bilinear
from ..texture.texture import Texture
from ..video import colour
from .ops import shape_of


class Picture(NamedTuple):
    """A frame as the first levels of its Laplacian pyramid.

    Each part is (channels, rows, columns). It has three channels for RGB, or one that holds for all three colours.

    Attributes:
        full_octave: The frame less the enlargement of its half-size version.
        half_octave: The half-size version less the enlargement of `quarter`.
        quarter: The frame at quarter resolution.
    """

    full_octave: Tensor
    half_octave: Tensor
    quarter: Tensor

    def plus(self, other: "Picture", weight: Tensor | float = 1.0) -> "Picture":
        """Return self + weight other. The weight is a number, or a map of any resolution."""
        pairs = zip(self, other, strict=True)
        return Picture(*(part + _resized_for(added, weight) * added for part, added in pairs))

    def lerp(self, other: "Picture", share: Tensor | float) -> "Picture":
        """Return self + share (other - self). The share is a number, or a map of any resolution."""
        return Picture(*(part.lerp(end, _resized_for(end, share)) for part, end in zip(self, other, strict=True)))


def _resized_for(part: Tensor, weight: Tensor | float) -> Tensor | float:
    """Resize a map to the shape of `part`, and leave a number as it is."""
    return resize_bilinear(weight, shape_of(part)) if isinstance(weight, Tensor) and weight.ndim else weight


class Pyramid:
    """Splits a model's frames into octaves, and merges them again.

    Levels 0 to 4 hold area means at full, 1/2, 1/4, 1/8 and 1/16 resolution.

    Attributes:
        shapes: The (rows, columns) of each level.
    """

    QUARTER = 2  # the level of quarter resolution
    COARSEST = 4  # the level of 1/16 resolution, which has one sample for each block of 16x16 pixels

    def __init__(self, texture: Texture) -> None:
        height, width = texture.shape
        rows, columns = texture.block_shape
        half = (height + 1) // 2, (width + 1) // 2
        self.shapes = [texture.shape, half, texture.quarter_shape, (2 * rows, 2 * columns), texture.block_shape]
        self._enlarge_to = [resampling.doubling(coarse, fine, texture.device) for fine, coarse in pairwise(self.shapes)]

    def split(self, image: Tensor, first: int = 0, last: int = QUARTER) -> list[Tensor]:
        """Split an image of level `first` into its octaves, finest first, followed by its version at level `last`."""
        octaves = []
        for level in range(first, last):
            coarser = downsample(image, self.shapes[level + 1])
            octaves.append(image - self._enlarge_to[level](coarser))
            image = coarser
        return [*octaves, image]

    def merge(self, parts: Iterable[Tensor], first: int = 0) -> Tensor:
        """Invert `split`: return the image of level `first` that has these parts."""
        *octaves, image = parts
        for level, octave in reversed(list(enumerate(octaves, first))):
            image = self._enlarge_to[level](image) + octave
        return image

    def to_rgb(self, picture: Picture) -> Tensor:
        """Merge a picture into an RGB frame, uint8 (height, width, 3)."""
        return torch.stack(colour.to_bytes(self.merge(picture)).expand(3, -1, -1).unbind(), -1)

    def to_yuv(self, picture: Picture) -> Tensor:
        """Merge a picture into the flat uint8 Y, U and V planes of limited-range 4:2:0 video, with even sides.

        The colours are converted at half size, where U and V are needed, so only Y is enlarged to full size.
        """
        half_rgb = self.merge(picture[1:], 1).expand(3, -1, -1).clamp(0, 255)
        matrix = colour.yuv_matrix(half_rgb.device)
        half_yuv = torch.tensordot(matrix, half_rgb, 1)
        to_y = matrix[0] if len(picture.full_octave) == 3 else matrix[0].sum(0, keepdim=True)
        y = self._enlarge_to[0](half_yuv[0] + colour.BLACK) + torch.tensordot(to_y, picture.full_octave, 1)
        height, width = y.shape
        if height % 2 or width % 2:
            y = functional.pad(y[None], (0, width % 2, 0, height % 2), mode="replicate")
        planes = y.clamp_(colour.BLACK, colour.WHITE), half_yuv[1:] + colour.NEUTRAL
        return torch.cat([colour.to_bytes(plane).flatten() for plane in planes])
