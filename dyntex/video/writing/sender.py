"""Writing the link's stream as Matroska."""

import io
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

Send = Callable[[np.ndarray, int], None]  # grey levels (rows, columns) or (rows, columns, 3), and the frame's tick

_CLUSTER_MILLISECONDS = 2000
_OPEN_CLUSTER = bytes.fromhex("1f43b675ff")  # of unknown size
_CLUSTER_TIME = bytes.fromhex("e788")
_SIMPLE_BLOCK = b"\xa3"
_TEMPORAL_DELIMITER = b"\x12\x00"


def _start(container: OutputContainer, codec: Codec, tags: dict[str, str]) -> VideoStream:
    """Open the encoder, and write the header."""
    container.metadata.update(tags)
    with codec.opening():
        stream = container.add_stream(codec.name, codec.fps, dict(codec.options))
        assert isinstance(stream, VideoStream)
        codec.configure(stream.codec_context)
        container.start_encoding()
    return stream


@contextmanager
def to_container(target: str | IO[bytes], codec: Codec, tags: dict[str, str]) -> Iterator[Send]:
    """With an index and a duration, where nobody waits for each frame."""
    with av.open(target, "w", "matroska", container_options={"fflags": "+bitexact"}) as container:
        stream = _start(container, codec, tags)
        yield lambda levels, tick: container.mux(stream.encode(codec.frame(levels, tick)))
        container.mux(stream.encode(None))


@contextmanager
def to_file(path: Path, coding: Codec | AutoCoder, tags: dict[str, str]) -> Iterator[Send]:
    """All or nothing. A stream whose size changes is stored as it would be sent."""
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
    """Each frame leaves at once.

    libav's muxer holds a frame back until the next, and PyAV cannot flush it. So it writes the header only.
    """
    codec = coding.codec if isinstance(coding, AutoCoder) else coding
    header = io.BytesIO()
    with av.open(header, "w", "matroska", container_options={"live": "1", "fflags": "+bitexact"}) as container:
        encoder = _start(container, codec, tags).codec_context
        output.write(header.getvalue())
    packets = coding.packets if isinstance(coding, AutoCoder) else _through(encoder, codec)
    cluster: int | None = None

    def send(levels: np.ndarray, tick: int) -> None:
        nonlocal cluster
        millisecond = round(1000 * tick / codec.fps)
        for packet in packets(levels, tick):
            # A receiver that has lost bytes finds its way again at a cluster.
            if cluster is None or millisecond - cluster >= _CLUSTER_MILLISECONDS or _is_entry(packet, codec):
                cluster = millisecond
                output.write(_OPEN_CLUSTER + _CLUSTER_TIME + cluster.to_bytes(8))
            output.write(_block(_as_stored(bytes(packet), codec), millisecond - cluster, packet.is_keyframe))
        output.flush()

    return send


def _through(encoder: VideoCodecContext, codec: Codec) -> Callable[[np.ndarray, int], list[av.Packet]]:
    return lambda levels, tick: encoder.encode(codec.frame(levels, tick))


def _is_entry(packet: av.Packet, codec: Codec) -> bool:
    return packet.is_keyframe and codec.name != "ffv1"


def _as_stored(data: bytes, codec: Codec) -> bytes:
    """Matroska holds H.264's units after their lengths, and AV1's without the delimiter."""
    if codec.name == "libx264":
        return b"".join(len(unit).to_bytes(4) + unit for unit in re.split(b"\x00\x00\x00?\x01", data) if unit)
    return data.removeprefix(_TEMPORAL_DELIMITER) if codec.name == "libsvtav1" else data


def _block(data: bytes, milliseconds: int, key: bool) -> bytes:
    body = b"\x81" + milliseconds.to_bytes(2) + bytes([0x80 * key]) + data  # track 1, its time, its flags
    width = ((len(body) + 1).bit_length() + 6) // 7
    return _SIMPLE_BLOCK + (len(body) | 1 << 7 * width).to_bytes(width) + body
