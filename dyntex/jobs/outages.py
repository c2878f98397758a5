"""Noticing an outage between two segments, which are the consecutive files into which a recorder cuts its video.

`restore` fills a plausible jump in the timestamps with invented frames, which is called a gap. After any other break,
and after every break in `degrade`, the next segment simply follows. That is called a new start. The output is then
shorter than the time that has passed, which must not happen silently.

In a `VideoInfo`, `stamps` are the frames' timestamps as stored, `seconds` are the same with the jumps inside the file
taken out, and `first_second` is the timestamp of the first frame that decodes.

An *outage* is a time in which nothing was recorded, and a *join* is where one segment ends and the next begins. A jump
is *plausible* if it goes forwards by at most `LONGEST_GAP_SECONDS`. `degrade` is the command that sends a small stream
of a camera's video, and `restore` is the one that turns such a stream into full frames.
"""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise

from ..video.reading.numbering import read_numbering
from ..video.reading.probe import VideoInfo
from ..video.timing.restarts import LONGEST_GAP_SECONDS

# A step of up to this many frame periods between two segments is no break. A smaller limit would warn of jitter, and a
# larger one would let more frames be lost unnoticed.
_UNBROKEN_PERIODS = 2.5
# Two segments whose first timestamps are this close are taken to count from their own starts, as most recorders' do.
# A smaller limit would warn at each join of MPEG-TS files, which start at up to 1.4 s. A larger one would overlook a
# clock that is set back soon after it started.
_SAME_START_SECONDS = 2.0
# Dates in tags and names have whole seconds, and mark when a file was opened, not when its first frame was taken. With
# less slack than this, ordinary joins would get warnings. With more, short outages would get none.
_DATE_SLACK_SECONDS = 5.0
# This finds a date and a time such as 20260131T120000 or 2026-01-31_12-00-00.
_DATE_AND_TIME = re.compile(r"(?<![0-9])([0-9]{4})" + r"[-_.:T ]?([0-9]{2})" * 5)


def describe_outages(segments: Sequence[VideoInfo], fills_gaps: bool) -> list[str | None]:
    """Return for each segment a warning if time is skipped or repeated before it, and else None.

    Args:
        segments: The files, in playing order.
        fills_gaps: Whether the caller fills a plausible jump in the timestamps, which then needs no warning.
    """
    if len(segments) < 2:
        return [None] * len(segments)
    numbering = read_numbering([segment.path for segment in segments])
    absent = dict(zip(numbering.files, numbering.absent_before, strict=True))
    found = (_describe(earlier, later, absent[later.path], fills_gaps) for earlier, later in pairwise(segments))
    return [None, *found]


def _describe(earlier: VideoInfo, later: VideoInfo, absent_files: int, fills_gaps: bool) -> str | None:
    """Judge one join by the best evidence that there is.

    That is the timestamps, if the two segments share a clock. If each counts from its own start, it is the dates in
    their names or tags, and failing those, the number of files that are absent from the numbering between them.
    """
    between = f"between {earlier.path} and {later.path.name}"
    if len(earlier.stamps) and len(later.stamps):
        step = later.first_second - earlier.stamps[-1]
        longest = LONGEST_GAP_SECONDS if fills_gaps else _UNBROKEN_PERIODS / earlier.mean_fps
        if 0 < step <= longest:
            return None
        if step > 0 or abs(later.first_second - earlier.first_second) > _SAME_START_SECONDS:
            rule = f"; only a jump forwards, of up to {LONGEST_GAP_SECONDS} s, is filled" if fills_gaps else ""
            return f"the timestamps jump by {step:+.1f} s {between}, which is taken for a new start and no gap{rule}"
    unfilled = "it is taken for a new start and no gap, since the timestamps do not show it"
    if (apart := _seconds_between_dates(earlier, later)) is not None:
        # A date may mark the start of its file or the end, so an outage is certain only beyond the longer duration.
        if apart <= max(_duration(earlier), _duration(later)) + _DATE_SLACK_SECONDS:
            return None
        return f"by their dates, there is an outage of about {apart - _duration(earlier):.0f} s {between}; {unfilled}"
    if absent_files:
        return f"by their numbers, there is an outage of {absent_files} of the segments {between}; {unfilled}"
    return None


def _duration(info: VideoInfo) -> float:
    """Return the segment's length in seconds, holes in its timestamps included."""
    if len(info.seconds):
        return float(info.seconds[-1] - info.seconds[0]) + float(1 / info.mean_fps)
    return float(info.packets / info.nominal_fps)


def _seconds_between_dates(earlier: VideoInfo, later: VideoInfo) -> float | None:
    """Return how far apart the dates in the two files' names are, or else those in their tags, or else None."""
    for texts in (
        (earlier.path.stem, later.path.stem),
        (earlier.tags.get("CREATION_TIME", ""), later.tags.get("CREATION_TIME", "")),
    ):
        first, second = map(_date_in, texts)
        if first and second:
            return (second - first).total_seconds()
    return None


def _date_in(text: str) -> datetime | None:
    """Return the first date and time in the text. Its zone is ignored, since only differences are used."""
    if not (found := _DATE_AND_TIME.search(text)):
        return None
    year, month, day, hour, minute, second = map(int, found.groups())
    try:
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:  # The digits were some other number.
        return None
