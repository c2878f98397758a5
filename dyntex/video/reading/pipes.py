"""Reading frames from a pipe as they arrive, either raw or in a container, with as little delay as possible.

The sender is `degrade`, which makes the small stream that goes over the link, and the receiver is `restore`. An
`Intake` gives a pipe's bytes as they arrive. A gap is a run of frames for which the restoration has no observation, and
which it therefore invents.
"""

import contextlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import chain

import av
import numpy as np
from av.audio.frame import AudioFrame

from ..._support.errors import DyntexError, warn
from ..frame import Frame
from ..geometry import Size
from ..timing.timestamps import FASTEST_FPS, fit_clock
from .container import QUICK_OPENING, as_fraction, open_input, stated_rate, tags_of, video_stream
from .convert import Framing
from .decode import Decoder
from .depth import RangeRule, Samples, Scaler
from .intake import Intake, OneStream
from .sniffing import ELEMENTARY, HEADERS, RawLayout, sniff

_NAME = "the input"
# A rate that the stream does not state is measured over this many frames. More would delay the first frame, and fewer
# would let jitter spoil the rate.
_FRAMES_FOR_A_RATE = 16
# A measured rate within this share of a whole number is rounded to it. A larger share would round 12.5 frames/s, and a
# smaller one would leave the jitter of so few frames in the rate.
_RATE_ROUNDING = 0.02
_NO_NOMINAL_RATE = Fraction(1000)  # No stream has this rate, so it cannot sway the measurement.
# libav may probe this few bytes, its minimum, since whatever it reads for probing delays the first frame. MPEG-TS is
# exempt, because its streams are described only by tables that come later.
_LEAST_PROBING = {"probesize": "32"}


class RawReader:
    """Iterates over frames of a fixed size that have no header and no timestamps.

    Args:
        intake: The pipe.
        size: A frame's (width, height).
        pixel_format: "gray", "gray16le" or "rgb24".
        range_rule: Which values of 16-bit frames are black and white.

    Attributes:
        torn_bytes: After the last whole frame, so many bytes were left over.
    """

    fps: Fraction | None = None
    has_audio = False

    def __init__(self, intake: Intake, size: Size, pixel_format: str, range_rule: RangeRule | None = None) -> None:
        width, height = size
        self._intake = intake
        self._scaler = Scaler(range_rule or RangeRule(), _NAME)
        self._shape = (height, width, 3) if pixel_format == "rgb24" else (height, width)
        self._dtype = np.dtype("<u2" if pixel_format == "gray16le" else np.uint8)
        self._frame_bytes = int(np.prod(self._shape)) * self._dtype.itemsize
        self.layout = RawLayout(
            self._frame_bytes // (width * height), self._frame_bytes, f"a {width}x{height} {pixel_format} frame"
        )
        self._count = 0
        self.tags: dict[str, str] = {}
        self.torn_bytes = 0

    def __iter__(self) -> Iterator[Frame]:
        while True:
            data = bytearray()
            while len(data) < self._frame_bytes and (more := self._intake.read(self._frame_bytes - len(data))):
                data += more
            if len(data) < self._frame_bytes:
                self.torn_bytes = len(data)
                return
            self._count += 1
            yield Frame(self._grey_levels(np.frombuffer(data, self._dtype).reshape(self._shape)), None)

    def _grey_levels(self, samples: np.ndarray) -> np.ndarray:
        """Scale 16-bit samples to float32 grey levels. An all-zero frame marks a gap, and stays zero in any range."""
        if samples.dtype == np.uint8:
            return samples
        if not samples.any():
            return samples.astype(np.float32)
        return self._scaler.grey_levels(Samples.of(samples[..., None]))[..., 0]

    def describe_end(self) -> str:
        """Say where the input ended, for a message about a torn last frame, which may mean a wrong frame size."""
        return (
            f"the input ended after {self._count} frames and {self.torn_bytes} bytes; "
            f"{self.layout.description}, as the model needs, has {self._frame_bytes}"
        )


