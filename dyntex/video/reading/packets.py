"""Reading a video file's packets without decoding them: how many there are, their times, and whether it is cut off.

A packet holds one coded frame. Packets are stored in decoding order, and each may carry the time at which it is shown
(pts) and the time at which it is decoded (dts), in units of the stream's time base.

A file is cut off if it ends before it should, as when its recorder was killed. A packet is torn if the file ends inside
it. A key frame is one that decodes without any earlier frame. libav is the set of ffmpeg's libraries, and its demuxers
split a file into packets.
"""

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

MOST_REORDERED = 16  # H.264 and H.265 show a frame at most this many places from where it is decoded.

# A step between timestamps must also be longer than this to count as a jump of the clock. A shorter limit would split
# the reordered frames of a fast stream, and a longer one would sort frames across a short jump backwards.
_SHORTEST_JUMP_SECONDS = 0.5
# So many entries at the end of a file are examined for a cut. A cut shows in the very last ones, and the others guard
# against an index that is not in the order of the file.
_LAST_ENTRIES = 8
_LAST_TS_POSITIONS = 16  # So many positions tell the size of an MPEG-TS packet. With fewer, two sizes may both fit.
_TS_PACKET_SIZES = (188, 192, 204)  # These are plain MPEG-TS, M2TS with its 4-byte prefix, and DVB with parity bytes.
_TS_SYNC_BYTE = 0x47
_TS_HEADER_BYTES = 4
_AVI_UNKNOWN_LENGTH = 2**30  # An AVI that was written to a pipe claims at least this many frames.
_AVI_LENGTH_SLACK = 2  # The last packet of a whole AVI may be numbered this much below the length in its header.
_GIF_ENDINGS = b";\0\r\n"  # A whole GIF ends in a semicolon, which some writers leave out or follow with a line end.
# In these codecs, and in those that code every frame alone, a key frame needs no earlier frame. In GIF it may.
_SEEKABLE_CODECS = {"h264", "hevc", "av1", "vp8", "vp9", "mpeg1video", "mpeg2video", "mpeg4", "ffv1", "png", "flv1"}
# Key frames are listed at least this many frames apart. A smaller spacing costs memory for a long file in which every
# frame is a key frame, and a larger one costs decoding after a seek.
_KEY_FRAME_SPACING = 8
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
    """What is kept of each packet while the file is read."""

    pts: int | None
    dts: int | None
    position: int | None
    size: int
    corrupt: bool
    shown: bool  # An MP4 edit list may hide a packet that is needed only for decoding others.


@dataclass(frozen=True)
class Packets:
    """A summary of the packets of a file's video stream."""

    count: int  # So many packets are meant to be shown.
    stamps: np.ndarray  # These are their times in seconds, in showing order. There are none if the format stores none.
    cut_off: bool
    key_frames: list[KeyFrame]  # The list is empty if frames cannot be numbered by counting packets.


@contextmanager
def _errors_logged() -> Iterator[list[tuple[int, str, str]]]:
    """Collect libav's errors on this thread as (level, source, text). Some demuxers report a cut in no other way."""
    level = av.logging.get_level()
    skipping = av.logging.get_skip_repeated()
    quiet = logging.NullHandler()  # This keeps the errors of other threads off the terminal meanwhile.
    logging.getLogger("libav").addHandler(quiet)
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
    """Read the file to its end, and summarise the packets of its video stream."""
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
                    is_spaced = not key_frames or (shown and count >= key_frames[-1].number + _KEY_FRAME_SPACING)
                    if packet.is_keyframe and is_spaced:
                        key_frames.append(KeyFrame(count, packet.pts, packet.dts, packet.pos, packet.size))
                    is_seekable = is_seekable and _surely_gives_a_frame(packet, codec.canonical_name)
                    count += shown
            reading_failed = False
        except av.FFmpegError:
            reading_failed = True
        format = container.format.name
        cut_off = (
            reading_failed
            or any(source == format and ("prematurely" in text or "partial file" in text) for _, source, text in errors)
            or any(packet.corrupt for packet in packets[-2:])  # A parser may split a torn packet in two.
            or _ends_early(path, format, stream, packets)
        )
        time_base = float(stream.time_base or 0)
    times = [packet.dts if packet.pts is None else packet.pts for packet in packets if packet.shown]
    known = [time for time in times if time is not None]
    has_times = len(known) == len(times) and len(set(known)) > 1
    stamps = _in_showing_order(np.array(known) * time_base) if has_times else np.zeros(0)
    return Packets(count, stamps, cut_off, key_frames if is_seekable else [])


