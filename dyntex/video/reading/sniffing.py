"""Telling from its bytes what a pipe carries, wherever it was joined."""

import re
from typing import NamedTuple

import numpy as np

from ..._support.errors import DyntexError
from .intake import Intake

# These may come again, when a sender starts anew.
HEADERS = {
    "matroska": re.compile(rb"\x1a\x45\xdf\xa3.{0,40}\x42\x82.(matroska|webm)", re.S),
    "nut": re.compile(rb"nut/multimedia container"),
}
ELEMENTARY = ("h264", "hevc", "mjpeg")  # they have no timestamps

_AT_THE_START = {
    "matroska": rb"\x1a\x45\xdf\xa3",
    "nut": rb"nut/mult",
    "mpegts": rb"\x47\x40[\x00\x11]\x10",  # the programme table, or the service table
    "flv": rb"FLV\x01",
    "mov": rb"....ftyp",
    "avi": rb"RIFF....AVI ",
    "yuv4mpegpipe": rb"YUV4MPEG2 ",
}
# The parameter sets before a key frame, and a JPEG's tables.
_ANYWHERE = HEADERS | {
    "h264": re.compile(
        rb"\x00\x00\x01[\x27\x47\x67][\x2c\x42\x4d\x58\x64\x6e\x7a\xf4].{4,200}?\x00\x00\x01[\x28\x48\x68]", re.S
    ),
    "hevc": re.compile(rb"\x00\x00\x01\x40\x01.{2}\xff\xff.{4,200}?\x00\x00\x01\x42\x01", re.S),
    "mjpeg": re.compile(rb"\xff\xd8\xff(\xdb\x00[\x43\x84\xc5]|\xe0..(JFIF|AVI1)|\xe1..Exif|\xfe..Lavc)", re.S),
}
_TS_PACKET = 188
_TS_RUN = 5  # packets in a row that must look right
_FEWEST_JUDGED = 200  # bytes
_LIKE_NOISE = 62  # a mean step between neighbouring values; compressed bytes have 85
_MOST_SEARCHED = 2**24  # bytes


class RawLayout(NamedTuple):
    """How raw frames would lie."""

    pixel_bytes: int
    frame_bytes: int
    description: str


def _transport_start(head: bytes) -> int | None:
    """Sync bytes a packet apart, each before a valid header with a counter that moves. A grey wall has none."""
    data = np.frombuffer(head[: 64 * _TS_PACKET], np.uint8)
    for start in np.flatnonzero(data[:_TS_PACKET] == 0x47).tolist():
        sync, flags, counter = (
            data[start + byte :: _TS_PACKET][: (len(data) - start) // _TS_PACKET] for byte in (0, 1, 3)
        )
        valid = (sync == 0x47).all() and (flags < 0x80).all() and ((counter & 0xF0) - 0x10 < 0x30).all()
        if len(sync) >= _TS_RUN and valid and len(set(counter & 0x0F)) > 2:
            return start
    return None


def _looks_like_pixels(head: bytes, raw: RawLayout) -> bool:
    values = np.frombuffer(head[: _MOST_SEARCHED // 64], np.uint8).astype(np.int16)
    values = values[1::2] if raw.pixel_bytes == 2 else values
    step = 3 if raw.pixel_bytes == 3 else 1
    return len(values) < _FEWEST_JUDGED or bool(np.abs(values[step:] - values[:-step]).mean() < _LIKE_NOISE)


def _found(head: bytes, searched: int) -> tuple[str, int] | None:
    """A format, and where its stream can be entered."""
    for name, pattern in _AT_THE_START.items():
        if re.match(pattern, head, re.S):
            return name, 0
    if (start := _transport_start(head)) is not None:
        return "mpegts", start
    if (
        len(head) < (_TS_RUN + 1) * _TS_PACKET
        and b"\x47" in head[:_TS_PACKET]
        and not head.startswith((b"\0\0", b"\xff\xd8"))
    ):
        return None  # too early to tell a codec's own stream from the same inside MPEG-TS
    matches = {name: pattern.search(head, max(0, searched - 2048)) for name, pattern in _ANYWHERE.items()}
    return min(
        ((name, match.start()) for name, match in matches.items() if match), key=lambda pair: pair[1], default=None
    )


def sniff(intake: Intake, raw: RawLayout) -> str:
    """The format, or "raw". What comes before a point of entry is passed over. No raw frame is held up."""
    searched = 0
    head = intake.peek()
    while (found := _found(head, searched)) is None:
        if len(head) >= raw.frame_bytes and _looks_like_pixels(head, raw):
            return "raw"
        searched = len(head)
        head = intake.peek(searched)
        if len(head) == searched and _looks_like_pixels(head, raw):
            return "raw"
        if len(head) == searched or searched > _MOST_SEARCHED:
            raise DyntexError(
                f"the input is in no known format, and looks compressed, not like {raw.description}; send Matroska, "
                "MPEG-TS, NUT, H.264, H.265 or MJPEG from a key frame on, or say --input-format raw"
            )
    name, start = found
    intake.read(start)
    return name
