"""A file, a recorder's segments or a folder of images, as one arrival for each frame of the result."""

from collections.abc import Generator, Iterable, Iterator
from fractions import Fraction
from itertools import islice, repeat
from pathlib import Path

import numpy as np

from ..._support.errors import warn
from ..._support.files import PathLike
from ..._support.ranges import in_ranges, parse_ranges, resolve_missing, resolve_range
from ..._support.threads import prefetch
from ...video.reading.clip import Clip
from ...video.reading.convert import Framing
from ...video.reading.decode import decode, decode_sound
from ...video.reading.folders import list_segments
from ...video.reading.probe import VideoInfo, probe
from ...video.reading.series import check_rates, probe_segments
from ...video.tags import GAPS_TAG, SENDER_TAG
from ...video.timing.restarts import LONGEST_GAP_SECONDS
from ...video.timing.timestamps import fit_clock
from ...video.writing.encode import FileSound
from ...video.writing.sound import Soundtrack
from .arrivals import LOST, MARKED, Arrival, Reading, without

_MOST_UNDECODED = 1000  # packets in a row that give no frame
_BLACK = 1.0  # grey levels


class _Segment:
    """One video file on its own clock, with a gap for each hole in its timestamps and for what its sender marked."""

    def __init__(self, info: VideoInfo) -> None:
        self.info = info
        self.fps, ticks = fit_clock(info.seconds, info.nominal_fps)
        # Packets before the first key frame give no frame.
        self._stamps = info.stamps
        skipped = self._packet_at(info.first_second, 0) if len(info.stamps) else 0
        self._stamps = info.stamps[skipped:]
        self._ticks = ticks[skipped:] - ticks[skipped] if len(info.seconds) else np.arange(info.packets)
        self.length = int(self._ticks[-1]) + 1
        self._tagged = parse_ranges(info.tags.get(GAPS_TAG) or None, f"the {GAPS_TAG} tag")

    def lost_since(self, earlier: "_Segment") -> int:
        """Frames between the two, if their timestamps are on one clock."""
        if not (len(self._stamps) and len(earlier.info.stamps)):
            return 0
        step = self.info.first_second - earlier.info.stamps[-1]
        return max(0, round(step * self.fps) - 1) if step <= LONGEST_GAP_SECONDS else 0

    def _packet_at(self, stamp: float, first: int) -> int:
        """The next one from `first` on that has this stamp. Those between have failed to decode."""
        matches = np.flatnonzero(np.abs(self._stamps[first : first + _MOST_UNDECODED] - stamp) < 1e-6)
        return first + int(matches[0]) if len(matches) else first

    def arrivals(self, stop: int | None) -> Iterator[Arrival]:
        """`stop` says that no frame from there on is needed, so that a file which is cut off later will do."""
        index = tick = -1
        warned = False
        for frame in decode(self.info, Framing(deep=True), stop):
            index = index + 1 if frame.second is None else self._packet_at(frame.second, index + 1)
            last = tick
            tick = int(self._ticks[index]) if index < len(self._ticks) else tick + 1
            yield from repeat(Arrival(None, LOST), tick - last - 1)
            second = frame.second if self.info.is_timed else None
            arrival = Arrival(frame.pixels, second=second, trusted=SENDER_TAG in self.info.tags)
            if self._tagged and frame.pixels.mean() < _BLACK:
                arrival = arrival.as_gap(MARKED)
            elif in_ranges(self._tagged, tick) and not warned:
                warn(f"{self.info.path} was edited after its gaps were marked; black frames are taken as the gaps")
                warned = True
            yield arrival


class ArchiveSource:
    """Frames are numbered through all the segments, gaps included. `span` is those that are used."""

    dropped = 0

    def __init__(self, path: PathLike, model_fps: Fraction, reading: Reading) -> None:
        self.bounds = reading.frames
        self._images = Clip(path, reading.frames) if Path(path).is_dir() and not list_segments(Path(path)) else None
        infos = [] if self._images else probe_segments(Path(path)) if Path(path).is_dir() else [probe(path)]
        self._segments = [_Segment(info) for info in infos]
        self._starts = self._first_frames()
        timed = [segment for segment in self._segments if segment.info.is_timed]
        own_fps = max(timed, key=lambda segment: segment.length).fps if timed else model_fps
        self.fps = reading.fps or own_fps
        check_rates({str(segment.info.path): segment.fps for segment in timed}, own_fps)
        self.tags = infos[0].tags if infos else {}
        self.has_audio = any(info.has_audio for info in infos)
        if self.has_audio and self.fps != own_fps:
            warn("the input's audio is left out, since --fps changes the speed of the picture")
            self.has_audio = False
        self.span = (
            self._images.span if self._images else resolve_range(reading.frames, self._starts[-1], "frames", str(path))
        )
        self.total = len(self.span)
        self._missing = resolve_missing(reading.missing, self.span, str(path))
        self._soundtrack: Soundtrack | None = None

    def _first_frames(self) -> list[int]:
        """Of each segment, and then the length of all."""
        starts = [0]
        for number, segment in enumerate(self._segments):
            starts[-1] += segment.lost_since(self._segments[number - 1]) if number else 0
            starts.append(starts[-1] + segment.length)
        return starts

    def sound(self) -> FileSound | Soundtrack:
        """One file's goes straight to the encoder. That of several is joined, on the result's clock."""
        if len(self._segments) > 1:
            self._soundtrack = Soundtrack()
            return self._soundtrack
        info = self._segments[0].info
        seconds = None if self.bounds[1] is None else float(self.total / self.fps)
        return FileSound(info.path, info.first_second + float(self.span.start / self.fps), seconds)

    def __iter__(self) -> Iterator[Arrival]:
        return without(self._missing, prefetch(self._chosen()))

    def _chosen(self) -> Generator[Arrival, None, None]:
        if self._images:
            yield from map(Arrival, self._images.images())
            return
        first, stop = self.bounds
        reached = first
        for segment, start in zip(self._segments, self._starts, strict=False):
            yield from repeat(Arrival(None, LOST), min(start, self.span.stop) - reached)
            reached = max(reached, start + segment.length)
            if first < start + segment.length and start < self.span.stop:
                own_stop = None if stop is None else stop - start
                arrivals = self._hearing(segment, start, segment.arrivals(own_stop))
                yield from islice(arrivals, max(first - start, 0), own_stop)

    def _hearing(self, segment: _Segment, start: int, arrivals: Iterable[Arrival]) -> Iterator[Arrival]:
        """The same arrivals. The segment's sound is collected in step with them, up to its last frame's end."""
        if self._soundtrack is None:
            yield from arrivals
            return
        info = segment.info
        shift = float((start - self.span.start) / self.fps) - info.first_second
        sound = decode_sound(info)
        heard = -np.inf
        for frames, arrival in enumerate(arrivals, 1):
            while heard < info.first_second + frames / self.fps and (piece := next(sound, None)):
                heard = (piece.time or 0) + piece.samples / piece.rate
                if heard + shift > 0:
                    self._soundtrack.hear(piece, shift)
            yield arrival
