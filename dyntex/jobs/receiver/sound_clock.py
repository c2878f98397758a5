"""Keeping a file's sound in step with its frames where the file's clock jumps.

After an implausible jump in the timestamps, the next frame simply follows. The video's timestamps thus fall into runs,
and each run is shifted by its own offset onto one steady clock. The sound must be shifted by the same offsets.

In a `VideoInfo`, `stamps` are the frames' timestamps as stored, `seconds` are the same on the steady clock, and
`first_second` is the stored timestamp of the first frame that decodes.

A jump is *implausible* if it is taken for a reset of the clock and not for lost frames, as a jump backwards or a very
long one is. The *steady clock* is the file's time with those jumps taken out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from av.audio.frame import AudioFrame

from ...video.reading.decode import decode_sound
from ...video.reading.probe import VideoInfo

# Sound belongs to a run of frames if it is stamped at most this far outside it. With less, the sound that an encoder
# writes just before or after its frames would be lost. With more, a stray timestamp would hold up the sound after it.
_MARGIN_SECONDS = 1.0
# A change of offset below this is no jump of the clock. It is above the round-off of timestamps in milliseconds, and
# below what can be heard as sound that is out of step.
_SMALLEST_JUMP_SECONDS = 0.01


class _ClockRun(NamedTuple):
    """Consecutive frames between two jumps of the clock. Adding `offset` puts their timestamps on the steady clock."""

    first_stamp: float
    last_stamp: float
    offset: float


class TimedSound(NamedTuple):
    """A piece of decoded sound. `shift` turns its timestamp into seconds from the file's first frame.

    `end` is the time at which the piece ends, in seconds from that frame too.
    """

    piece: AudioFrame
    shift: float
    end: float


def _clock_runs(info: VideoInfo) -> list[_ClockRun]:
    """Split the video's timestamps at their jumps. A file without timestamps is one run without bounds."""
    if not len(info.stamps):
        return [_ClockRun(-np.inf, np.inf, 0.0)]
    offsets = info.seconds - info.stamps
    jumps = np.flatnonzero(np.abs(np.diff(offsets)) > _SMALLEST_JUMP_SECONDS) + 1
    parts = zip(np.split(info.stamps, jumps), np.split(offsets, jumps), strict=True)
    return [_ClockRun(float(stamps[0]), float(stamps[-1]), float(offset[0])) for stamps, offset in parts]


def clock_jumps(info: VideoInfo) -> bool:
    """Tell whether some of the file's frames are shown at other times than their timestamps say."""
    return len(_clock_runs(info)) > 1


def sound_on_steady_clock(info: VideoInfo) -> Iterator[TimedSound]:
    """Decode the file's sound in its stored order, and shift each piece as the frames of the same time are shifted.

    After a jump backwards, a timestamp may lie in several runs. The run is then chosen that puts the piece nearest to
    the end of the piece before it, preferably without going back. Sound that lies in no run is left out.
    """
    runs = _clock_runs(info)

    def shifts_at(stamp: float) -> list[float]:
        return [
            run.offset for run in runs if run.first_stamp - _MARGIN_SECONDS <= stamp <= run.last_stamp + _MARGIN_SECONDS
        ]

    origin = info.first_second + next(iter(shifts_at(info.first_second)), 0.0)  # the first frame, on the steady clock
    end = 0.0
    for piece in decode_sound(info):
        stamp = piece.time or 0.0
        # Each candidate is how far the piece would start after the end of the one before.
        pauses = [stamp + shift - origin - end for shift in shifts_at(stamp)]
        if pauses:
            start = end + min(pauses, key=lambda pause: (pause < -_MARGIN_SECONDS, abs(pause)))
            end = start + piece.samples / piece.rate
            yield TimedSound(piece, start - stamp, end)
