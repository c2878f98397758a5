"""Bringing clips from different times of day to one background, so that only their motion is learned."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.errors import warn
from . import resampling
from .grids import to_quarter
from .resampling import box_blur
from .similarity import shows_same_scene

_CONTINUOUS = 1.5  # times the largest step of the frames before a join
_WIDE = 0.12  # of the frame: differences as smooth as this are light, however much moves there
_RELATED = 0.1  # a correlation of edges, under which two pictures show different scenes


@dataclass
class _Stretch:
    """Frames that follow each other without a jump, within a clip or across joins."""

    start: int
    count: int
    mean: Tensor  # (height, width, 3)
    cell_mean: Tensor  # (3, cell rows, cell columns)
    cell_square: Tensor

    def add(self, frames: Tensor, cells: Tensor) -> None:
        self.count += len(frames)
        share = len(frames) / self.count
        self.mean = self.mean.float().lerp(frames.sum(0, dtype=torch.int32) / len(frames), share).half()
        self.cell_mean = self.cell_mean.lerp(cells.mean(0), share)
        self.cell_square = self.cell_square.lerp(cells.square().mean(0), share)

    @property
    def variance(self) -> Tensor:
        return (self.cell_square - self.cell_mean.square()).clamp_min(0).mean(0)


def _stretches(batches: Iterable[tuple[np.ndarray, bool]]) -> list[_Stretch]:
    found: list[_Stretch] = []
    last: Tensor | None = None
    usual_step = 0.0
    for batch, after_join in batches:
        frames = torch.from_numpy(batch)
        cells = torch.cat([to_quarter(some) for some in frames.split(4)])
        if last is None or (after_join and float((cells[0] - last).norm()) > _CONTINUOUS * usual_step):
            start = found[-1].start + found[-1].count if found else 0
            found.append(_Stretch(start, 0, frames[0], cells[0], cells[0].square()))
        found[-1].add(frames, cells)
        if len(cells) > 1:
            usual_step = float(cells.diff(dim=0).flatten(1).norm(dim=1).max())
        last = cells[-1]
    return found


def _resembles(one: _Stretch, other: _Stretch) -> bool:
    both = resampling.downsample(torch.stack([one.cell_mean.mean(0), other.cell_mean.mean(0)]), (16, 16))
    return shows_same_scene(*both, min_correlation=_RELATED)


def _offset(stretch: _Stretch, reference: _Stretch) -> np.ndarray:
    """The difference of their mean frames, but for what their own motion could explain."""
    difference = (reference.mean.float() - stretch.mean.float()).permute(2, 0, 1)
    frame = difference.shape[1], difference.shape[2]
    cells = reference.cell_mean - stretch.cell_mean
    grid = cells.shape[1], cells.shape[2]
    light = resampling.gaussian(grid, _WIDE, cells.device)(cells)
    energy = box_blur((cells - light).square().mean(0))
    lasting = (1 - box_blur(stretch.variance + reference.variance) / (energy + 1e-6)).clamp_min(0)
    enlarge = resampling.bicubic(grid, frame, cells.device)
    offset = enlarge(light).lerp(difference, enlarge(lasting).clamp(0, 1))
    return offset.permute(1, 2, 0).round().short().contiguous().numpy()


class CommonLight:
    """The background is that of the longest stretch, or of the latest among equals."""

    def __init__(self, batches: Iterable[tuple[np.ndarray, bool]], name: str) -> None:
        """Each batch comes with whether it starts a new clip."""
        self._stretches: Sequence[_Stretch] = _stretches(batches)
        self._reference = max(reversed(self._stretches), key=lambda stretch: stretch.count)
        self._offset: tuple[int, np.ndarray] | None = None  # the last one used, by its stretch's start
        if odd := [stretch for stretch in self._stretches if not _resembles(stretch, self._reference)]:
            frames = f"{odd[0].start}:{odd[0].start + odd[0].count}"
            warn(f"frames {frames} of {name} seem to show another scene; a model is for one fixed camera")

    def apply(self, frames: np.ndarray, first: int) -> np.ndarray:
        """uint8 frames of one clip, the first of which has that number."""
        stretch = next(stretch for stretch in reversed(self._stretches) if stretch.start <= first)
        if stretch is self._reference:
            return frames
        if self._offset is None or self._offset[0] != stretch.start:
            self._offset = stretch.start, _offset(stretch, self._reference)
        return (frames + self._offset[1]).clip(0, 255).astype(np.uint8)