def _surely_gives_a_frame(packet: av.Packet, codec: str) -> bool:
    """Return false for a packet that is known to be damaged, or to hold no frame for showing."""
    if codec == "vp8" and not memoryview(packet)[0] & _VP8_SHOW_FRAME:
        return False
    return not (packet.is_corrupt or (codec == "mpeg4" and packet.size <= _MPEG4_EMPTY_BYTES))


def _in_showing_order(stamps: np.ndarray) -> np.ndarray:
    """Sort timestamps that are in decoding order.

    A codec moves a frame by a few places only. A longer move is a jump of the clock, and nothing is sorted across it.
    """
    order = np.argsort(stamps, kind="stable")
    if np.abs(order - np.arange(len(stamps))).max() <= MOST_REORDERED:
        return stamps[order]
    steps = np.abs(np.diff(stamps))
    jumps = np.flatnonzero(steps > max(MOST_REORDERED * np.median(steps), _SHORTEST_JUMP_SECONDS)) + 1
    return np.concatenate([np.sort(run) for run in np.split(stamps, jumps)])


def _ends_early(path: Path, format: str, stream: VideoStream, packets: list[_Packet]) -> bool:
    """Look for the signs of a cut that each format's demuxer passes over in silence."""
    size = path.stat().st_size
    positions = [packet.position for packet in packets if packet.position is not None]
    if not positions:
        return False
    last = packets[-1]
    with open(path, "rb") as file:
        file.seek(max(0, size - max(_TS_PACKET_SIZES)))
        tail = file.read()
    if format.startswith("mov"):  # The index points past the end of the file.
        return any(entry.pos + entry.size > size for entry in stream.index_entries[-_LAST_ENTRIES:])
    if format == "avi":
        # A whole AVI may end in empty frames, which give no packet. Its index, at the file's very end, lists them.
        has_index = len(stream.index_entries) > len(packets)
        return (last.dts or 0) + _AVI_LENGTH_SLACK < stream.frames < _AVI_UNKNOWN_LENGTH and not has_index
    if format == "mpegts":
        return _has_torn_packet(positions, size, tail)
    if format == "yuv4mpegpipe":  # A part of a frame follows the last whole one.
        return positions[-1] + last.size < size
    return format == "gif" and tail[-1] not in _GIF_ENDINGS


def _has_torn_packet(positions: list[int], size: int, tail: bytes) -> bool:
    """Return whether an MPEG-TS file of `size` bytes, which ends in `tail`, stops inside a transport packet.

    The frames' `positions` are whole packets apart, which gives the packets' size. Bytes that are left over are a torn
    packet if they start with the sync byte, at once or after the prefix of M2TS. Otherwise they are stray bytes.
    """
    distances = np.diff(positions[-_LAST_TS_POSITIONS:])
    packet_sizes = [packet_size for packet_size in _TS_PACKET_SIZES if not (distances % packet_size).any()]
    left_over = min(((size - positions[-1]) % packet_size for packet_size in packet_sizes), default=0)
    sync_places = tail[-left_over:][: _TS_HEADER_BYTES + 1 : _TS_HEADER_BYTES]
    return left_over >= _TS_HEADER_BYTES and _TS_SYNC_BYTE in sync_places
