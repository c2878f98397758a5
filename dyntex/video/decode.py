"""Decoding a video file into raw frames: each stored frame once, upright, with square pixels."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from .._support.errors import DyntexError, warn
from . import ffmpeg
from .probe import VideoInfo

_EXACT = "flags=bicubic+accurate_rnd+full_chroma_int"  # ffmpeg's quick conversion is a grey level too dark
# Linear up to half of 100 nits, then a smooth roll-off.
_TONE_MAP = "zscale=t=linear:npl=100,format=gbrpf32le,zscale=p=bt709,tonemap=mobius:param=0.5:desat=0,zscale=t=bt709"


def read_into(source: IO[bytes], array: np.ndarray) -> int:
    """Fill an array from a pipe, which may deliver in pieces. Returns how many bytes came before its end."""
    view, filled = array.reshape(-1).view(np.uint8).data, 0
    while filled < len(view) and (count := source.readinto(view[filled:])):  # type: ignore[attr-defined]
        filled += count
    return filled


def decode(
    info: VideoInfo, size: tuple[int, int] | None, stop: int | None, batch: int, deep: bool = False
) -> Iterator[np.ndarray]:
    """Batches (frames, height, width, 3) of full-range RGB: uint8, or float32 grey levels if `deep`.

    Frames are cropped to the centre and scaled to `size`; with None they keep their stored pixels.
    """
    if info.cut_off and (stop is None or stop >= info.packets):
        raise DyntexError(
            f"{info.path} is cut off after about {info.packets} frames; to use what is there, give "
            f"--frames 0:{max(1, info.packets - 8)} or copy it into a whole file with ffmpeg"
        )
    width, height = size or (info.width, info.height)
    filters = ["bwdif=mode=send_frame"] if info.interlaced else []
    if size is not None:
        filters.append(f"crop=w='min(iw,ih*{width}/{height}/sar)':h='min(ih,iw*sar*{height}/{width})':exact=1")
    if info.hdr:
        filters.append(_TONE_MAP)
    # Planar first: ffmpeg's exact conversion is vectorised only for planes.
    filters += [f"scale={width}:{height}:{_EXACT}", "format=rgb48le" if deep else "format=gbrp,format=rgb24"]
    # Numbering the frames anew keeps odd timestamps from upsetting the output.
    filters.append("settb=1/25,setpts=N")
    arguments = [*ffmpeg.reading(info.path), "-map", f"0:{info.stream}", "-vf", ",".join(filters)]
    arguments += ["-fps_mode", "passthrough", "-enc_time_base", "1/25"]
    arguments += [] if stop is None else ["-frames:v", str(stop)]
    with ffmpeg.run([*arguments, "-f", "rawvideo", "pipe:1"]) as process:
        while True:
            frames = np.empty((batch, height, width, 3), "<u2" if deep else np.uint8)
            count = read_into(process.stdout, frames) // frames[0].nbytes
            if count:
                yield frames[:count] / np.float32(257) if deep else frames[:count]
            if count < batch:
                break
        if process.wait():
            raise DyntexError(f"cannot decode {info.path}: {process.failure()}")
        damage = process.complaints() + [line for line in process.complaints("warning") if "corrupt" in line]
        if damage and not info.cut_off:
            warn(f"{info.path} is damaged or cut off, and some frames may be wrong or lost: {damage[0]}")
