"""Reading frames from a pipe as they arrive: raw, or in a container."""

import contextlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import chain

import av
import numpy as np
from av.audio.frame import AudioFrame

from ..._support.errors import DyntexError, warn
from ..frame import Frame
from ..timing.timestamps import FASTEST, fit_clock
from .container import as_fraction, open_input, stated_rate, tags_of, video_stream
from .convert import Framing
from .decode import Decoder
from .depth import RangeRule, Samples, Scaler
from .intake import Intake, OneStream
from .sniffing import ELEMENTARY, HEADERS, RawLayout, sniff

_FRAMES_FOR_A_RATE = 16
# Decide on the streams from as little as possible: whatever is read for it delays the first frame.
_HASTE = {"analyzeduration": "1", "fpsprobesize": "0", "protocol_whitelist": "none"}


class RawReader:
    """Frames of a fixed shape, with no header. After the last, `torn_bytes` tells what was left of another."""

    fps: Fraction | None = None
    has_audio = False

    def __init__(
        self, intake: Intake, size: tuple[int, int], pixel_format: str, range_rule: RangeRule | None = None
    ) -> None:
        self._scaler = Scaler(range_rule or RangeRule(), "the input")
        width, height = size
        self._intake = intake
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
            pixels: np.ndarray = np.frombuffer(data, self._dtype).reshape(self._shape)
            self._count += 1
            if pixels.dtype != np.uint8 and pixels.any():  # An all-zero frame marks a gap in any value range.
                pixels = self._scaler.grey_levels(Samples.of(pixels[..., None]))[..., 0]
            yield Frame(pixels if pixels.dtype == np.uint8 else pixels.astype(np.float32, copy=False), None)

    def describe_end(self) -> str:
        return (
            f"the input ended after {self._count} frames and {self.torn_bytes} bytes; "
            f"{self.layout.description}, as the model needs, has {self._frame_bytes}"
        )


class ContainerReader:
    """Frames with their times, from one stream after another. Opening waits for the first one's header.

    Sound goes to `on_audio`, if that is set.
    """

    def __init__(self, intake: Intake, format: str, framing: Framing) -> None:
        self._intake = intake
        self._format = format
        self._framing = framing
        self._scaler = Scaler(framing.range_rule, "the input")
        self.on_audio: Callable[[AudioFrame], None] | None = None
        if not self._open_next():
            raise DyntexError(f"the input is not a {format} stream, or ended before its first frame")
        self.has_audio = bool(self._audio)
        stated = (self._video.average_rate, self._video.codec_context.framerate, stated_rate(self._video))
        rates = map(as_fraction, stated[1:2] * (format != "mjpeg") if format in ELEMENTARY else stated)
        self.fps = next((rate for rate in rates if rate and rate <= FASTEST), None)
        if self.fps is None and format not in ELEMENTARY:
            self.fps = self._measured_rate()

    def _open_next(self) -> bool:
        """A stream that breaks off within its header is passed over."""
        options = _HASTE | ({} if self._format == "mpegts" else {"probesize": "32"})
        while True:
            self._bytes = OneStream(self._intake, HEADERS.get(self._format))
            try:
                self._container = open_input(self._bytes, self._format, options)
                break
            except av.FFmpegError:
                if not self._bytes.superseded:
                    return False
        self.tags = tags_of(self._container)
        self._video = video_stream(self._container, "the input")
        self._video.codec_context.thread_count = 1  # threads hold frames back
        self._decoder = Decoder(self._video, self._framing, self._scaler)
        self._audio = [stream for stream in self._container.streams.audio if stream.codec_context is not None][:1]
        self._packets: Iterator[av.Packet] = self._container.demux(self._video, *self._audio)
        return True

    def _measured_rate(self) -> Fraction | None:
        """From the first frames' times, for a stream that states no rate."""
        ahead = []
        seconds = []
        with contextlib.suppress(av.FFmpegError):
            for packet in self._packets:
                ahead.append(packet)
                time = packet.pts if packet.dts is None else packet.dts
                if packet.stream is self._video and time is not None and packet.time_base:
                    seconds.append(float(time * packet.time_base))
                if len(seconds) == _FRAMES_FOR_A_RATE:
                    break
        self._packets = chain(ahead, self._packets)
        rate, _ = fit_clock(np.sort(seconds), Fraction(1000))
        if rate > FASTEST:
            return None
        return Fraction(round(rate)) if abs(rate - round(rate)) < 0.02 * rate else rate

    def __iter__(self) -> Iterator[Frame]:
        while True:
            for frame in self._frames():
                yield frame._replace(second=None) if self._format in ELEMENTARY else frame
            self._bytes.drain()
            if not (self._bytes.superseded and self._open_next()):
                return

    def _frames(self) -> Iterator[Frame]:
        broke = False
        with self._container:
            try:
                for packet in self._packets:
                    if packet.stream is not self._video:
                        self._hear(packet)
                    elif not packet.is_corrupt or self._container.format.name == "mpegts":
                        yield from self._decoder.push(packet)
            except av.FFmpegError:
                broke = True
            yield from self._decoder.push(None)
        if (broke or self._decoder.damaged) and not self._intake.stopping:
            warn("the input was damaged or cut off, and some frames may be wrong or lost")

    def _hear(self, packet: av.Packet) -> None:
        if self.on_audio is None:
            return
        try:
            frames = self._audio[0].decode(packet)
        except av.FFmpegError:
            return  # becomes silence
        for frame in frames:
            self.on_audio(frame)


def open_pipe(intake: Intake, format: str | None, raw: RawReader, framing: Framing) -> RawReader | ContainerReader:
    """`raw` serves if the format is "raw", or is not given and the bytes look so."""
    format = format or sniff(intake, raw.layout)
    return raw if format == "raw" else ContainerReader(intake, format, framing)
