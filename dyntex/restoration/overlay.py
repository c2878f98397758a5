"""Regions, such as a burnt-in clock, in which nothing finer than the stream may be shown."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..texture import resampling
from ..texture.regions import Region
from ..texture.texture import Texture
from .stream import StreamFormat


class Overlay:
    def __init__(self, regions: Sequence[Region], format: StreamFormat, texture: Texture) -> None:
        self.format = format
        inside = torch.zeros(texture.shape, dtype=torch.bool)
        for region in regions:
            inside[region.slices] = True
        self._inside = inside.to(texture.device)
        blocks = min(format.shape[0], texture.block_shape[0]), min(format.shape[1], texture.block_shape[1])
        self._to_blocks = resampling.area(texture.shape, blocks, texture.device)
        self._to_stream = resampling.bicubic(blocks, format.shape, texture.device)
        self._enlarge = resampling.bicubic(format.shape, texture.shape, texture.device)
        self._seen: Tensor | None = None

    def apply(self, planes: Tensor, seen: Tensor | None) -> Tensor:
        """The regions show the last observation, enlarged. A grey one takes the picture's colour, block by block."""
        self._seen = self._seen if seen is None else seen
        shown = self._to_stream(self._to_blocks(planes))
        if self._seen is not None:
            shown = shown + (self._seen - self.format.channels_of(shown))
        return torch.where(self._inside, self._enlarge(shown), planes)
