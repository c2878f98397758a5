"""Keep, from videos that stream past, the few pixels that the filmstrip and the space-time slice show.

The filmstrip shows a few whole frames of each video. The space-time slice shows one line of pixels against time. The
videos are the truth, the observation (the degraded input of the methods, which is missing in a gap), and the results.

A *result* is the video that one method made. A *gap* is a run of frames without an observation, and the other frames
have a *signal*. A `Lineup` describes the videos: their labels, their (width, height) and their number of frames.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._support.errors import DyntexError, whole_number
from .._support.ranges import Range
from .batches import OBSERVATION_LABEL, TRUTH_LABEL, ComparedBatch, Lineup, observation_as_rgb

FilmstripLike = str | Sequence[int] | None

_FILMSTRIP_FRAMES = 6  # More frames across a page would each be too small to judge.
# The slice shows at most this many consecutive frames. Beyond that, single frames are too narrow to print, and its
# memory would grow with the video's length.
_LONGEST_SLICE = 1024
_NO_SIGNAL_LEVEL = 235  # The slice of the observation has this light grey in a gap.


def filmstrip_frames(chosen: FilmstripLike, count: int, missing: Sequence[Range] = ()) -> list[int]:
    """Check the user's choice of frames, such as "10,20,30", or else choose frames that show the first gap.

    If the video starts with the gap, consecutive frames around its end show flicker and the jump to the signal. For a
    later gap, the frames spread out from its start, and so show how each method drifts.

    `count` is the video's length, and `missing` holds its gaps as [start, stop). The fractions below only space the
    pictures. In a gap that lasts to the end, they lie at (1/4)^2, (2/4)^2, (3/4)^2 and all of its length, so that they
    are closest together at its start. Without a gap, or if the gap is the whole video, they are evenly spaced.
    """
    if chosen is not None:
        parts = chosen.split(",") if isinstance(chosen, str) else np.ravel(chosen).tolist()
        numbers = [int(part) if isinstance(part, str) and part.strip().isdecimal() else part for part in parts]
        if not numbers:
            raise DyntexError("filmstrip is empty: name at least one frame, as in 10,20,30")
        return list(dict.fromkeys(whole_number("each frame of filmstrip", number, 0, count - 1) for number in numbers))
    start, stop = missing[0] if missing else (0, count)
    stop = count if stop is None else stop
    length = stop - start
    if length == count:
        frames = np.linspace(0, count - 1, _FILMSTRIP_FRAMES).round().astype(int).tolist()
    elif start == 0:
        frames = [*range(stop - 3, stop + 2), stop + (count - stop) // 4]
    elif stop == count:
        frames = [start // 2, start - 1, start + length // 16, start + length // 4, start + length * 9 // 16, stop - 1]
    else:
        frames = [start // 2, start - 1, start + length // 4, stop - 1, stop, (stop + count) // 2]
    return sorted({frame for frame in frames if 0 <= frame < count})


class SliceLine(NamedTuple):
    """The line of pixels that a space-time slice follows: the column at x = `position`, or the row at y."""

    axis: str
    position: int

    @classmethod
    def parse(cls, text: str | None, size: tuple[int, int]) -> "SliceLine":
        """Read "x=120" or "y=40" for frames of this (width, height). The default is the middle column."""
        if text is None:
            return cls("x", size[0] // 2)
        match = re.fullmatch(r"\s*([xy])\s*=\s*([0-9]{1,9})\s*", str(text))
        if match is None:
            raise DyntexError(f"slice_at must be a column such as x=120 or a row such as y=40, got {text!r}")
        return cls(match[1], whole_number(f"{match[1]} in slice_at", int(match[2]), 0, size["xy".index(match[1])] - 1))

    def __str__(self) -> str:
        return f"{self.axis}={self.position}"


class ExcerptRow(NamedTuple):
    """What the figures show of one video, as uint8 RGB.

    Attributes:
        label: The video's label.
        pictures: The frames of the filmstrip. A picture is None where an observation is missing.
        space_time: The slice, (pixels along the line, frames, 3).
    """

    label: str
    pictures: list[np.ndarray | None]
    space_time: np.ndarray


class Excerpts:
    """Collect some whole frames of each video, and one line of pixels from a run of consecutive frames.

    Args:
        lineup: The videos.
        frames: The numbers of the frames to keep whole.
        line: The line to keep. In a long video, it is kept for the frames around the middle one of `frames`.
    """

    def __init__(self, lineup: Lineup, frames: Sequence[int], line: SliceLine) -> None:
        self.line = line
        self._lineup = lineup
        self.wanted_frames = frames
        start = max(0, min(frames[len(frames) // 2] - _LONGEST_SLICE // 2, lineup.count - _LONGEST_SLICE))
        self._slice_span = range(start, min(start + _LONGEST_SLICE, lineup.count))
        self._count = 0
        # The first video is the truth, and the results follow. Their excerpts stay on their device until the end.
        videos = 1 + len(lineup.labels)
        self._pictures: list[dict[int, Tensor]] = [{} for _ in range(videos)]
        self._lines: list[Tensor | None] = [None] * videos
        self._observed_pictures: dict[int, np.ndarray] = {}
        self._line_length = lineup.size[line.axis == "x"]  # This is the height for a column, else the width.
        self._observed_lines = np.full((len(self._slice_span), self._line_length, 3), _NO_SIGNAL_LEVEL, np.uint8)

    @property
    def frames(self) -> list[int]:
        """The numbers of the frames that have been kept whole."""
        return [frame for frame in self.wanted_frames if frame < self._count]

    @property
    def slice_frames(self) -> range:
        """The numbers of the frames whose line has been kept."""
        return range(self._slice_span.start, min(self._slice_span.stop, self._count))

    def add(self, batch: ComparedBatch) -> None:
        """Take what is wanted from the next batch."""
        numbers = range(self._count, self._count + len(batch.observed))
        self._count = numbers.stop
        span = self._slice_span
        start, stop = max(numbers.start, span.start), min(numbers.stop, span.stop)
        at_line = slice(self.line.position, self.line.position + 1)
        rows, columns = (slice(None), at_line) if self.line.axis == "x" else (at_line, slice(None))
        for index, video in enumerate([batch.truth, *(batch.results[name] for name in self._lineup.labels)]):
            for number in filter(numbers.__contains__, self.wanted_frames):
                place = number - numbers.start
                self._pictures[index][number] = video.crop(slice(place, place + 1))[0].clone()
            if start < stop:
                lines = video.crop(slice(start - numbers.start, stop - numbers.start), rows, columns).flatten(1, 2)
                kept = self._lines[index]
                if kept is None:
                    kept = self._lines[index] = lines.new_zeros(len(span), self._line_length, 3)
                kept[start - span.start : stop - span.start] = lines
        for number, observation in zip(numbers, batch.observations, strict=False):
            if observation is not None:
                self._add_observation(number, observation_as_rgb(observation).numpy())

    def _add_observation(self, number: int, picture: np.ndarray) -> None:
        """Keep an observation, and the samples of it that cover the line. It may be of any size."""
        if number in self.wanted_frames:
            self._observed_pictures[number] = picture
        if number in self._slice_span:
            oriented = picture if self.line.axis == "x" else picture.swapaxes(0, 1)
            across = self.line.position * oriented.shape[1] // self._lineup.size[self.line.axis == "y"]
            along = np.arange(self._line_length) * len(oriented) // self._line_length
            self._observed_lines[number - self._slice_span.start] = oriented[along, across]

    def rows(self) -> list[ExcerptRow]:
        """Return the excerpts of the truth, of the observation if there is one, and of each result."""
        kept = len(self.slice_frames)
        rows = []
        labels = [TRUTH_LABEL, *self._lineup.labels.values()]
        for label, pictures, lines in zip(labels, self._pictures, self._lines, strict=True):
            assert lines is not None
            whole: list[np.ndarray | None] = [pictures[number].cpu().numpy() for number in self.frames]
            rows.append(ExcerptRow(label, whole, lines[:kept].cpu().numpy().swapaxes(0, 1)))
        if self._lineup.has_observation:
            whole = [self._observed_pictures.get(number) for number in self.frames]
            rows.insert(1, ExcerptRow(OBSERVATION_LABEL, whole, self._observed_lines[:kept].swapaxes(0, 1)))
        return rows
