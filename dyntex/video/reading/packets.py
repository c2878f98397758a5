"""Reading a container to its end without decoding: how many frames, when, and whether it breaks off."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import av
import av.logging
import numpy as np
from av.video.stream import VideoStream

from .container import open_file, video_stream

_TS_PACKET_SIZES = (188, 192, 204)
MOST_REORDERED = 16  # frames
_TS_SYNC = 0x47
_UNKNOWN_LENGTH = 2**30  # frames; an AVI that was written to a pipe claims at least this
# In these codecs, and in those that code every frame alone, a key frame needs no earlier frame. In GIF it may.
_SEEKABLE_CODECS = {"h264", "hevc", "av1", "vp8", "vp9", "mpeg1video", "mpeg2video", "mpeg4", "ffv1", "png", "flv1"}
_MPEG4_EMPTY_BYTES = 8  # An MPEG-4 packet of up to this size only says that no frame was coded.
_VP8_SHOW_FRAME = 0x10  # This bit of a VP8 packet's first byte is clear if the frame is only a reference.


class KeyFrame(NamedTuple):
    """A packet at which decoding can start, with what is needed to recognise it after a seek."""

    number: int  # So many packets that are meant to be shown come before it.
    pts: int | None
    dts: int | None
    position: int | None  # It lies at this byte of the file.
    size: int


class _Packet(NamedTuple):
    pts: int | None
    dts: int | None
    position: int | None
    size: int
    corrupt: bool
    shown: bool


@dataclass(frozen=True)
class Packets:
    count: int
    stamps: np.ndarray  # seconds, in the order of showing; empty if the format stores no times
    cut_off: bool
    key_frames: list[KeyFrame]  # The list is empty if frames cannot be numbered by counting packets.


@contextmanager
def _errors_logged() -> Iterator[list[tuple[int, str, str]]]:
    """libav's errors on this thread, as (level, source, text). Some demuxers tell of a cut in no other way."""
    level = av.logging.get_level()
    skipping = av.logging.get_skip_repeated()
    logging.getLogger("libav").addHandler(quiet := logging.NullHandler())  # for other threads' errors meanwhile
    av.logging.set_level(av.logging.ERROR)
    av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture() as entries:
            yield entries
    finally:
        av.logging.set_level(level)
        av.logging.set_skip_repeated(skipping)
        logging.getLogger("libav").removeHandler(quiet)


def list_packets(path: Path) -> Packets:
    packets = []
    key_frames: list[KeyFrame] = []
    count = 0
    with _errors_logged() as errors, open_file(path) as container:
        stream = video_stream(container, path)
        codec = stream.codec_context.codec
        is_seekable = codec.canonical_name in _SEEKABLE_CODECS or codec.intra_only
        try:
            for packet in container.demux(stream):
                if packet.size:
                    shown = not packet.is_discard
                    packets.append(_Packet(packet.pts, packet.dts, packet.pos, packet.size, packet.is_corrupt, shown))
                    if packet.is_keyframe and (shown or not key_frames):
                        key_frames.append(KeyFrame(count, packet.pts, packet.dts, packet.pos, packet.size))
                    is_seekable = is_seekable and _surely_gives_a_frame(packet, codec.canonical_name)
                    count += shown
            broke = False
        except av.FFmpegError:
            broke = True
        format = container.format.name
        cut_off = (
            broke
            or any(source == format and ("prematurely" in text or "partial file" in text) for _, source, text in errors)
            or any(packet.corrupt for packet in packets[-2:])
            or _ends_early(path, format, stream, packets)
        )
        time_base = float(stream.time_base or 0)
    times = [packet.dts if packet.pts is None else packet.pts for packet in packets if packet.shown]
    known = [time for time in times if time is not None]
    timed = len(known) == len(times) and len(set(known)) > 1
    stamps = _in_order(np.array(known) * time_base) if timed else np.zeros(0)
    return Packets(count, stamps, cut_off, key_frames if is_seekable else [])


def _surely_gives_a_frame(packet: av.Packet, codec: str) -> bool:
    """Return false for a packet that is known to be damaged, or to hold no frame for showing."""
    if codec == "vp8" and not memoryview(packet)[0] & _VP8_SHOW_FRAME:
        return False
    return not (packet.is_corrupt or (codec == "mpeg4" and packet.size <= _MPEG4_EMPTY_BYTES))


def _in_order(stamps: np.ndarray) -> np.ndarray:
    """A codec reorders a few frames. A longer jump is the clock's, and nothing is sorted across it."""
    order = np.argsort(stamps, kind="stable")
    if np.abs(order - np.arange(len(stamps))).max() <= MOST_REORDERED:
        return stamps[order]
    steps = np.abs(np.diff(stamps))
    jumps = np.flatnonzero(steps > max(MOST_REORDERED * np.median(steps), 0.5)) + 1
    return np.concatenate([np.sort(run) for run in np.split(stamps, jumps)])


def _ends_early(path: Path, format: str, stream: VideoStream, packets: list[_Packet]) -> bool:
    """Signs of a cut that the demuxer passes over."""
    size = path.stat().st_size
    positions = [packet.position for packet in packets if packet.position is not None]
    if not positions:
        return False
    last = packets[-1]
    with open(path, "rb") as file:
        file.seek(max(0, size - max(_TS_PACKET_SIZES)))
        tail = file.read()
    if format.startswith("mov"):
        return any(entry.pos + entry.size > size for entry in stream.index_entries[-8:])
    if format == "avi":
        return (last.dts or 0) + 2 < stream.frames < _UNKNOWN_LENGTH and not _has_index(stream, packets)
    if format == "mpegts":
        return _has_torn_packet(positions, size, tail)
    if format == "yuv4mpegpipe":
        return positions[-1] + last.size < size
    return format == "gif" and tail[-1] not in b";\0\r\n"


def _has_index(stream: VideoStream, packets: list[_Packet]) -> bool:
    """An AVI may end in empty frames, which its index, at the very end of the file, still lists."""
    return len(stream.index_entries) > len(packets)


def _has_torn_packet(positions: list[int], size: int, tail: bytes) -> bool:
    """Whether an MPEG-TS file ends inside a packet. Stray bytes after the last one do not start like a packet."""
    strides = [stride for stride in _TS_PACKET_SIZES if not (np.diff(positions[-16:]) % stride).any()]
    left_over = min(((size - positions[-1]) % stride for stride in strides), default=0)
    return left_over >= 4 and _TS_SYNC in tail[-left_over:][:5:4]
