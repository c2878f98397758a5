"""Decoding a video file, so that each stored frame comes out once, upright and as RGB.

A file is cut off if it ends before it should, as when its recorder was killed. The sender is `degrade`, whose streams
carry `SENDER_TAG` in their metadata. A value range is the pair of stored values that are black and white, and a
`Scaler` chooses it.
"""

import contextlib
from collections.abc import Generator, Iterator
from functools import partial
from itertools import islice

import av
import numpy as np
from av.audio.frame import AudioFrame
from av.container import InputContainer
from av.video.frame import VideoFrame
from av.video.stream import VideoStream

from ..._support.errors import DyntexError, warn
from ..frame import Frame
from ..tags import SENDER_TAG
from .container import open_file, pixel_aspect, tags_of, video_stream
from .convert import Converter, Framing, sample_type_of, stored_values
from .depth import Samples, Scaler, ValueRange, nominal_range
from .probe import VideoInfo, next_frame
from .seeking import frames_from, packets_from

# The advice for a cut-off file ends this many frames early, since the last frames may depend on lost packets.
_UNSAFE_LAST_FRAMES = 8


class Decoder:
    """Turns the packets of one stream into RGB frames. It goes on past damage, and then sets `damaged`."""

    def __init__(self, stream: VideoStream, framing: Framing, scaler: Scaler) -> None:
        """Take the stream, the form that its frames are to have, and the scaler for samples of more than 8 bits."""
        self._stream = stream
        is_from_sender = SENDER_TAG in tags_of(stream.container)  # The sender has scaled its frames already.
        self.converter = Converter(framing, pixel_aspect(stream), None if is_from_sender else scaler)
        self._started = False
        self.damaged = False

    def push(self, packet: av.Packet | None) -> Iterator[Frame]:
        """Decode a packet, and yield the frames that are ready. None ends the stream."""
        for frame in self.decode(packet):
            yield from self.converter.push(frame)
        if packet is None:
            yield from self.converter.flush()

    def decode(self, packet: av.Packet | None) -> list[VideoFrame]:
        """Do the same as `push`, but return the frames as the codec gives them."""
        if packet is not None and not packet.size:
            return []
        try:
            frames = self._stream.decode(packet)
        except av.FFmpegError:
            self.damaged = self.damaged or self._started  # An undamaged stream may well start between key frames.
            return []
        for frame in frames:
            frame.time_base = self._stream.time_base
            self._started = True
            self.damaged = self.damaged or frame.is_corrupt
        self.damaged = self.damaged or (packet is not None and packet.is_corrupt)
        return frames

    def restart(self) -> None:
        """Forget the frames in the codec, so that decoding can go on from any key frame."""
        self._stream.codec_context.flush_buffers()
        self._started = False


def decode(
    info: VideoInfo, framing: Framing, stop: int | None = None, start: int = 0, scaler: Scaler | None = None
) -> Iterator[Frame]:
    """Yield the stored frames from number `start` up to `stop`, in the form that `framing` asks for.

    A late `start` is reached from a key frame before it, where that gives the same frames as decoding all the file.
    Without a `scaler`, one is made for this file from the rule in `framing`.
    """
    if info.cut_off and (stop is None or stop >= info.packets):
        raise DyntexError(
            f"{info.path} is cut off after about {info.packets} frames; to use what is there, give "
            f"--frames 0:{max(1, info.packets - _UNSAFE_LAST_FRAMES)} or copy it into a whole file with ffmpeg"
        )
    if scaler is None:
        scaler = Scaler(framing.range_rule, str(info.path))
        scaler.samplers.append(partial(sample_frames, info))
    for may_seek in (True, False):
        with open_file(info.path) as container:
            stream = video_stream(container, info.path)
            # In a bare H.264 stream, the last frame's damage is the only sign of a cut. With a thread for each frame,
            # libav sometimes gives that frame out before it has marked it as damaged.
            stream.codec_context.thread_type = "SLICE" if container.format.name == "h264" else "AUTO"
            decoder = Decoder(stream, framing, scaler)
            try:
                # The deinterlacer looks one frame back, so the frame before the first one is converted too.
                first = max(start - 1, 0)
                decoded = frames_from(container, stream, decoder, info.key_frames if may_seek else (), first)
                if decoded is None:
                    continue
                converted = _converted(decoded, decoder.converter)
                yield from islice(converted, start - first, None if stop is None else max(stop - first, 0))
            except av.FFmpegError as error:
                raise DyntexError(f"cannot decode {info.path}: {error.strerror}") from error
        if decoder.damaged and not info.cut_off:
            warn(f"{info.path} is damaged or cut off, and some frames may be wrong or lost")
        return


def _converted(frames: Iterator[VideoFrame], converter: Converter) -> Iterator[Frame]:
    for frame in frames:
        yield from converter.push(frame)
    yield from converter.flush()


def _spread_frames(container: InputContainer, info: VideoInfo, count: int) -> Iterator[VideoFrame | None]:
    """Yield up to `count` frames from all over a file: its key frames, or evenly spaced frames if it has few."""
    stream = video_stream(container, info.path)
    if len(info.key_frames) >= count:
        for place in np.linspace(0, len(info.key_frames) - 1, count).round().astype(int):
            stream.codec_context.flush_buffers()
            yield next_frame(stream, packets_from(container, stream, info.key_frames[place]) or ())
    else:
        with contextlib.suppress(av.FFmpegError):
            yield from islice(container.decode(stream), 0, None, -(-info.packets // count))


def sample_frames(info: VideoInfo, count: int) -> Iterator[Samples]:
    """Yield the stored values of up to `count` frames from all over a file, if they have more than 8 bits."""
    if info.sample_type is None or SENDER_TAG in info.tags:
        return
    with open_file(info.path) as container:
        for frame in _spread_frames(container, info, count):
            if frame is not None and (sample_type := sample_type_of(frame)):
                yield Samples(stored_values(frame), sample_type)


def value_range_of(info: VideoInfo, scaler: Scaler) -> ValueRange | None:
    """Return the range by which a file's frames are scaled, or None if its format fixes black and white."""
    if info.sample_type is None or SENDER_TAG in info.tags:
        return None
    chosen = scaler.range_for(info.sample_type, lambda: np.zeros((1, 1, 1)))
    is_fixed = info.sample_type.stated_bits and chosen == nominal_range(info.sample_type)
    return None if is_fixed and scaler.rule.given is None else chosen


def decode_sound(info: VideoInfo) -> Generator[AudioFrame, None, None]:
    """Yield the frames of a file's first audio stream, if any. Damaged frames are left out, and so become silence."""
    with open_file(info.path) as container, contextlib.suppress(av.FFmpegError):
        for stream in [stream for stream in container.streams.audio if stream.codec_context is not None][:1]:
            for packet in container.demux(stream):
                with contextlib.suppress(av.FFmpegError):
                    yield from stream.decode(packet)
