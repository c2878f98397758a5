"""What a source gives for each frame of the result, and the gaps that any source may have."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..._support.ranges import Range, in_ranges
from ...video.timing.filler import FROZEN, Expected, FillerFinder, GuessLimit

# Why a frame is missing. A recorder's placeholders are FLAT or FROZEN.
LOST = "lost"  # a hole in the timestamps
LATE = "late"  # nothing came in time, by the clock
MARKED = "marked"  # by the sender
REQUESTED = "requested"  # by the caller


class Arrival(NamedTuple):
    pixels: np.ndarray | None  # None in a gap
    cause: str | None = None  # of the gap
    second: float | None = None  # the frame's own timestamp
    repeat: bool = False  # there is no time to restore a frame: show the last one again
    trusted: bool = False  # its sender marks every gap, so none is guessed

    def as_gap(self, cause: str) -> "Arrival":
        return self._replace(pixels=None, cause=cause)


@dataclass(frozen=True)
class Reading:
    """How to read a source, as `restore` was told."""

    frames: Range
    missing: list[Range]
    filler_seconds: float  # for which placeholders may be taken for a gap
    fps: Fraction | None
    pixel_format: str
    input_format: str | None
    realtime: bool
    recording: bool  # the result is a file, which should hold every frame


def without(missing: list[Range], arrivals: Iterable[Arrival]) -> Iterator[Arrival]:
    for number, arrival in enumerate(arrivals):
        yield arrival.as_gap(REQUESTED) if in_ranges(missing, number) and not arrival.repeat else arrival


def without_filler(arrivals: Iterable[Arrival], scene: Expected, limit: GuessLimit, patient: bool) -> Iterator[Arrival]:
    """If `patient`, as for a file, repeats are held back, so that a freeze is found from its start."""
    finder = FillerFinder(scene)
    held: list[tuple[int, Arrival]] = []

    def released(kind: str | None) -> Iterator[Arrival]:
        while held:
            number, arrival = held.pop(0)
            yield arrival.as_gap(kind) if limit.allows(kind, number) and kind else arrival

    for number, arrival in enumerate(arrivals):
        if arrival.pixels is None or arrival.trusted:
            yield from released(None)
            yield arrival
            continue
        kind = finder.judge(arrival.pixels, patient)
        if kind != FROZEN and not finder.repeats:
            yield from released(None)
        held.append((number, arrival))
        if kind or not (patient and finder.repeats):
            yield from released(kind)
    yield from released(None)
