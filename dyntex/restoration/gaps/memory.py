"""The last few seconds, reduced to what stayed and how much moved. A median over time leaves out what passed."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from ...texture.grids import luma
from ...texture.resampling import box_blur, resize_bilinear
from ..pyramid import Picture, shape_of

_KEPT = 9  # frames
_SECONDS = 4.5  # that they span
_ALIKE = 4.0  # grey levels within which a place shows the background
_UNLIKE = 16.0  # a frame that differs so from the last one in most places is from before a change of light or of view


class Recalled(NamedTuple):
    background: Picture
    motion: Tensor | None  # a map: how far most frames are from it, in grey levels; None if there are too few to tell


class Memory:
    def __init__(self) -> None:
        self._pictures: deque[Picture] = deque(maxlen=_KEPT)
        self._frames = 0
        self._due = 0.0
        self._last: Tensor | None = None
        self._recalled: Recalled | None = None
        self.step: Tensor | None = None  # a map: the mean square change in one frame

    def update(self, picture: Picture, missed: int, fps: float) -> None:
        """Take an observed frame, which follows so many `missed` ones. At first, frames are kept closer together."""
        grey = luma(picture.cells, 0)
        span = min(max(1, self._frames), max(1, _SECONDS * fps))
        if self._last is not None and missed < _KEPT:
            step = (grey - self._last).square() / (1 + missed)
            self.step = step if self.step is None else self.step.lerp(step, min(1, 2 / span))
        self._last = grey
        self._frames += 1
        if self._frames >= self._due:
            self._pictures.append(Picture(picture.finest.half(), picture.middle.half(), picture.cells))
            self._due = self._frames + span / _KEPT
            self._recalled = None

    def recall(self, last: Picture) -> Recalled:
        """At each place, the mean of those frames that are near the median there."""
        if self._recalled is None:
            pictures = [last, *(one for one in self._pictures if len(one.finest) == len(last.finest))]
            cells = torch.stack([one.cells for one in pictures])
            outdated = (luma(cells - last.cells, 1).abs() > _UNLIKE).float().mean((1, 2), keepdim=True) > 0.5
            cells = torch.where(outdated[:, None], last.cells, cells)
            distance = box_blur((cells - cells.sort(0).values[len(cells) // 2]).square().mean(1))
            weights = (1 + distance / _ALIKE**2) ** -2 * ~outdated
            parts = [torch.zeros_like(part) for part in last]
            for picture, weight in zip(pictures, weights / weights.sum(0), strict=True):
                for total, part in zip(parts, picture, strict=True):
                    total.addcmul_(part, resize_bilinear(weight, shape_of(part)))
            motion = distance.sort(0).values[len(cells) // 2].sqrt() if self._frames > 2 * _KEPT else None
            self._recalled = Recalled(Picture(*parts), motion)
        return self._recalled
