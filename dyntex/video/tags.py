"""The metadata tags that dyntex reads from videos, carries over to its outputs, and writes.

Tags that were read have keys in capitals, because containers differ in case. Tags to be written have ffmpeg's names.

The sender is `degrade`, which makes the small stream that goes over the link, and the receiver is `restore`. A gap is a
run of frames for which the restoration has no observation, and which it therefore invents.
"""

import enum
from collections.abc import Mapping, Sequence

from .._support.ranges import Range, format_ranges

GAPS_TAG = "DYNTEX_MISSING"  # This tag lists the ranges of frames that `degrade` left out.
SENDER_TAG = "DYNTEX"  # This tag says that `degrade` made the stream, so that every gap in it is marked.

_RESTORED = "Restored by dyntex."
_RENDERED = "Rendered by dyntex."
RENDERED_TAGS = {"comment": _RENDERED}  # A video with no comment of its own gets this one, which marks it as a result.

# A carried tag is cut to so many characters. Tags go to ffmpeg as arguments, and a command line's length is limited.
_LONGEST_CARRIED = 1000
# Each tag that is carried over is taken from the first of these keys that the input has.
_CARRIED_KEYS = {
    "creation_time": ("CREATION_TIME",),
    "date": ("DATE", "COM.APPLE.QUICKTIME.CREATIONDATE"),
    "title": ("TITLE",),
    "location": ("LOCATION", "LOCATION-ENG", "COM.APPLE.QUICKTIME.LOCATION.ISO6709"),
}


class Origin(enum.IntEnum):
    """Who made a video, in the order of the distance from the camera."""

    CAMERA = enum.auto()  # Any other program made it.
    SENDER = enum.auto()  # `degrade` made it.
    RESULT = enum.auto()  # dyntex restored or rendered it.


def origin_of(tags: Mapping[str, str]) -> Origin:
    """Tell from a video's tags who made it. A result has its tags from its first byte on, even if it is unfinished."""
    if tags.get("COMMENT", "").startswith((_RESTORED, _RENDERED)):
        return Origin.RESULT
    return Origin.SENDER if SENDER_TAG in tags else Origin.CAMERA


def carried(tags: Mapping[str, str]) -> dict[str, str]:
    """Return an input's date, title and location, as tags to be written."""
    found = {name: next(filter(None, map(tags.get, keys)), "") for name, keys in _CARRIED_KEYS.items()}
    # A QuickTime file can hold its time twice, in its header and as a tag. Newer libav joins the two by a semicolon.
    found["creation_time"] = found["creation_time"].partition(";")[0]
    return {name: value[:_LONGEST_CARRIED].encode(errors="replace").decode() for name, value in found.items() if value}


def _restored(listed: str) -> dict[str, str]:
    return {
        "comment": f"{_RESTORED} Detail that is finer than the received stream is no evidence.",
        "description": f"Invented frames: {listed}",
    }


def of_restored(invented: Sequence[Range] | None) -> dict[str, str]:
    """Return the tags of a restored video. `invented` is None for a live recording, whose tags precede its frames."""
    if invented is None:
        return _restored("not listed in a live recording; see its log")
    return _restored(format_ranges(invented) or "none")


def of_draft() -> dict[str, str]:
    """Return the tags with which a restored file is begun. They stay true if the final tags cannot be written."""
    return _restored("not listed in this file; see the .json file beside it, or the log")
