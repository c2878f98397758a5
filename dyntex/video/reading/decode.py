"""Decoding a video file: each stored frame once, upright, with square pixels."""

import contextlib
from collections.abc import Generator, Iterator
from itertools import islice

import av
from av.audio.frame import AudioFrame
from av.video.frame import VideoFrame
from av.video.stream import VideoStream

from ..._support.errors import DyntexError, warn
from ..frame import Frame
from .container import open_file, pixel_aspect, video_stream
from .convert import Converter, Framing
from .probe import VideoInfo


class Decoder:
    """Packets in, frames out. It goes on past damage, and notes it."""

    def __init__(self, stream: VideoStream, framing: Framing) -> None:
        self._stream = stream
        self._converter = Converter(framing, pixel_aspect(stream))
        self._started = False
        self.damaged = False

    def push(self, packet: av.Packet | None) -> Iterator[Frame]:
        """None ends the stream."""
        for frame in self._decoded(packet):
            self._started = True
            self.damaged = self.damaged or frame.is_corrupt
            yield from self._converter.push(frame)
        if packet is None:
            yield from self._converter.flush()

    def _decoded(self, packet: av.Packet | None) -> list[VideoFrame]:
        if packet is not None and not packet.size:
            return []
        try:
            frames = self._stream.decode(packet)
        except av.FFmpegError:
            self.damaged = self.damaged or self._started  # a stream may well start between key frames
            return []
        for frame in frames:
            frame.time_base = self._stream.time_base
        self.damaged = self.damaged or (packet is not None and packet.is_corrupt)
        return frames


def decode(info: VideoInfo, framing: Framing, stop: int | None = None) -> Iterator[Frame]:
    """The frames before `stop`, as `Converter` gives them."""
    if info.cut_off and (stop is None or stop >= info.packets):
        raise DyntexError(
            f"{info.path} is cut off after about {info.packets} frames; to use what is there, give "
            f"--frames 0:{max(1, info.packets - 8)} or copy it into a whole file with ffmpeg"
        )
    with open_file(info.path) as container:
        stream = video_stream(container, info.path)
        stream.codec_context.thread_type = "AUTO"
        decoder = Decoder(stream, framing)

        def frames() -> Iterator[Frame]:
            for packet in container.demux(stream):
                yield from decoder.push(packet)
            yield from decoder.push(None)

        try:
            yield from islice(frames(), stop)
        except av.FFmpegError as error:
            raise DyntexError(f"cannot decode {info.path}: {error.strerror}") from error
    if decoder.damaged and not info.cut_off:
        warn(f"{info.path} is damaged or cut off, and some frames may be wrong or lost")


def decode_sound(info: VideoInfo) -> Generator[AudioFrame, None, None]:
    """The first audio stream, if there is one. What is damaged is left out, and so becomes silence."""
    with open_file(info.path) as container, contextlib.suppress(av.FFmpegError):
        for stream in [stream for stream in container.streams.audio if stream.codec_context is not None][:1]:
            for packet in container.demux(stream):
                with contextlib.suppress(av.FFmpegError):
                    yield from stream.decode(packet)
