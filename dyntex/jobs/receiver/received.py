"""What `restore` gets for each frame of its output: an observation, or the reason why there is none.

An observation is a small, noisy picture of the scene. A run of frames without one is a gap, and the restoration invents
its frames from the model. The sender is the command `dyntex degrade`, and the receiver is `restore` itself.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..._support.ranges import Range, in_ranges
from ...video.reading.depth import RangeRule
from ...video.timing.filler import FROZEN, ExpectedScene, FillerDetector, FillerLimit

# The causes of a gap, as the log names them. `video/timing/filler.py` defines two more, FLAT and FROZEN.
LOST = "lost"  # The timestamps or the files' numbers have a hole, or the frame is all NaN.
LATE = "late"  # The receiver runs by the wall clock, and nothing came in time.
MARKED = "marked"  # The sender marked the frame as missing.
REQUESTED = "requested"  # The caller listed the frame in `missing`.


class ReceivedFrame(NamedTuple):
    """The input for one frame of the output.

    Attributes:
        pixels: The observation in grey levels, as (rows, columns) or (rows, columns, 3). It is None in a gap.
        cause: Why the observation is missing, if it is.
        second: The frame's timestamp in the stream, in seconds, if it has one.
        repeat: True if the receiver has fallen behind the wall clock, and must show its last frame again.
        gaps_are_marked: True if the frame comes from `degrade`, which marks every gap, so that none need be guessed.
    """

    pixels: np.ndarray | None
    cause: str | None = None
    second: float | None = None
    repeat: bool = False
    gaps_are_marked: bool = False

    def as_gap(self, cause: str) -> "ReceivedFrame":
        """Return the same frame with its observation dropped for this cause."""
        return self._replace(pixels=None, cause=cause)


@dataclass(frozen=True)
class ReadOptions:
    """The checked arguments of `restore` that say how to read its source.

    Attributes:
        frames: The source's frames to use, as (start, stop). A stop of None is the end.
        missing: The ranges of frames to treat as missing, counted from the first frame that is used.
        filler_seconds: For how long flat or frozen frames may be taken for a gap. With 0, they never are.
        fps: The frame rate that overrides the source's own, if any.
        pixel_format: The layout of raw frames on a pipe, such as "gray".
        input_format: The container of a pipe, or None to detect it.
        range_rule: Which stored values are black and white, for frames of more than 8 bits.
        realtime: Whether the output keeps its rate by the wall clock.
        recording: Whether the output is a file. A file should hold every frame, whereas a screen wants the newest.
    """

    frames: Range
    missing: list[Range]
    filler_seconds: float
    fps: Fraction | None
    pixel_format: str
    input_format: str | None
    range_rule: RangeRule
    realtime: bool
    recording: bool


def drop_requested(frames: Iterable[ReceivedFrame], missing: list[Range]) -> Iterator[ReceivedFrame]:
    """Turn the frames whose numbers lie in `missing` into gaps."""
    for number, frame in enumerate(frames):
        yield frame.as_gap(REQUESTED) if in_ranges(missing, number) and not frame.repeat else frame


def drop_filler(
    frames: Iterable[ReceivedFrame], scene: ExpectedScene, limit: FillerLimit, look_ahead: bool
) -> Iterator[ReceivedFrame]:
    """Turn filler into gaps. Filler is the flat or frozen frames that a recorder writes while its camera is out.

    A few repeats of a frame are normal for a camera, so a freeze is certain only several frames after it began. With
    `look_ahead`, repeats are held back until that is decided, and the gap then starts at the first of them. A live
    stream cannot afford that delay, so there the gap starts when the freeze is recognised.

    Args:
        frames: The source's frames.
        scene: The contrast and the motion that the model expects, which tell filler from a calm picture.
        limit: It warns of each guess, and ends a guess that has lasted too long.
        look_ahead: Whether frames may be held back.
    """
    detector = FillerDetector(scene)
    undecided: list[tuple[int, ReceivedFrame]] = []

    def release(kind: str | None) -> Iterator[ReceivedFrame]:
        """Yield the undecided frames as filler of this kind, or as real frames if the kind is None."""
        while undecided:
            number, frame = undecided.pop(0)
            yield frame.as_gap(kind) if limit.allows(kind, number) and kind else frame

    for number, frame in enumerate(frames):
        if frame.pixels is None or frame.gaps_are_marked:
            yield from release(None)
            yield frame
            continue
        kind = detector.judge(frame.pixels, look_ahead)
        if kind != FROZEN and not detector.repeats:  # The picture has changed, so the earlier repeats were real.
            yield from release(None)
        undecided.append((number, frame))
        if kind or not (look_ahead and detector.repeats):
            yield from release(kind)
    yield from release(None)
