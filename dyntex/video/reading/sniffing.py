"""Telling from its bytes which format a pipe carries, even if the receiver joined in the middle of the stream.

A format is recognised by a signature at the start, by the packet structure of MPEG-TS, or by a pattern that marks an
entry point anywhere. Bytes with none of these are raw frames if neighbouring values are alike, as pixels are.

The receiver is `restore`, which reads the pipe, and the sender is the program that writes it. An `Intake` gives the
pipe's bytes as they arrive, and can look ahead without consuming them.
"""

import re
from typing import NamedTuple

import numpy as np

from ..._support.errors import DyntexError
from .intake import Intake

# These containers' headers come again when a sender restarts.
HEADERS = {
    "matroska": re.compile(rb"\x1a\x45\xdf\xa3.{0,40}\x42\x82.(matroska|webm)", re.S),
    "nut": re.compile(rb"nut/multimedia container"),
}
ELEMENTARY = ("h264", "hevc", "mjpeg")  # These are a codec's bare streams, which have no timestamps.

_SIGNATURES_AT_THE_START = {
    "matroska": rb"\x1a\x45\xdf\xa3",
    "nut": rb"nut/mult",
    "mpegts": rb"\x47\x40[\x00\x11]\x10",  # The first packet is the programme table or the service table.
    "flv": rb"FLV\x01",
    "mov": rb"....ftyp",
    "avi": rb"RIFF....AVI ",
    "yuv4mpegpipe": rb"YUV4MPEG2 ",
}
# A stream can be entered at these patterns. For H.264 they are a sequence parameter set with a known profile and then a
# picture parameter set; for H.265, a video parameter set and then a sequence parameter set; and for JPEG, the start of
# an image and then its quantisation table or a known application segment.
_ENTRY_POINTS = HEADERS | {
    "h264": re.compile(
        rb"\x00\x00\x01[\x27\x47\x67][\x2c\x42\x4d\x58\x64\x6e\x7a\xf4].{4,200}?\x00\x00\x01[\x28\x48\x68]", re.S
    ),
    "hevc": re.compile(rb"\x00\x00\x01\x40\x01.{2}\xff\xff.{4,200}?\x00\x00\x01\x42\x01", re.S),
    "mjpeg": re.compile(rb"\xff\xd8\xff(\xdb\x00[\x43\x84\xc5]|\xe0..(JFIF|AVI1)|\xe1..Exif|\xfe..Lavc)", re.S),
}
_BARE_STREAM_STARTS = (b"\0\0", b"\xff\xd8")  # A bare H.264 or H.265 stream starts so, and so does a JPEG.
# A search goes back this far into the bytes that have been searched, so that it finds a pattern that was incomplete.
_SEARCH_OVERLAP = 2048
# The search ends after this many bytes. With fewer, a receiver could give up before the next key frame; with more, it
# would hold more memory and wait longer before it reports an unknown format.
_MOST_SEARCHED = 2**24

_TS_PACKET_BYTES = 188
_TS_SYNC_BYTE = 0x47
# At least so many packets in a row must look right. With fewer, raw frames would pass by chance; with more, the first
# frame of a slow stream would be delayed. No more than `_MOST_TS_PACKETS` are examined, to bound the work.
_FEWEST_TS_PACKETS = 5
_MOST_TS_PACKETS = 64

# Fewer values than this are too few to judge, and are taken as raw. More than `_MOST_JUDGED_BYTES` add only work.
_FEWEST_JUDGED_VALUES = 200
_MOST_JUDGED_BYTES = 2**18
# Pixels differ from their neighbours by less than this on average, and compressed bytes by 256 / 3 = 85. A lower limit
# would refuse very noisy raw frames, and a higher one would accept compressed data that holds some padding.
_MOST_PIXEL_STEP = 62


