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
_MOST_REORDERED = 16  # frames
_TS_SYNC = 0x47
_UNKNOWN_LENGTH = 2**30  # frames; an AVI that was written to a pipe claims at least this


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
    with _errors_logged() as errors, open_file(path) as container:
        stream = video_stream(container, path)
        try:
            for packet in container.demux(stream):
                if packet.size:
                    shown = not packet.is_discard
                    packets.append(_Packet(packet.pts, packet.dts, packet.pos, packet.size, packet.is_corrupt, shown))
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
    return Packets(len(times), _in_order(np.array(known) * time_base) if timed else np.zeros(0), cut_off)


def _in_order(stamps: np.ndarray) -> np.ndarray:
    """A codec reorders a few frames. A longer jump is the clock's, and nothing is sorted across it."""
    order = np.argsort(stamps, kind="stable")
    if np.abs(order - np.arange(len(stamps))).max() <= _MOST_REORDERED:
        return stamps[order]
    steps = np.abs(np.diff(stamps))
    jumps = np.flatnonzero(steps > max(_MOST_REORDERED * np.median(steps), 0.5)) + 1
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
