"""The reading stage: a low-resolution file or pipe, as one arrival for each frame of the result.

Gaps come from holes in the timestamps, from `degrade`'s tag, from the caller's ranges, from a recorder's filler and,
in real time, from frames that are late.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from .._support.errors import warn
from .._support.files import PathLike
from .._support.ranges import Range, covers, extend_runs, parse_ranges, resolve_missing
from ..texture.texture import Texture
from ..video.frame import GAPS_TAG, Frame
from ..video.reading.convert import Framing
from ..video.reading.decode import decode
from ..video.reading.intake import Intake
from ..video.reading.pipes import RawReader, open_pipe
from ..video.reading.probe import probe
from ..video.timing.filler import FillerFinder
from ..video.timing.pacing import Mailbox, Tick, backlog, paced
from ..video.timing.timestamps import fit_clock, on_ticks
from .stream import check_stream_shape

_MOST_UNDECODED = 1000  # packets in a row that give no frame
_BLACK = 1.0  # grey levels


class Arrival(NamedTuple):
    pixels: np.ndarray | None  # None in a gap
    second: float | None = None  # its time in the stream
    repeat: bool = False  # there is no time to restore a frame: show the last one again
    overdue: bool = False  # a gap by the clock: nothing came in time


@dataclass(frozen=True)
class Reading:
    """How to read a source. Only `missing` and `keep_filler` apply to a file."""

    missing: list[Range]
    keep_filler: bool
    pixel_format: str
    input_format: str | None
    fps: Fraction | None
    realtime: bool
    recording: bool  # the result is a file, which should hold every frame


class _Source:
    def __init__(self, texture: Texture, reading: Reading) -> None:
        self._finder = None if reading.keep_filler else FillerFinder(float(texture.mean_observation.std(correction=0)))
        self.gaps: list[tuple[int, int]] = []
        self.count = 0

    @property
    def filler(self) -> list[tuple[int, int]]:
        return [] if self._finder is None else self._finder.found

    @property
    def dropped(self) -> int:
        return 0

    def _counted(self, arrivals: Iterable[Arrival]) -> Iterator[Arrival]:
        in_gap = False
        for arrival in arrivals:
            if not arrival.repeat:  # a repeat is whatever the frame before it was
                in_gap = arrival.pixels is None
            if in_gap:
                extend_runs(self.gaps, self.count)
            self.count += 1
            yield arrival


class FileSource(_Source):
    def __init__(self, path: PathLike, texture: Texture, reading: Reading) -> None:
        super().__init__(texture, reading)
        self.info = info = probe(path)
        check_stream_shape((info.height, info.width), texture.shape, str(path))
        self.fps, self._ticks = fit_clock(info.seconds, info.nominal_fps)
        # Packets before the first key frame give no frame.
        self._stamps = info.stamps
        skipped = self._packet_at(info.first_second, 0) if len(info.stamps) else 0
        self._stamps = info.stamps[skipped:]
        self._ticks = self._ticks[skipped:] - self._ticks[skipped] if len(info.seconds) else np.arange(info.packets)
        self.total = int(self._ticks[-1]) + 1
        self._missing = resolve_missing(reading.missing, range(self.total), str(path))
        self._tagged = parse_ranges(info.tags.get(GAPS_TAG) or None, f"the {GAPS_TAG} tag")

    def __iter__(self) -> Iterator[Arrival]:
        frames = self._without_marked(self._with_holes())
        if self._finder is not None:
            frames = self._finder.sift(frames)
        return self._counted(map(Arrival, frames))

    def _packet_at(self, stamp: float, first: int) -> int:
        """The next one from `first` on that has this stamp. Those between have failed to decode."""
        matches = np.flatnonzero(np.abs(self._stamps[first : first + _MOST_UNDECODED] - stamp) < 1e-6)
        return first + int(matches[0]) if len(matches) else first

    def _with_holes(self) -> Iterator[np.ndarray | None]:
        index = tick = -1
        for frame in decode(self.info, Framing(deep=True)):
            index = index + 1 if frame.second is None else self._packet_at(frame.second, index + 1)
            last = tick
            tick = int(self._ticks[index]) if index < len(self._ticks) else tick + 1
            yield from repeat(None, tick - last - 1)
            yield frame.pixels

    def _without_marked(self, frames: Iterable[np.ndarray | None]) -> Iterator[np.ndarray | None]:
        warned = False
        for number, pixels in enumerate(frames):
            if pixels is not None and self._tagged:
                if pixels.mean() < _BLACK:
                    pixels = None
                elif covers(self._tagged, number) and not warned:
                    warn(f"{self.info.path} was edited after its gaps were marked; black frames are taken as the gaps")
                    warned = True
            yield None if covers(self._missing, number) else pixels


class PipeSource(_Source):
    """Raw frames are of the paper's scale. Making one waits for the stream to start."""

    total = None

    def __init__(self, intake: Intake, texture: Texture, reading: Reading) -> None:
        super().__init__(texture, reading)
        self._reading = reading
        self._mailbox: Mailbox[Frame] | None = None
        raw = RawReader(intake, texture.block_shape[::-1], reading.pixel_format)
        self.reader = open_pipe(intake, reading.input_format, raw, Framing(deep=True))
        self.fps = reading.fps or self.reader.fps or texture.fps
        self._black_is_gap = self.reader is raw or GAPS_TAG in self.reader.tags

    @property
    def dropped(self) -> int:
        return 0 if self._mailbox is None else self._mailbox.dropped

    def __iter__(self) -> Iterator[Arrival]:
        reading = self._reading
        ticks = self._by_the_clock() if reading.realtime else on_ticks(self.reader, self.fps, reading.fps is not None)
        return self._counted(self._judged(number, tick) for number, tick in enumerate(ticks))

    def _by_the_clock(self) -> Iterator[Frame | Tick]:
        self._mailbox = Mailbox(self.reader, keeping=self._reading.recording)
        early = backlog(self._mailbox, self.fps) if self._reading.recording else ()
        return chain(early, paced(self._mailbox.take, self.fps, started=self._reading.recording))

    def _judged(self, number: int, tick: Frame | Tick | None) -> Arrival:
        if tick is Tick.REPEAT:
            return Arrival(None, repeat=True)
        if not isinstance(tick, Frame):
            return Arrival(None, overdue=tick is Tick.GAP)
        lost = (
            covers(self._reading.missing, number)
            or (self._black_is_gap and not tick.pixels.any())
            or (self._finder is not None and self._finder.is_filler(tick.pixels, number))
        )
        return Arrival(None if lost else tick.pixels, tick.second)

    def forget(self, frames: int) -> None:
        """The last so many were not written."""
        self.count -= frames
        self.gaps = [(start, min(stop, self.count)) for start, stop in self.gaps if start < self.count]

    def close(self) -> None:
        """After the intake was stopped: wait for the thread that reads it, unless that cannot be woken."""
        if self._mailbox is not None:
            self._mailbox.join(1)
