"""Reading frames from a pipe as they arrive: raw, or in a container."""

import contextlib
import io
import os
import select
import stat
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import chain
from typing import IO

import av
import numpy as np
from av.audio.frame import AudioFrame

from ..._support.errors import DyntexError, warn
from ..timing.timestamps import FASTEST, fit_clock
from .container import as_fraction, open_input, stated_rate, tags_of, video_stream
from .convert import Frame
from .decode import Decoder

_CHUNK = 2**20
_POLL_SECONDS = 0.05
_FRAMES_FOR_A_RATE = 16
_SIGNATURES = {
    b"\x1a\x45\xdf\xa3": "matroska",
    b"nut/mult": "nut",
    b"\x47\x40\x00\x10": "mpegts",  # the first packet of the programme table, or of the service table
    b"\x47\x40\x11\x10": "mpegts",
}
# Decide on the streams from as little as possible: whatever is read for it delays the first frame.
_HASTE = {"analyzeduration": "1", "fpsprobesize": "0", "protocol_whitelist": "none"}


class Intake:
    """A binary stream whose reads return what has come so far, and which can be ended from outside."""

    def __init__(self, source: IO[bytes]) -> None:
        self._source = source
        self._read = getattr(source, "read1", source.read)
        self._pollable = os.name == "posix" and isinstance(source, io.BufferedReader | io.FileIO) and _is_pipe(source)
        self._pending = memoryview(b"")
        self._ended = False
        self.stopping = False

    def stop(self) -> None:
        """End the stream after what has already arrived. Safe to call from a signal handler or another thread."""
        self.stopping = True

    def _refill(self) -> None:
        while not self._pending and not self._ended:
            self._ended = self.stopping
            if self._pollable:
                if not select.select([self._source], [], [], 0 if self._ended else _POLL_SECONDS)[0]:
                    continue
            elif self._ended:
                return
            self._pending = memoryview(self._read(_CHUNK) or b"")
            self._ended = self._ended or not self._pending

    def read(self, size: int) -> bytes:
        """At most `size` bytes, and none only at the end."""
        self._refill()
        data = self._pending[:size]
        self._pending = self._pending[size:]
        return bytes(data)

    def container_format(self) -> str | None:
        """The container that the stream starts like, if any."""
        self._refill()
        head = bytes(self._pending[:8])
        return next((name for signature, name in _SIGNATURES.items() if head.startswith(signature)), None)


def _is_pipe(source: IO[bytes]) -> bool:
    try:
        mode = os.fstat(source.fileno()).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


class RawReader:
    """Frames of a fixed shape, with no header. After the last, `torn_bytes` tells what was left of another."""

    fps: Fraction | None = None
    has_audio = False

    def __init__(self, intake: Intake, size: tuple[int, int], pixel_format: str) -> None:
        width, height = size
        self._intake = intake
        self._shape = (height, width, 3) if pixel_format == "rgb24" else (height, width)
        self._dtype = np.dtype("<u2" if pixel_format == "gray16le" else np.uint8)
        self._frame_bytes = int(np.prod(self._shape)) * self._dtype.itemsize
        self._description = f"a {width}x{height} {pixel_format} frame"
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
            yield Frame(pixels / np.float32(257) if self._dtype.itemsize == 2 else pixels, None)

    def describe_end(self) -> str:
        return (
            f"the input ended after {self._count} frames and {self.torn_bytes} bytes; "
            f"{self._description}, as the model needs, has {self._frame_bytes}"
        )


class ContainerReader:
    """Frames with their times. Opening waits for the stream's header. Sound goes to `on_audio`, if that is set."""

    def __init__(self, intake: Intake, format: str, size: tuple[int, int] | None, deep: bool) -> None:
        try:
            options = _HASTE | ({} if format == "mpegts" else {"probesize": "32"})
            self._container = open_input(intake, format, options)
        except av.FFmpegError as error:
            raise DyntexError(f"the input is not a {format} stream, or ended before its first frame") from error
        self._intake = intake
        self._video = video_stream(self._container, "the input")
        self._video.codec_context.thread_count = 1  # threads hold frames back
        self._decoder = Decoder(self._video, size, deep)
        self._audio = [stream for stream in self._container.streams.audio if stream.codec_context is not None][:1]
        self.has_audio = bool(self._audio)
        self.on_audio: Callable[[AudioFrame], None] | None = None
        self.tags = tags_of(self._container)
        self._packets: Iterator[av.Packet] = self._container.demux(self._video, *self._audio)
        stated = (self._video.average_rate, self._video.codec_context.framerate, stated_rate(self._video))
        rates = map(as_fraction, stated)
        self.fps = next((rate for rate in rates if rate and rate <= FASTEST), None) or self._measured_rate()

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
