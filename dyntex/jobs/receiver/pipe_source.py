"""A live source for `restore`: a container or raw frames, read from a pipe as they arrive.

The output has one frame for each frame period, which is called a tick. Ticks follow the stream's timestamps, or in real
time the wall clock. A tick without a frame is a gap: lost if the timestamps have a hole, late if nothing came in time,
and marked if the sender (`dyntex degrade`) wrote black for a missing frame. In real time a thread reads the pipe into a
`Mailbox`, which holds only the newest frame. A recording is an output that is a file.

`restore` is the command that turns a small stream into full frames. *Tags* are the stream's metadata. An `Intake` is a
binary stream whose reads return whatever has arrived, and which another thread can stop.
"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import chain, islice

from ..._support.errors import DyntexError, warn
from ...video.frame import Frame
from ...video.geometry import Size
from ...video.reading.convert import Framing
from ...video.reading.intake import Intake
from ...video.reading.pipes import ContainerReader, RawReader, open_pipe
from ...video.tags import GAPS_TAG, SENDER_TAG
from ...video.timing.live_clock import on_ticks
from ...video.timing.pacing import Mailbox, Tick, backlog, paced
from ...video.writing.sound import Soundtrack
from .received import LATE, LOST, MARKED, ReadOptions, ReceivedFrame, drop_requested

# Dropping more frames than are shown suggests that a file was piped in at full speed, which gets a warning. Up to this
# many drops are let pass, as one burst at the start of a short run. A larger number would let short files pass too.
_TOLERATED_DROPS = 30
# `close` waits this long for the reading thread. It normally ends within 0.05 s, but never if its read is blocked.
_THREAD_END_SECONDS = 1


class PipeSource:
    """Iterating over this yields a `ReceivedFrame` for each frame of the output.

    The constructor waits until the stream's first bytes have come.

    Args:
        intake: The pipe's bytes.
        raw_size: The (width, height) of the frames, if the stream turns out to be raw pixels without a header.
        model_fps: The frame rate to assume if neither the caller nor the stream states one.
        options: How to read the stream.

    Attributes:
        fps: The output's frame rate.
        tags: The stream's metadata.
        has_audio: Whether there is sound to carry over.
        total: The number of frames, which for a pipe is None.
    """

    total = None

    def __init__(self, intake: Intake, raw_size: Size, model_fps: Fraction, options: ReadOptions) -> None:
        self._options = options
        self._mailbox: Mailbox[Frame] | None = None
        raw = RawReader(intake, raw_size, options.pixel_format, options.range_rule)
        self._reader = open_pipe(intake, options.input_format, raw, Framing(deep=True, range_rule=options.range_rule))
        self.fps = options.fps or self._reader.fps or model_fps
        self.tags = self._reader.tags
        self.has_audio = self._reader.has_audio

    @property
    def dropped(self) -> int:
        """The number of frames that were dropped in real time, because a newer one came before their turn."""
        return 0 if self._mailbox is None else self._mailbox.dropped

    def sound(self) -> Soundtrack:
        """Return a soundtrack that collects the stream's sound from now on."""
        assert isinstance(self._reader, ContainerReader)
        soundtrack = Soundtrack()
        self._reader.on_audio = soundtrack.hear
        return soundtrack

    def __iter__(self) -> Iterator[ReceivedFrame]:
        options = self._options
        # If the caller gave the rate, frames that come faster than it are all kept.
        ticks = self._by_wall_clock() if options.realtime else on_ticks(self._reader, self.fps, options.fps is not None)
        # `options.frames` is the range of ticks to use, and `options.missing` those that the user asks to treat as
        # gaps.
        return drop_requested(islice(map(self._as_received, ticks), *options.frames), options.missing)

    def _by_wall_clock(self) -> Iterator[Frame | Tick]:
        """Give one result for each frame period, whether or not the stream delivers a frame in it.

        A recording first works off the frames that queued up while the program started, so that it loses none.
        """
        self._mailbox = Mailbox(self._reader, keeping=self._options.recording)
        queued = backlog(self._mailbox, self.fps) if self._options.recording else ()
        return chain(queued, paced(self._mailbox.take, self.fps, started=self._options.recording))

    def _as_received(self, tick: Frame | Tick | None) -> ReceivedFrame:
        """Translate a frame period's result: a frame, the wall clock's GAP or REPEAT, or None for a lost frame.

        GAP means that no frame came in time. REPEAT means that the receiver has fallen behind, and shows its last frame
        again. An all-black frame is a gap if the stream's tags list gaps, or if it is raw and so has no other way to
        show one. A stream from `degrade` marks all its gaps, so the receiver need not guess any from the pixels.
        """
        if tick is Tick.REPEAT:
            return ReceivedFrame(None, repeat=True)
        if not isinstance(tick, Frame):
            return ReceivedFrame(None, LATE if tick is Tick.GAP else LOST)
        tags = self._reader.tags
        frame = ReceivedFrame(tick.pixels, second=tick.second, gaps_are_marked=SENDER_TAG in tags)
        black_is_gap = isinstance(self._reader, RawReader) or GAPS_TAG in tags
        return frame.as_gap(MARKED) if black_is_gap and not tick.pixels.any() else frame

    def check_end(self, frames_written: int) -> None:
        """Raise an error or warn if the stream was empty, ended within a raw frame, or came far too fast."""
        reader = self._reader
        # `torn_bytes` counts the bytes that were left over after the last whole frame.
        if isinstance(reader, RawReader) and (reader.torn_bytes or not frames_written):
            # An incomplete last frame may be the only sign that the frames had the wrong size, so it is an error. A
            # recording is the exception, since a broken link ends it in this way, and its whole frames are good.
            if not (self._options.recording and frames_written):
                raise DyntexError(reader.describe_end())
            warn(f"{reader.describe_end()}; every whole frame is kept")
        if not frames_written:
            raise DyntexError("the input ended before its first frame")
        if self.dropped > max(frames_written, _TOLERATED_DROPS):
            warn(f"{self.dropped} frames came faster than the clock and were dropped; --realtime is for a live source")

    def close(self) -> None:
        """Wait for the thread that reads the pipe, if there is one. The intake must have been stopped first."""
        if self._mailbox is not None:
            self._mailbox.join(_THREAD_END_SECONDS)
