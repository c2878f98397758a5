"""A summary of the last few seconds of restored frames: what stayed, and how much moved.

A median over time leaves out whatever only passed, so it is what a gap falls back on. Maps are (rows, columns) at
quarter resolution, and values are in grey levels.

Other terms:

- A *gap* is a run of frames without an observation.
- A `Picture` is a frame as a Laplacian pyramid: RGB at quarter size, and the two finer *octaves*, each of which is the
  detail that halving the size takes away.
- The *mean frame* is the mean of the clip that the model was trained on. Each of its *votes* is one copy of it among
  the frames whose median is taken.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...texture.grids import luma
from ...texture.resampling import box_blur, resize_bilinear
from ..ops import moving_average, shape_of
from ..pyramid import Picture


@dataclass(frozen=True)
class RecentFramesConfig:
    """The constants of `RecentFrames`."""

    # This many frames are kept. More take memory, and time when a gap starts. With fewer, two objects that cross the
    # same place can make the median.
    frames: int = 9
    # They span this time. If it is shorter, a slow walker stays in the background. If it is longer, the background is
    # out of date.
    seconds: float = 4.5
    # A frame shows the background where it is within about this many grey levels of the median. If it is smaller, few
    # frames are averaged, and noise freezes. If it is larger, faint traces of objects remain.
    inlier_levels: float = 4.0
    # A frame that differs from the last by this many grey levels in most places is from before a change of light or
    # view, and is left out. If it is smaller, so are all frames of a rough sea. If it is larger, a gap undoes the
    # change.
    outdated_levels: float = 16.0
    # Where some frame shows the model's mean frame, that gets this many votes in the median. An object must then have
    # stayed in 7 of the 10 frames (those kept, and the last one shown) to remain. With fewer votes, someone who lingers
    # is frozen into the gap. With more, a car that has just parked vanishes.
    mean_frame_votes: int = 4
    # A frame shows the mean frame where it is within this many grey levels of it. If it is smaller, the streaks that
    # traffic leaves in the mean frame spoil the match. If it is larger, a faint object passes for the empty scene.
    mean_frame_levels: float = 12.0


class RecentSummary(NamedTuple):
    """What the last few seconds showed.

    Attributes:
        mean: The robust mean of their frames, which leaves out what only passed.
        motion: A map of the median RMS distance of a frame from the median. It is None if too few frames have come.
    """

    mean: Picture
    motion: Tensor | None


class RecentFrames:
    """Keeps some of the last observed frames, evenly spaced in time, in constant memory.

    Attributes:
        step_energy: A map of the running mean square change of luma from one frame to the next, or None until two
            frames have come.
    """

    def __init__(self, config: RecentFramesConfig) -> None:
        self.step_energy: Tensor | None = None
        self._config = config
        self._pictures: deque[Picture] = deque(maxlen=config.frames)
        self._frame_count = 0
        self._next_kept = 0.0
        self._last_luma: Tensor | None = None
        self._summary: RecentSummary | None = None  # cached until another frame is kept

    def update(self, picture: Picture, missed: int, fps: float) -> None:
        """Take an observed frame, which follows `missed` frames of a gap. At first, frames are kept closer together."""
        config = self._config
        grey = luma(picture.quarter, 0)
        # This is the number of frames that the summary covers. A moving average with the rate 2 / span has about the
        # same mean age as a plain mean of that many frames.
        span = min(max(1, self._frame_count), max(1, config.seconds * fps))
        if self._last_luma is not None and missed < config.frames:
            # Over a short gap, the squared change grows about in proportion to the time.
            energy = (grey - self._last_luma).square() / (1 + missed)
            self.step_energy = moving_average(self.step_energy, energy, min(1, 2 / span))
        self._last_luma = grey
        self._frame_count += 1
        if self._frame_count >= self._next_kept:
            self._pictures.append(Picture(picture.full_octave.half(), picture.half_octave.half(), picture.quarter))
            self._next_kept = self._frame_count + span / config.frames
            self._summary = None

    def summary(self, last: Picture, mean_frame: Tensor) -> RecentSummary:
        """Summarise the kept frames and the `last` one that was shown. `mean_frame` is RGB at quarter resolution.

        At each place, the robust mean is that of the frames with the weights (1 + d^2 / inlier_levels^2)^-2, where d
        is a frame's local RMS distance from the median at quarter resolution. The same weights serve the finer octaves,
        for which a median would be slow.
        """
        if self._summary is not None:
            return self._summary
        config = self._config
        # Frames from before a change between grey and colour have other channels, and are left out.
        pictures = [last, *(kept for kept in self._pictures if len(kept.full_octave) == len(last.full_octave))]
        frames = torch.stack([picture.quarter for picture in pictures])
        differs = luma(frames - last.quarter, 1).abs() > config.outdated_levels
        is_outdated = differs.float().mean((1, 2), keepdim=True) > 0.5
        frames = torch.where(is_outdated[:, None], last.quarter, frames)

        squared_distances = _squared_distances(frames, self._empty_scene(frames, mean_frame))
        weights = (1 + squared_distances / config.inlier_levels**2) ** -2 * ~is_outdated
        background = [torch.zeros_like(part) for part in last]
        for picture, weight in zip(pictures, weights / weights.sum(0), strict=True):
            for total, part in zip(background, picture, strict=True):
                total.addcmul_(part, resize_bilinear(weight, shape_of(part)))
        # Early frames are kept so close together that they would understate the motion.
        motion = _median(squared_distances).sqrt() if self._frame_count > 2 * config.frames else None
        self._summary = RecentSummary(Picture(*background), motion)
        return self._summary

    def _empty_scene(self, frames: Tensor, mean_frame: Tensor) -> Tensor:
        """Return the median over time of frames (count, 3, rows, columns), in which the mean frame has some votes too.

        A plain median keeps whoever stood still for half of the time. The mean frame knows the empty scene from far
        longer, but may be out of date. So it votes only where some recent frame confirms it, after each of its colours
        has been offset by the median difference, to match the present light.
        """
        config, median = self._config, _median(frames)
        mean_frame = mean_frame + _median((median - mean_frame).flatten(1).T)[:, None, None]
        is_confirmed = _squared_distances(frames, mean_frame).amin(0) < config.mean_frame_levels**2
        votes = torch.where(is_confirmed, mean_frame, median).expand(config.mean_frame_votes, -1, -1, -1)
        return _median(torch.cat([frames, votes]))


def _squared_distances(frames: Tensor, image: Tensor) -> Tensor:
    """Return the local mean square difference (count, rows, columns) of RGB frames from an RGB image."""
    return box_blur((frames - image).square().mean(1))


def _median(values: Tensor) -> Tensor:
    """Return the median along the first dimension. Of two middle values it takes the upper one."""
    return values.sort(0).values[len(values) // 2]
