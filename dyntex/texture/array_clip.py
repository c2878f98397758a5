"""Frames in memory, as a clip to train on."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from .._support.errors import DyntexError
from .._support.ranges import RangeLike, parse_range, resolve_range
from .._support.tensors import ArrayLike, as_real
from ..video.reading.clip import DEFAULT_FPS
from ..video.reading.images import crop_and_scale


class ArrayClip:
    """Frames in memory, read like a `Clip`."""

    name = short_name = "the array"
    fps = DEFAULT_FPS
    comment = None
    joins: Sequence[int] = ()

    def __init__(self, array: ArrayLike, frames: RangeLike = None) -> None:
        pixels = as_real("clip", array)
        if pixels.ndim != 4 or pixels.shape[3] != 3 or pixels.dtype != torch.uint8:
            raise DyntexError(
                f"clip must be a path, or uint8 frames of shape (frames, height, width, 3), "
                f"got {pixels.dtype} of shape {tuple(pixels.shape)}"
            )
        self._pixels = pixels.cpu().numpy()
        self.span = resolve_range(parse_range(frames), len(pixels), "frames", self.name)
        self.source_size = pixels.shape[2], pixels.shape[1]

    def batches(self, size: tuple[int, int], batch: int = 16) -> Iterator[np.ndarray]:
        for start in self.span[::batch]:
            frames = self._pixels[start : min(start + batch, self.span.stop)]
            yield np.stack([crop_and_scale(frame, size) for frame in frames])
