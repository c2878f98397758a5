"""A stream on a pipe, as one arrival for each frame of the result."""

from collections.abc import Iterator
from itertools import chain, islice

from ..._support.errors import DyntexError, warn
from ...texture.texture import Texture
from ...video.frame import Frame
from ...video.reading.convert import Framing
from ...video.reading.intake import Intake
from ...video.reading.pipes import ContainerReader, RawReader, open_pipe
from ...video.tags import GAPS_TAG, SENDER_TAG
from ...video.timing.pacing import Mailbox, Tick, backlog, paced
from ...video.timing.timestamps import on_ticks
from ...video.writing.sound import Soundtrack
from .arrivals import LATE, LOST, MARKED, Arrival, Reading, without

_HARMLESS_DROPS = 30  # frames


class PipeSource:
    """Raw frames are of the paper's scale. Making one waits for the stream to start."""

    total = None

    def __init__(self, intake: Intake, texture: Texture, reading: Reading) -> None:
        self._reading = reading
        self._mailbox: Mailbox[Frame] | None = None
        raw = RawReader(intake, texture.block_shape[::-1], reading.pixel_format)
        self._reader = open_pipe(intake, reading.input_format, raw, Framing(deep=True))
        self.fps = reading.fps or self._reader.fps or texture.fps
        self.tags = self._reader.tags
        self.has_audio = self._reader.has_audio

    @property
    def dropped(self) -> int:
        return 0 if self._mailbox is None else self._mailbox.dropped

    def sound(self) -> Soundtrack:
        """Start to collect it."""
        assert isinstance(self._reader, ContainerReader)
        soundtrack = Soundtrack()
        self._reader.on_audio = soundtrack.hear
        return soundtrack

    def __iter__(self) -> Iterator[Arrival]:
        reading = self._reading
        ticks = self._by_the_clock() if reading.realtime else on_ticks(self._reader, self.fps, reading.fps is not None)
        return without(reading.missing, islice(map(self._arrival, ticks), *reading.frames))

    def _by_the_clock(self) -> Iterator[Frame | Tick]:
        self._mailbox = Mailbox(self._reader, keeping=self._reading.recording)
        early = backlog(self._mailbox, self.fps) if self._reading.recording else ()
        return chain(early, paced(self._mailbox.take, self.fps, started=self._reading.recording))

    def _arrival(self, tick: Frame | Tick | None) -> Arrival:
        if tick is Tick.REPEAT:
            return Arrival(None, repeat=True)
        if not isinstance(tick, Frame):
            return Arrival(None, LATE if tick is Tick.GAP else LOST)
        tags = self._reader.tags
        arrival = Arrival(tick.pixels, second=tick.second, trusted=SENDER_TAG in tags)
        black_is_gap = isinstance(self._reader, RawReader) or GAPS_TAG in tags
        return arrival.as_gap(MARKED) if black_is_gap and not tick.pixels.any() else arrival

    def check_end(self, frames: int) -> None:
        """After so many frames were written."""
        reader = self._reader
        if isinstance(reader, RawReader) and (reader.torn_bytes or not frames):
            # With no file to lose, a torn frame stays an error: it may be the only sign of a wrong size.
            if not (self._reading.recording and frames):
                raise DyntexError(reader.describe_end())
            warn(f"{reader.describe_end()}; every whole frame is kept")
        if not frames:
            raise DyntexError("the input ended before its first frame")
        if self.dropped > max(frames, _HARMLESS_DROPS):
            warn(f"{self.dropped} frames came faster than the clock and were dropped; --realtime is for a live source")

    def close(self) -> None:
        """After the intake was stopped: wait for the thread that reads it, unless that cannot be woken."""
        if self._mailbox is not None:
            self._mailbox.join(1)
