"""Frame ranges (`A:B`, zero-based and half-open), sizes (`512`, `640x360`) and rates, as users type them."""

import re
from collections.abc import Iterable, Sequence
from fractions import Fraction

from .errors import DyntexError, real_number, warn, whole_number

Range = tuple[int, int | None]
RangeLike = str | Range | None
RangesLike = str | Sequence[Range] | None
SizeLike = int | str | tuple[int, int] | None


def parse_range(value: RangeLike, name: str = "frames") -> Range:
    """(start, stop); a stop of None means the end."""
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
    if value is None:
        return []
    return [parse_range(part, name) for part in (value.split(",") if isinstance(value, str) else value)]


def resolve_range(bounds: Range, count: int, name: str, source: str) -> range:
    """The range as frame numbers of a source with `count` frames."""
    start, stop = bounds
    if start >= count or (stop is not None and stop > count):
        typed = f"{start}:{'' if stop is None else stop}"
        raise DyntexError(f"{name} {typed} is past the end of {source}, which has {count} frames")
    return range(start, count if stop is None else stop)


def resolve_missing(ranges: list[Range], span: range, source: str) -> list[Range]:
    """Ranges of missing frames, checked against the frames `span` of a source, and counted from its first."""
    if ranges and all(max(len(span), span.start) <= start < span.stop for start, _ in ranges):
        warn(
            f"missing counts from the first frame used, but these ranges fit only as frame numbers of {source}: read so"
        )
        ranges = [(start - span.start, stop and stop - span.start) for start, stop in ranges]
    name = f"the part of {source} that is used" if span.start else source
    gaps = [resolve_range(bounds, len(span), "missing", name) for bounds in ranges]
    return [(gap.start, gap.stop) for gap in gaps]


def in_ranges(ranges: Iterable[Range], index: int) -> bool:
    return any(start <= index and (stop is None or index < stop) for start, stop in ranges)


def extend_runs(found: list[tuple[int, int]], index: int) -> None:
    """Add a frame, later than all so far, to a list of ranges."""
    start = found.pop()[0] if found and found[-1][1] == index else index
    found.append((start, index + 1))


def runs(flags: Iterable[object]) -> list[tuple[int, int]]:
    """The ranges over which `flags` is true."""
    found: list[tuple[int, int]] = []
    for index, flag in enumerate(flags):
        if flag:
            extend_runs(found, index)
    return found


def format_ranges(ranges: Iterable[Range]) -> str:
    return ",".join(f"{start}:{'' if stop is None else stop}" for start, stop in ranges)


def parse_size(value: int | str | tuple[int, int]) -> tuple[int, int]:
    """(width, height)."""
    if isinstance(value, str):
        match = re.fullmatch(r"\s*([0-9]{1,9})(?:[xX]([0-9]{1,9}))?\s*", value)
        if not match:
            raise DyntexError(f"size must be N or WxH in pixels, such as 512 or 640x368, or full, got {value!r}")
        value = int(match[1]), int(match[2] or match[1])
    width, height = value if isinstance(value, tuple | list) else (value, value)
    return whole_number("width", width), whole_number("height", height)


def check_fps(fps: float | Fraction) -> Fraction:
    return Fraction(real_number("fps", fps, 0.001, 10_000)).limit_denominator(1001)


within = resolve_range  # TRANSITIONAL
covers = in_ranges  # TRANSITIONAL
