"""Bringing training clips from different times of day to one background, so that only their motion is learned.

The clips are grouped into *shots*. A clip continues the shot before it unless the picture jumps between the two. The
longest shot is the reference. Each other shot gets a fixed offset image, which is the part of the difference between
the two mean frames that their motion cannot explain. Statistics are kept at quarter resolution, as means of 4x4 pixels.
"""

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

# A clip continues the shot before it if the change across the join is at most this many times the largest change
# between the frames of the last batch. A smaller factor would split one recording, and a larger one would join
# different light.
_MAX_JOIN_STEP = 1.5
# A difference that survives a Gaussian blur, whose standard deviation is this share of the longer side, is light,
# however much moves there. A narrower blur would take slow waves for light, and a wider one would leave shadows to be
# learned as motion.
_LIGHT_BLUR = 0.12
# Shots are said to show different scenes if their edges, on this grid, correlate less than this. The limit is low,
# because day and night in one scene must pass.
_COMPARED_SHAPE = (16, 16)
_MIN_SCENE_CORRELATION = 0.1
_FRAMES_AT_ONCE = 4  # So many frames are converted to float at a time, to bound the memory.


@dataclass
class _Shot:
    """The running moments of frames of one shot."""

    start: int  # the index of its first frame
    count: int
    mean: Tensor  # (height, width, 3). A finished shot keeps it in float16, since there may be many shots.
    quarter_mean: Tensor  # (3, rows, columns)
    quarter_mean_square: Tensor

    def add(self, frames: Tensor, quarter: Tensor) -> None:
        """Take in uint8 frames (count, height, width, 3), and the same frames at quarter resolution."""
        self.count += len(frames)
        share = len(frames) / self.count
        self.mean = self.mean.float().lerp(frames.sum(0, dtype=torch.int32).float() / len(frames), share)
        self.quarter_mean = self.quarter_mean.lerp(quarter.mean(0), share)
        self.quarter_mean_square = self.quarter_mean_square.lerp(quarter.square().mean(0), share)

    @property
    def variance(self) -> Tensor:
        """The variance over time at quarter resolution, (rows, columns), averaged over the colours."""
        return (self.quarter_mean_square - self.quarter_mean.square()).clamp_min(0).mean(0)


def _find_shots(batches: Iterable[tuple[np.ndarray, bool]]) -> list[_Shot]:
    """Accumulate batches into shots. Each batch comes with whether it starts another clip."""
    shots: list[_Shot] = []
    last: Tensor | None = None
    largest_step = 0.0
    for batch, starts_clip in batches:
        frames = torch.from_numpy(batch)
        quarter = torch.cat([to_quarter(some) for some in frames.split(_FRAMES_AT_ONCE)])
        if last is None or (starts_clip and float((quarter[0] - last).norm()) > _MAX_JOIN_STEP * largest_step):
            start = shots[-1].start + shots[-1].count if shots else 0
            if shots:
                shots[-1].mean = shots[-1].mean.half()
            shots.append(_Shot(start, 0, frames[0], quarter[0], quarter[0].square()))
        shots[-1].add(frames, quarter)
        if len(quarter) > 1:
            largest_step = float(quarter.diff(dim=0).flatten(1).norm(dim=1).max())
        last = quarter[-1]
    return shots


def _show_same_scene(one: _Shot, other: _Shot) -> bool:
    first, second = (resampling.downsample(shot.quarter_mean.mean(0), _COMPARED_SHAPE) for shot in (one, other))
    return shows_same_scene(first, second, min_correlation=_MIN_SCENE_CORRELATION)


def _offset(shot: _Shot, reference: _Shot) -> np.ndarray:
    """Return the image, int16 (height, width, 3), that brings a shot's background to the reference's.

    The difference of the mean frames is split into a smooth part, which is light, and a rest of local energy E. The
    rest is shrunk by the Wiener gain max(0, 1 - V / E), where V is the sum of the two shots' variances over time. Where
    things move, two means differ by chance, and that difference belongs to the texture.
    """
    difference = (reference.mean.float() - shot.mean.float()).permute(2, 0, 1)
    quarter = reference.quarter_mean - shot.quarter_mean
    frame_shape, quarter_shape = (difference.shape[1], difference.shape[2]), (quarter.shape[1], quarter.shape[2])
    light = resampling.gaussian(quarter_shape, _LIGHT_BLUR, quarter.device)(quarter)
    energy = box_blur((quarter - light).square().mean(0))
    gain = (1 - box_blur(shot.variance + reference.variance) / (energy + 1e-6)).clamp_min(0)
    upsample = resampling.bicubic(quarter_shape, frame_shape, quarter.device)
    offset = upsample(light).lerp(difference, upsample(gain).clamp(0, 1))
    return offset.permute(1, 2, 0).round().short().contiguous().numpy()


class LightingEqualiser:
    """Gives all shots the background of the longest, or of the latest among equals.

    A shot that seems to show another scene gets a warning.

    Args:
        batches: All frames, as uint8 batches (count, height, width, 3). Each comes with whether it starts another clip.
        name: What the warning calls the clips.
    """

    def __init__(self, batches: Iterable[tuple[np.ndarray, bool]], name: str) -> None:
        self._shots: Sequence[_Shot] = _find_shots(batches)
        self._reference = max(reversed(self._shots), key=lambda shot: shot.count)
        self._last_offset: tuple[int, np.ndarray] | None = None  # with the start of its shot
        if odd := [shot for shot in self._shots if not _show_same_scene(shot, self._reference)]:
            frames = f"{odd[0].start}:{odd[0].start + odd[0].count}"
            warn(f"frames {frames} of {name} seem to show another scene; a model is for one fixed camera")

    def apply(self, frames: np.ndarray, first: int) -> np.ndarray:
        """Return a uint8 batch from one clip in the reference's lighting. `first` is the index of its first frame."""
        shot = next(shot for shot in reversed(self._shots) if shot.start <= first)
        if shot is self._reference:
            return frames
        if self._last_offset is None or self._last_offset[0] != shot.start:
            self._last_offset = shot.start, _offset(shot, self._reference)
        return (frames + self._last_offset[1]).clip(0, 255).astype(np.uint8)
