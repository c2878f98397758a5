"""Writing the sender's stream as Matroska, to a file or to a pipe.

A Matroska stream is a header followed by clusters. A cluster has a time, and holds blocks, each of which is one coded
frame with its time relative to the cluster. Every element is its identifier, then its length, then its contents.

The sender is `degrade`, which makes the small stream that goes over the link, and the receiver is `restore`. A tick is
a frame's number on the stream's steady clock, in which lost frames count too. Tags are a video's metadata, as pairs of
a name and a text.
"""

import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import av
import numpy as np
from av.container import OutputContainer
from av.video.codeccontext import VideoCodecContext
from av.video.stream import VideoStream

from ..._support.errors import DyntexError
from ..._support.files import atomic
from ..reading.container import local
from .auto import AutoCoder
from .encoders import Codec

# This function sends a frame, given its grey levels, (rows, columns) or (rows, columns, 3), and its number (tick).
Send = Callable[[np.ndarray, int], None]

# A new cluster starts at least this often. A receiver that has lost bytes finds its way again only at a cluster, so a
# longer time loses more frames, and a shorter one spends more bytes.
_CLUSTER_MILLISECONDS = 2000
_CLUSTER_OF_UNKNOWN_LENGTH = bytes.fromhex("1f43b675ff")
_CLUSTER_TIME_IN_8_BYTES = bytes.fromhex("e788")
_SIMPLE_BLOCK = b"\xa3"
_FIRST_TRACK = b"\x81"
_KEY_FRAME_FLAG = 0x80
_H264_START_CODE = b"\x00\x00\x00?\x01"  # This is a regular expression.
_AV1_TEMPORAL_DELIMITER = b"\x12\x00"


def _start_stream(container: OutputContainer, codec: Codec, tags: dict[str, str]) -> VideoStream:
    """Add the video stream, open its encoder, and write the container's header."""
    container.metadata.update(tags)
    with codec.opening():
        stream = container.add_stream(codec.name, codec.fps, dict(codec.options))
        assert isinstance(stream, VideoStream)
        codec.configure(stream.codec_context)
        container.start_encoding()
    return stream


@contextmanager
def to_container(target: str | IO[bytes], codec: Codec, tags: dict[str, str]) -> Iterator[Send]:
    """Give a `Send` that writes ordinary Matroska, with an index and a duration. Frames may be held back."""
    with av.open(target, "w", "matroska", container_options={"fflags": "+bitexact"}) as container:
        stream = _start_stream(container, codec, tags)
        yield lambda levels, tick: container.mux(stream.encode(codec.frame(levels, tick)))
        container.mux(stream.encode(None))


@contextmanager
def to_file(path: Path, coding: Codec | AutoCoder, tags: dict[str, str]) -> Iterator[Send]:
    """Give a `Send` that writes a file, which appears only if the block ends without an error.

    libav cannot write a stream whose frame size changes, so an `AutoCoder`'s is stored just as a pipe would carry it.
    """
    with atomic(path) as partial:
        if isinstance(coding, AutoCoder):
            with partial.open("wb") as file:
                yield to_pipe(file, coding, tags)
            return
        try:
            with to_container(local(partial), coding, tags) as send:
                yield send
        except av.FFmpegError as error:
            raise DyntexError(f"cannot write {path}: {error.strerror}") from error


def to_pipe(output: IO[bytes], coding: Codec | AutoCoder, tags: dict[str, str]) -> Send:
    """Write a live stream's header, and return a `Send` with which each frame leaves at once.

    libav's muxer holds each frame back until the next, and PyAV cannot flush it. So libav writes only the header, and
    the clusters and blocks are written here.
    """
    codec = coding.codec if isinstance(coding, AutoCoder) else coding
    header = io.BytesIO()
    with av.open(header, "w", "matroska", container_options={"live": "1", "fflags": "+bitexact"}) as container:
        encoder = _start_stream(container, codec, tags).codec_context
        output.write(header.getvalue())
    encode = coding.packets if isinstance(coding, AutoCoder) else _encoding_with(encoder, codec)
    cluster_time: int | None = None  # Matroska's times are in milliseconds.

    def send(levels: np.ndarray, tick: int) -> None:
        nonlocal cluster_time
        time = round(1000 * tick / codec.fps)
        for packet in encode(levels, tick):
            if cluster_time is None or time - cluster_time >= _CLUSTER_MILLISECONDS or _starts_cluster(packet, codec):
                cluster_time = time
                output.write(_CLUSTER_OF_UNKNOWN_LENGTH + _CLUSTER_TIME_IN_8_BYTES + cluster_time.to_bytes(8))
            output.write(_block(_as_stored(bytes(packet), codec), time - cluster_time, packet.is_keyframe))
        output.flush()

    return send


def _encoding_with(encoder: VideoCodecContext, codec: Codec) -> Callable[[np.ndarray, int], list[av.Packet]]:
    """Return a function from a frame and its tick to its packets, like `AutoCoder.packets`."""
    return lambda levels, tick: encoder.encode(codec.frame(levels, tick))


def _starts_cluster(packet: av.Packet, codec: Codec) -> bool:
    """Return whether the packet is a key frame that deserves a new cluster. Those of FFV1 are too frequent for that."""
    return packet.is_keyframe and codec.name != "ffv1"


def _as_stored(data: bytes, codec: Codec) -> bytes:
    """Convert an encoder's packet to the form that Matroska stores.

    Each unit of H.264 follows its length in place of a start code, and AV1 loses its temporal delimiter.
    """
    if codec.name == "libx264":
        return b"".join(len(unit).to_bytes(4) + unit for unit in re.split(_H264_START_CODE, data) if unit)
    return data.removeprefix(_AV1_TEMPORAL_DELIMITER) if codec.name == "libsvtav1" else data


def _block(data: bytes, milliseconds: int, is_key: bool) -> bytes:
    """Wrap a coded frame as a SimpleBlock, at this time after the start of its cluster.

    A length of n bytes has 7 n bits for the value, after a marker bit. The value of all ones is reserved.
    """
    body = _FIRST_TRACK + milliseconds.to_bytes(2) + bytes([_KEY_FRAME_FLAG * is_key]) + data
    length_bytes = math.ceil((len(body) + 1).bit_length() / 7)
    return _SIMPLE_BLOCK + (len(body) | 1 << 7 * length_bytes).to_bytes(length_bytes) + body
