"""What a video file holds, found without ffprobe, which the bundle lacks, and without trusting headers."""

import re
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from .._support.errors import DyntexError
from .._support.files import PathLike, check_input
from . import ffmpeg

_CUT_OFF = re.compile(r"partial file|ended prematurely|truncat|unexpected end|invalid data", re.I)
_CORRUPT, _DISCARDED = 2, 4  # packet flags
_NO_TIME = -(2**63)


@dataclass(frozen=True)
class VideoInfo:
    path: Path
    stream: int
    width: int  # stored pixels, upright
    height: int
    pixel_aspect: Fraction
    interlaced: bool
    hdr: bool
    nominal_fps: Fraction
    packets: int  # the number of frames, or a few more where some packets do not decode to one
    seconds: np.ndarray  # each packet's time, in order; empty if the format stores none
    cut_off: bool
    tags: dict[str, str]

    @property
    def display_size(self) -> tuple[int, int]:
        return round(self.width * self.pixel_aspect), self.height

    @property
    def even(self) -> bool:
        """Whether frames are evenly spaced, allowing for timestamps rounded to milliseconds."""
        gaps = np.diff(self.seconds)
        return len(gaps) < 2 or bool(np.abs(gaps - np.median(gaps)).max() <= 0.3 * np.median(gaps) + 0.0011)

    @property
    def mean_fps(self) -> Fraction:
        if len(self.seconds) < 2 or self.seconds[-1] <= self.seconds[0]:
            return self.nominal_fps
        return self._snapped(float(np.diff(self.seconds).mean()), len(self.seconds) - 1)

    def _snapped(self, period: float, averaged: int) -> Fraction:
        close = abs(period - 1 / self.nominal_fps) <= 0.002 * period + 0.0011 / averaged
        return self.nominal_fps if close else Fraction(1 / period).limit_denominator(1001)

    def grid(self) -> tuple[Fraction, np.ndarray]:
        """The rate without holes, and each stored frame's number at that rate."""
        gaps = np.diff(self.seconds)
        if self.even or np.median(gaps) <= 0:
            return self.mean_fps, np.arange(self.packets)
        short = np.quantile(gaps[gaps > 0], 0.2)
        single = gaps[(gaps > 0.5 * short) & (gaps < 1.5 * short)]
        period = float(single.mean())
        fps = self.nominal_fps if abs(period * self.nominal_fps - 1) < 0.03 else self._snapped(period, len(single))
        return fps, np.concatenate([[0], np.maximum(np.rint(gaps * float(fps)), 1).cumsum()]).astype(int)


def probe(name: PathLike) -> VideoInfo:
    path = check_input(name)
    # ffmpeg picks the stream, and showinfo describes its first frame after rotation.
    first = ["-an", "-sn", "-dn", "-frames:v", "1", "-vf", "showinfo", "-f", "null", "-"]
    with ffmpeg.run([*ffmpeg.reading(path), *first, "-f", "ffmetadata", "pipe:1"], "info") as process:
        metadata = process.stdout.read().decode(errors="replace")
        process.wait()
        log = process.log()
    if "Input #0" not in log:
        if "moov atom not found" in log:
            raise DyntexError(f"{path} is cut off or damaged: its index is missing")
        reason = "cannot be read" if "Permission denied" in log else "is not a video file, or is damaged"
        raise DyntexError(f"{path} {reason}")
    chosen = re.search(r"Stream #0:(\d+) -> #0:0", log)
    header = chosen and re.search(rf"Stream #0:{chosen[1]}\b.*: Video: .*", log)
    if not chosen or not header or "(attached pic)" in header[0]:
        raise DyntexError(f"{path} has no video stream" + (", only audio" if ": Audio: " in log else ""))
    frame = re.search(r"showinfo.* sar:(\d+)/(\d+) s:(\d+)x(\d+) i:(\w)", log)
    if not frame:
        raise DyntexError(f"{path} is cut off or damaged: not one frame can be decoded")
    rate = re.search(r"config in time_base: \S+ frame_rate: ([1-9]\d*/[1-9]\d*)", log)
    packets, seconds, cut_off = _list_packets(path, int(chosen[1]))
    return VideoInfo(
        path=path,
        stream=int(chosen[1]),
        width=int(frame[3]),
        height=int(frame[4]),
        pixel_aspect=Fraction(int(frame[1]), int(frame[2])) if int(frame[1]) * int(frame[2]) else Fraction(1),
        interlaced=frame[5] != "P" or bool(re.search(r"(top|bottom) (coded )?first", header[0])),
        hdr=bool(re.search(r"color_trc:(smpte2084|arib-std-b67)", log)),
        nominal_fps=Fraction(rate[1]) if rate else Fraction(25),
        packets=packets,
        seconds=seconds,
        cut_off=cut_off or _ends_early(path, log, seconds),
        tags={key.upper(): value for key, value in re.findall(r"^(\w+)=(.*)$", metadata, re.M)},
    )


def _list_packets(path: Path, stream: int) -> tuple[int, np.ndarray, bool]:
    """Read the container to its end without decoding: the count, the times, and whether it breaks off."""
    with ffmpeg.run([*ffmpeg.reading(path), "-map", f"0:{stream}", "-c", "copy", "-f", "framecrc", "-"]) as process:
        listing = process.stdout.read().decode(errors="replace")
        process.wait()
        cut_off = any(_CUT_OFF.search(line) for line in process.complaints())
    base = re.search(r"^#tb 0: (\d+/\d+)", listing, re.M)
    rows = re.findall(r"^0, *(-?\d+), *(-?\d+),.*?0x\w+(?:, F=0x(\w+))?", listing, re.M)
    flags = [int(row[2] or "0", 16) for row in rows]
    shown = [row for row, flag in zip(rows, flags, strict=True) if not flag & _DISCARDED]
    times = np.sort([int(pts) if int(pts) != _NO_TIME else int(dts) for dts, pts, _ in shown])
    timed = base is not None and len(times) > 0 and times[0] != _NO_TIME and bool((np.diff(times) > 0).all())
    seconds = times * float(Fraction(base[1])) if timed and base else np.zeros(0)
    return len(shown), seconds, cut_off or any(flag & _CORRUPT for flag in flags[-2:])


def _ends_early(path: Path, log: str, seconds: np.ndarray) -> bool:
    """Signs of a cut that ffmpeg does not complain about."""
    container, size = re.findall(r"Input #0, (\w+)", log)[0], path.stat().st_size
    with open(path, "rb") as file:
        head = file.read(4096)
        file.seek(size - 1)
        last = file.read(1)
        if container == "mov":  # a chain of boxes, each starting with its length
            position = 0
            while position + 8 <= size:
                file.seek(position)
                box = file.read(16)
                length = int.from_bytes(box[:4])
                length = int.from_bytes(box[8:]) if length == 1 else length
                if length < 8 or not box[4:8].isalnum():
                    return False
                position += length
            return position > size and box[4:8] in (b"mdat", b"moof")
    if container == "avi":
        return int.from_bytes(head[4:8], "little") + 8 > size
    if container == "mpegts":
        return all(size % packet for packet in (188, 192, 204))
    if container == "yuv4mpegpipe":
        return len(seconds) > 0 and (size - head.index(b"\n") - 1) % len(seconds) > 0
    return container == "gif" and last not in b";\0\r\n"
