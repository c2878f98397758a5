"""Parses and checks frame ranges, frame sizes and frame rates, as users type them.

A range `A:B` counts from 0, and runs from frame A up to, but not including, frame B. A size is `512` or `640x360`.
"""

import re
from collections.abc import Iterable, Sequence
from fractions import Fraction

from .errors import DyntexError, real_number, warn, whole_number

Range = tuple[int, int | None]
RangeLike = str | Range | None
RangesLike = str | Sequence[Range] | None
SizeLike = int | str | tuple[int, int] | None


def parse_range(value: RangeLike, name: str = "frames") -> Range:
    """Return (start, stop) for `A:B`, a pair or None. A stop of None means the end. Errors call it `name`."""
    if value is None:
        return 0, None
    if isinstance(value, str):
        match = re.fullmatch(r"\s*([0-9]{0,12})\s*:\s*([0-9]{0,12})\s*", value)
        if not match:
            raise DyntexError(f"{name} must be a range A:B of frame numbers, such as 0:300, got {value!r}")
        value = int(match[1] or 0), int(match[2]) if match[2] else None
    if not isinstance(value, Sequence) or len(value) != 2:
        raise DyntexError(f"{name} must be 'A:B' or a pair (A, B), got {value!r}")
    start = whole_number(f"the start of {name}", value[0], 0)
    stop = None if value[1] is None else whole_number(f"the end of {name}", value[1], 0)
    if stop is not None and stop <= start:
        raise DyntexError(f"{name} {start}:{stop} is empty: A:B runs from A up to, but not including, B")
    return start, stop


def parse_ranges(value: RangesLike, name: str = "missing") -> list[Range]:
    """Return the ranges of `A:B,C:D` or of a list of pairs. None gives an empty list."""
    if value is None:
        return []
    return [parse_range(part, name) for part in (value.split(",") if isinstance(value, str) else value)]


def resolve_range(bounds: Range, count: int, name: str, source: str) -> range:
    """Return the frame numbers of a range, or raise an error if it ends past the `count` frames of `source`."""
    start, stop = bounds
    if start >= count or (stop is not None and stop > count):
        typed = f"{start}:{'' if stop is None else stop}"
        raise DyntexError(f"{name} {typed} is past the end of {source}, which has {count} frames")
    return range(start, count if stop is None else stop)


def resolve_missing(ranges: list[Range], span: range, source: str) -> list[Range]:
    """Check ranges of missing frames against the frames `span` that are used of `source`, and close their open ends.

    The ranges count from the first frame of `span`. If they make sense only as frame numbers of the whole source, they
    are shifted, with a warning.
    """
    if ranges and all(max(len(span), span.start) <= start < span.stop for start, _ in ranges):
        warn(
            f"missing counts from the first frame used, but these ranges fit only as frame numbers of {source}: read so"
        )
        ranges = [(start - span.start, stop and stop - span.start) for start, stop in ranges]
    name = f"the part of {source} that is used" if span.start else source
    gaps = [resolve_range(bounds, len(span), "missing", name) for bounds in ranges]
    return [(gap.start, gap.stop) for gap in gaps]


def in_ranges(ranges: Iterable[Range], index: int) -> bool:
    """Return whether any of the ranges holds the frame `index`."""
    return any(start <= index and (stop is None or index < stop) for start, stop in ranges)


def extend_runs(found: list[tuple[int, int]], index: int) -> None:
    """Add the frame `index`, which is later than all so far, to the ranges `found`, in place."""
    start = found.pop()[0] if found and found[-1][1] == index else index
    found.append((start, index + 1))


def runs(flags: Iterable[object]) -> list[tuple[int, int]]:
    """Return the ranges (start, stop) of consecutive positions at which `flags` is true."""
    found: list[tuple[int, int]] = []
    for index, flag in enumerate(flags):
        if flag:
            extend_runs(found, index)
    return found


def format_ranges(ranges: Iterable[Range]) -> str:
    """Return the ranges as `parse_ranges` reads them, such as `10:20,50:`."""
    return ",".join(f"{start}:{'' if stop is None else stop}" for start, stop in ranges)


def parse_size(value: int | str | tuple[int, int]) -> tuple[int, int]:
    """Return (width, height) in pixels for `WxH`, a pair, or the side of a square."""
    if isinstance(value, str):
        match = re.fullmatch(r"\s*([0-9]{1,9})(?:[xX]([0-9]{1,9}))?\s*", value)
        if not match:
            raise DyntexError(f"size must be N or WxH in pixels, such as 512 or 640x368, or full, got {value!r}")
        value = int(match[1]), int(match[2] or match[1])
    width, height = value if isinstance(value, tuple | list) else (value, value)
    return whole_number("width", width), whole_number("height", height)


def check_fps(fps: float | Fraction) -> Fraction:
    """Return a frame rate as an exact fraction, whose denominator may be the 1001 of NTSC's 30000/1001."""
    return Fraction(real_number("fps", fps, 0.001, 10_000)).limit_denominator(1001)
