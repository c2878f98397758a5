"""Writing the small stream as Matroska: lossless FFV1 in 16 bits, or H.264 at a bit rate with no delay."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import IO

import av
import numpy as np
from av.container import OutputContainer
from av.video.frame import VideoFrame
from av.video.reformatter import ColorRange, Colorspace
from av.video.stream import VideoStream

from ..._support.errors import DyntexError
from ..._support.files import atomic
from ..reading.container import local

Send = Callable[[np.ndarray, int], None]  # grey levels (rows, columns) or (rows, columns, 3), and the frame's tick

_KEY_SECONDS = 2  # how long a receiver that joins late, or loses a packet, waits for a whole picture
_BT601 = 6  # as ITU-T H.273 numbers it
_BLOCK_BITS = 56  # Matroska's own, for each frame
_CLUSTER_MILLISECONDS = 2000
_OPEN_CLUSTER = bytes.fromhex("1f43b675ff")  # of unknown size
_CLUSTER_TIME = bytes.fromhex("e788")
_SIMPLE_BLOCK = b"\xa3"


@dataclass(frozen=True)
class Sending:
    size: tuple[int, int]
    colour: bool
    fps: Fraction
    kilobits_per_second: float | None  # None is lossless
    tags: dict[str, str]


def _add_stream(container: OutputContainer, sending: Sending) -> VideoStream:
    container.metadata.update(sending.tags)
    if sending.kilobits_per_second is None:
        stream = container.add_stream("ffv1", sending.fps)
        stream.codec_context.pix_fmt = "gbrp16le" if sending.colour else "gray16le"
    else:
        total = 1000 * sending.kilobits_per_second
        bits = round(max(total - _BLOCK_BITS * sending.fps, total / 2, 1000))
        limits = {"b": str(bits), "maxrate": str(bits), "bufsize": str(bits)}
        stream = container.add_stream("libx264", sending.fps, {"tune": "psnr,zerolatency", "preset": "slow", **limits})
        stream.codec_context.pix_fmt = "yuv444p" if sending.colour else "gray"  # both allow odd sides
        stream.codec_context.gop_size = max(1, round(_KEY_SECONDS * sending.fps))
        stream.codec_context.colorspace = _BT601
    stream.codec_context.width, stream.codec_context.height = sending.size
    stream.codec_context.color_range = ColorRange.JPEG
    stream.codec_context.thread_count = 1
    return stream


def _encoded(stream: VideoStream, levels: np.ndarray, tick: int) -> list[av.Packet]:
    if stream.codec_context.name == "ffv1":
        frame = VideoFrame.from_ndarray(
            np.rint(257 * levels).clip(0, 65535).astype("<u2"), stream.codec_context.pix_fmt
        )
    else:
        frame = VideoFrame.from_ndarray(
            np.rint(levels).clip(0, 255).astype(np.uint8), "rgb24" if levels.ndim == 3 else "gray"
        )
        if levels.ndim == 3:
            frame = frame.reformat(format="yuv444p", dst_colorspace=Colorspace.ITU601, dst_color_range=ColorRange.JPEG)
    frame.color_range = ColorRange.JPEG
    frame.pts = tick
    return stream.encode(frame)


@contextmanager
def to_file(path: Path, sending: Sending) -> Iterator[Send]:
    """All or nothing."""
    with atomic(path) as partial:
        try:
            with av.open(local(partial), "w", "matroska", container_options={"fflags": "+bitexact"}) as container:
                stream = _add_stream(container, sending)
                yield lambda levels, tick: container.mux(_encoded(stream, levels, tick))
                container.mux(stream.encode(None))
        except av.FFmpegError as error:
            raise DyntexError(f"cannot write {path}: {error.strerror}") from error


@contextmanager
def to_pipe(output: IO[bytes], sending: Sending) -> Iterator[Send]:
    """Each frame leaves at once. libav holds one back until the next, so it writes the header only."""
    header = io.BytesIO()
    with av.open(header, "w", "matroska", container_options={"live": "1", "fflags": "+bitexact"}) as container:
        stream = _add_stream(container, sending)
        container.start_encoding()
        output.write(header.getvalue())
        cluster: int | None = None

        def send(levels: np.ndarray, tick: int) -> None:
            nonlocal cluster
            millisecond = round(1000 * tick / sending.fps)
            for packet in _encoded(stream, levels, tick):
                if cluster is None or millisecond - cluster >= _CLUSTER_MILLISECONDS:
                    cluster = millisecond
                    output.write(_OPEN_CLUSTER + _CLUSTER_TIME + cluster.to_bytes(8))
                data = bytes(packet) if sending.kilobits_per_second is None else _length_prefixed(bytes(packet))
                output.write(_block(data, millisecond - cluster, packet.is_keyframe))
            output.flush()

        yield send


def _length_prefixed(annex_b: bytes) -> bytes:
    """H.264 units as Matroska holds them."""
    return b"".join(len(unit).to_bytes(4) + unit for unit in re.split(b"\x00\x00\x00?\x01", annex_b) if unit)


def _block(data: bytes, milliseconds: int, key: bool) -> bytes:
    body = b"\x81" + milliseconds.to_bytes(2) + bytes([0x80 * key]) + data  # track 1, its time, its flags
    width = ((len(body) + 1).bit_length() + 6) // 7
    return _SIMPLE_BLOCK + (len(body) | 1 << 7 * width).to_bytes(width) + body
