"""The tags that dyntex reads, carries over and writes. Keys are in capitals, as `tags_of` gives them."""

from collections.abc import Mapping, Sequence

from .._support.ranges import Range, format_ranges

GAPS_TAG = "DYNTEX_MISSING"  # the ranges of frames that `degrade` left out
SENDER_TAG = "DYNTEX"  # `degrade` made this stream, so every gap in it is marked

_LONGEST = 1000  # characters
_CARRIED = {
    "creation_time": ("CREATION_TIME",),
    "date": ("DATE", "COM.APPLE.QUICKTIME.CREATIONDATE"),
    "title": ("TITLE",),
    "location": ("LOCATION", "LOCATION-ENG", "COM.APPLE.QUICKTIME.LOCATION.ISO6709"),
}


def carried(tags: Mapping[str, str]) -> dict[str, str]:
    """An input's date, title and location, under the names that ffmpeg writes."""
    found = {name: next(filter(None, map(tags.get, keys)), "") for name, keys in _CARRIED.items()}
    return {name: value[:_LONGEST].encode(errors="replace").decode() for name, value in found.items() if value}


def of_restored(invented: Sequence[Range] | None) -> dict[str, str]:
    """`invented` is None for a live recording, whose tags are written before its frames."""
    listed = "not listed in a live recording; see its log" if invented is None else format_ranges(invented) or "none"
    return {
        "comment": "Restored by dyntex. Detail that is finer than the received stream is no evidence.",
        "description": f"Invented frames: {listed}",
    }
