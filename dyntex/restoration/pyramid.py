"""A frame as a Laplacian pyramid, which is the form in which restoration works on it."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..texture import resampling
from ..texture.resampling import Shape, downsample, resize_bilinear
from ..texture.texture import Texture
from ..video import colour


class Picture(NamedTuple):
    """Two octaves, and the cells that they refine. Each is (channels, rows, columns), and one channel means grey."""

    finest: Tensor  # at the frame's size
    middle: Tensor  # at half of that
    cells: Tensor

    def plus(self, other: "Picture", weight: Tensor | float = 1.0) -> "Picture":
        """`weight` is a number, or a map on any grid."""
        return Picture(*(part + _on(weight, added) * added for part, added in zip(self, other, strict=True)))

    def towards(self, other: "Picture", share: Tensor | float) -> "Picture":
        """`share` is a number, or a map on any grid."""
        return Picture(*(part.lerp(end, _on(share, end)) for part, end in zip(self, other, strict=True)))


def _on(weight: Tensor | float, part: Tensor) -> Tensor | float:
    return resize_bilinear(weight, shape_of(part)) if isinstance(weight, Tensor) and weight.ndim else weight


def shape_of(planes: Tensor) -> Shape:
    return planes.shape[-2], planes.shape[-1]


class Pyramid:
    """Its levels are area means: the frame, half of it, the cells, half of those, and the blocks."""

    CELLS = 2  # that level's number

    def __init__(self, texture: Texture) -> None:
        height, width = texture.shape
        rows, columns = texture.block_shape
        half = (height + 1) // 2, (width + 1) // 2
        self.shapes = [texture.shape, half, texture.quarter_shape, (2 * rows, 2 * columns), texture.block_shape]
        self._up = [resampling.doubling(coarse, fine, texture.device) for fine, coarse in pairwise(self.shapes)]

    def split(self, planes: Tensor, first: int = 0, last: int = CELLS) -> list[Tensor]:
        """Planes on the level `first` give their octaves, finest first, and then the level `last`."""
        parts = []
        for level in range(first, last):
            coarser = downsample(planes, self.shapes[level + 1])
            parts.append(planes - self._up[level](coarser))
            planes = coarser
        return [*parts, planes]

    def merge(self, parts: Iterable[Tensor], first: int = 0) -> Tensor:
        """The inverse of `split`."""
        *octaves, planes = parts
        for level, octave in reversed(list(enumerate(octaves, first))):
            planes = self._up[level](planes) + octave
        return planes

    def rgb(self, picture: Picture) -> Tensor:
        """uint8 (height, width, 3)."""
        return torch.stack(colour.to_bytes(self.merge(picture)).expand(3, -1, -1).unbind(), -1)

    def yuv(self, picture: Picture) -> Tensor:
        """The encoder's flat 4:2:0 planes. Only the luma has to be enlarged to the frame's size."""
        half = self.merge(picture[1:], 1).expand(3, -1, -1).clamp(0, 255)
        matrix = colour.yuv_matrix(half.device)
        converted = torch.tensordot(matrix, half, 1)
        to_luma = matrix[0] if len(picture.finest) == 3 else matrix[0].sum(0, keepdim=True)
        grey = self._up[0](converted[0] + colour.BLACK) + torch.tensordot(to_luma, picture.finest, 1)
        height, width = grey.shape
        if height % 2 or width % 2:
            grey = functional.pad(grey[None], (0, width % 2, 0, height % 2), mode="replicate")
        planes = grey.clamp_(colour.BLACK, colour.WHITE), converted[1:] + colour.NEUTRAL
        return torch.cat([colour.to_bytes(plane).flatten() for plane in planes])