class ContainerReader:
    """Iterates over the frames of a container with their timestamps, and goes on when the sender starts a new stream.

    Making a reader waits for the first stream's header.

    Args:
        intake: The pipe, at the start of a stream.
        format: libav's name for the container or for the bare codec.
        framing: The form that the frames are to have.

    Attributes:
        fps: This is the first stream's frame rate, or None if it can be neither read nor measured.
        tags: These are the present stream's metadata.
        has_audio: The first stream has sound.
        on_audio: If the caller sets this function, it gets each decoded frame of sound.
    """

    def __init__(self, intake: Intake, format: str, framing: Framing) -> None:
        self._intake = intake
        self._format = format
        self._framing = framing
        self._scaler = Scaler(framing.range_rule, _NAME)
        self.on_audio: Callable[[AudioFrame], None] | None = None
        if not self._open_next_stream():
            raise DyntexError(f"the input is not a {format} stream, or ended before its first frame")
        self.has_audio = bool(self._audio)
        self.fps = self._stated_rate()
        if self.fps is None and format not in ELEMENTARY:
            self.fps = self._measured_rate()

    def _open_next_stream(self) -> bool:
        """Read the next header, and return false at the end. A stream that breaks off in its header is passed over."""
        options = QUICK_OPENING | {"protocol_whitelist": "none"} | ({} if self._format == "mpegts" else _LEAST_PROBING)
        while True:
            self._bytes = OneStream(self._intake, HEADERS.get(self._format))
            try:
                self._container = open_input(self._bytes, self._format, options)
                break
            except av.FFmpegError:
                if not self._bytes.superseded:
                    return False
        self.tags = tags_of(self._container)
        self._video = video_stream(self._container, _NAME)
        self._video.codec_context.thread_count = 1  # Each further thread would hold one frame back.
        self._decoder = Decoder(self._video, self._framing, self._scaler)
        self._audio = [stream for stream in self._container.streams.audio if stream.codec_context is not None][:1]
        self._packets: Iterator[av.Packet] = self._container.demux(self._video, *self._audio)
        return True

    def _stated_rate(self) -> Fraction | None:
        """Return the first plausible rate in the headers. For a bare stream libav makes up all but the codec's own."""
        if self._format == "mjpeg":
            return None
        of_codec = self._video.codec_context.framerate
        is_bare = self._format in ELEMENTARY
        stated = [of_codec] if is_bare else [self._video.average_rate, of_codec, stated_rate(self._video)]
        return next((rate for rate in map(as_fraction, stated) if rate and rate <= FASTEST_FPS), None)

    def _measured_rate(self) -> Fraction | None:
        """Measure the rate from the first packets' times. The packets are kept, so that no frame is lost."""
        read_ahead = []
        seconds = []
        with contextlib.suppress(av.FFmpegError):
            for packet in self._packets:
                read_ahead.append(packet)
                time = packet.pts if packet.dts is None else packet.dts
                if packet.stream is self._video and time is not None and packet.time_base:
                    seconds.append(float(time * packet.time_base))
                if len(seconds) == _FRAMES_FOR_A_RATE:
                    break
        self._packets = chain(read_ahead, self._packets)
        rate, _ = fit_clock(np.sort(seconds), _NO_NOMINAL_RATE)
        if rate > FASTEST_FPS:
            return None
        return Fraction(round(rate)) if abs(rate - round(rate)) < _RATE_ROUNDING * rate else rate

    def __iter__(self) -> Iterator[Frame]:
        while True:
            for frame in self._frames_of_this_stream():
                yield frame._replace(second=None) if self._format in ELEMENTARY else frame
            self._bytes.drain()
            if not (self._bytes.superseded and self._open_next_stream()):
                return

    def _frames_of_this_stream(self) -> Iterator[Frame]:
        """Yield frames up to the end of the present stream.

        A corrupt packet is a torn last one, and is dropped. In MPEG-TS it has only lost some bytes, and is decoded.
        """
        reading_failed = False
        with self._container:
            try:
                for packet in self._packets:
                    if packet.stream is not self._video:
                        self._pass_on_sound(packet)
                    elif not packet.is_corrupt or self._container.format.name == "mpegts":
                        yield from self._decoder.push(packet)
            except av.FFmpegError:
                reading_failed = True
            yield from self._decoder.push(None)
        if (reading_failed or self._decoder.damaged) and not self._intake.stopping:
            warn("the input was damaged or cut off, and some frames may be wrong or lost")

    def _pass_on_sound(self, packet: av.Packet) -> None:
        """Decode a packet of sound for `on_audio`. A damaged packet is left out, and so becomes silence."""
        if self.on_audio is None:
            return
        try:
            frames = self._audio[0].decode(packet)
        except av.FFmpegError:
            return
        for frame in frames:
            self.on_audio(frame)


def open_pipe(intake: Intake, format: str | None, raw: RawReader, framing: Framing) -> RawReader | ContainerReader:
    """Return the reader for a pipe, which is `raw` for raw frames. Without a `format`, it is told from the bytes."""
    format = format or sniff(intake, raw.layout)
    return raw if format == "raw" else ContainerReader(intake, format, framing)