class RawLayout(NamedTuple):
    """The layout that the bytes have if they are raw frames."""

    pixel_bytes: int  # A pixel has 1 byte in grey, 2 in 16-bit little-endian grey, and 3 in RGB.
    frame_bytes: int
    description: str  # Messages describe one frame in these words.


def _transport_stream_start(head: bytes) -> int | None:
    """Return where the first whole MPEG-TS packet starts, or None if the bytes are not MPEG-TS.

    Each packet must start with the sync byte, have its error bit clear, be unscrambled and hold something. The packets'
    continuity counter must also vary, or else a flat picture of grey level 0x47 could pass.
    """
    data = np.frombuffer(head[: _MOST_TS_PACKETS * _TS_PACKET_BYTES], np.uint8)
    for start in np.flatnonzero(data[:_TS_PACKET_BYTES] == _TS_SYNC_BYTE).tolist():
        count = (len(data) - start) // _TS_PACKET_BYTES
        sync, flags, control = (data[start + byte :: _TS_PACKET_BYTES][:count] for byte in (0, 1, 3))
        has_error, scrambling, contents, counter = flags >> 7, control >> 6, control >> 4 & 3, control & 15
        is_valid = (sync == _TS_SYNC_BYTE).all() and not has_error.any() and not scrambling.any() and contents.all()
        if count >= _FEWEST_TS_PACKETS and is_valid and len(set(counter)) > 2:
            return start
    return None


def _looks_like_pixels(head: bytes, raw: RawLayout) -> bool:
    """Return whether each value is close to that of the next pixel. Of 16-bit pixels, the upper bytes are compared."""
    values = np.frombuffer(head[:_MOST_JUDGED_BYTES], np.uint8).astype(np.int16)
    values = values[1::2] if raw.pixel_bytes == 2 else values
    step = 3 if raw.pixel_bytes == 3 else 1
    if len(values) < _FEWEST_JUDGED_VALUES:
        return True
    return bool(np.abs(values[step:] - values[:-step]).mean() < _MOST_PIXEL_STEP)


def _find_format(head: bytes, searched: int) -> tuple[str, int] | None:
    """Return a format and the place where its stream can be entered. The first `searched` bytes had no entry point."""
    for name, pattern in _SIGNATURES_AT_THE_START.items():
        if re.match(pattern, head, re.S):
            return name, 0
    if (start := _transport_stream_start(head)) is not None:
        return "mpegts", start
    is_short = len(head) < (_FEWEST_TS_PACKETS + 1) * _TS_PACKET_BYTES
    if is_short and _TS_SYNC_BYTE in head[:_TS_PACKET_BYTES] and not head.startswith(_BARE_STREAM_STARTS):
        return None  # It is too early to tell a codec's bare stream from the same stream inside MPEG-TS.
    matches = {name: entry.search(head, max(0, searched - _SEARCH_OVERLAP)) for name, entry in _ENTRY_POINTS.items()}
    starts = [(name, match.start()) for name, match in matches.items() if match]
    return min(starts, key=lambda found: found[1], default=None)


def sniff(intake: Intake, raw: RawLayout) -> str:
    """Return libav's name for the intake's format, or "raw", and discard the bytes before its entry point.

    Raw frames are recognised as soon as one whole frame has arrived, so that none is delayed.
    """
    searched = 0
    head = intake.peek()
    while (found := _find_format(head, searched)) is None:
        if len(head) >= raw.frame_bytes and _looks_like_pixels(head, raw):
            return "raw"
        searched = len(head)
        head = intake.peek(searched)
        has_ended = len(head) == searched
        if has_ended and _looks_like_pixels(head, raw):
            return "raw"
        if has_ended or searched > _MOST_SEARCHED:
            raise DyntexError(
                f"the input is in no known format, and looks compressed, not like {raw.description}; send Matroska, "
                "MPEG-TS, NUT, H.264, H.265 or MJPEG from a key frame on, or say --input-format raw"
            )
    name, start = found
    intake.read(start)
    return name
