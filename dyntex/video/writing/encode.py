"""Streaming raw frames to an encoder. A file takes its name only if the encoder succeeded, unless it is a recording."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from ..._support.errors import DyntexError, whole_number
from ..._support.files import PathLike, atomic, check_output
from ..._support.names import DEFAULT_CRF
from ..._support.threads import one_behind
from ..colour import even
from ..reading.container import FILE_FORMATS, local
from . import ffmpeg

Write = Callable[[np.ndarray], None]

_MUXERS = {".mp4": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm", ".gif": "gif"}
_TAGS = ["-colorspace", "bt709", "-color_primaries", "bt709", "-color_trc", "bt709", "-color_range", "tv"]
_TAGS += ["-chroma_sample_location", "center"]
# A palette for each frame, since one for all would hold the whole video in memory.
_PALETTE = "split[a][b];[a]palettegen=stats_mode=single[palette];[b][palette]paletteuse=new=1:dither=none"


@dataclass(frozen=True)
class FileSound:
    """A file's audio streams, from the time of its first frame on."""

    path: Path
    first_second: float


@dataclass(frozen=True)
class Encoding:
    size: tuple[int, int]
    fps: Fraction
    crf: int = DEFAULT_CRF
    comment: str = ""
    sound: FileSound | None = None
    recording: bool = False  # written in place, and playable wherever it stops
    muxed: bool = False  # the input is NUT with sound, as `LiveSound` writes it, and not bare frames


def check_crf(crf: int) -> int:
    return whole_number("crf", crf, 0, 51)


def _muxer(path: Path) -> str:
    suffix = path.suffix.lower() or ".mp4"
    if suffix not in _MUXERS:
        raise DyntexError(f"cannot write video to {path}: its name must end in one of {', '.join(_MUXERS)}")
    return _MUXERS[suffix]


def check_video_output(path: PathLike, force: bool, inputs: Iterable[PathLike | None] = ()) -> Path:
    if not Path(path).exists():
        _muxer(Path(path))  # before its folder is made
    target = check_output(path, force, inputs)
    _muxer(target)
    return target


def holds_sound(path: Path) -> bool:
    return _muxer(path) != "gif"


def _inputs(encoding: Encoding, source: str) -> list[str]:
    # Tagging the input too keeps ffmpeg from converting it.
    if encoding.muxed:
        return ["-f", "nut", "-analyzeduration", "1", *_TAGS, "-i", source, "-r", str(encoding.fps)]
    size = "{}x{}".format(*even(encoding.size))
    frames = [
        "-f",
        "rawvideo",
        "-pix_fmt",
        "yuv420p",
        "-s",
        size,
        "-framerate",
        str(encoding.fps),
        *_TAGS,
        "-i",
        source,
    ]
    if encoding.sound is None:
        return frames
    only_local = ["-protocol_whitelist", "file", "-format_whitelist", FILE_FORMATS]
    in_step = ["-copyts", "-itsoffset", f"{-encoding.sound.first_second:.6f}"]
    filled = ["-af", "aresample=async=1:min_hard_comp=0.02:first_pts=0"]  # holes become silence
    return [*frames, *only_local, *in_step, "-i", local(encoding.sound.path), "-map", "0:v", "-map", "1:a", *filled]


def _codecs(encoding: Encoding, muxer: str) -> list[str]:
    filters = ["setsar=1"]
    if encoding.size != even(encoding.size):  # 4:2:0 has no odd sides
        filters += ["format=yuv444p", "crop={}:{}:0:0".format(*encoding.size)]
    if muxer == "gif":
        return ["-vf", ",".join([*filters, _PALETTE])]
    if muxer == "webm":
        quality = ["-b:v", "0", "-crf", str(round(encoding.crf * 63 / 51)), "-deadline", "realtime", "-cpu-used", "7"]
        codecs = ["-c:v", "libvpx-vp9", *quality, "-lag-in-frames", "0", "-c:a", "libopus"]
    else:  # lossless H.264 does not play in browsers
        codecs = ["-c:v", "libx264", "-preset", "veryfast", "-crf", str(max(1, encoding.crf)), "-c:a", "aac"]
        codecs += ["-tune", "zerolatency"] * encoding.recording
    return ["-vf", ",".join(filters), *codecs, *_TAGS]


def _container(encoding: Encoding, muxer: str) -> list[str]:
    options = ["-f", muxer, "-metadata", f"comment={encoding.comment}", "-flush_packets", str(int(encoding.recording))]
    if muxer in ("mp4", "mov"):
        fragments = ["-movflags", "+empty_moov+delay_moov+default_base_moof", "-frag_duration", "500000"]
        return options + (fragments if encoding.recording else ["-movflags", "+faststart"])
    if muxer == "gif":
        return options
    return options + ["-fflags", "+bitexact"] + ["-cluster_time_limit", "500"] * encoding.recording


def arguments(encoding: Encoding, path: Path, source: str = "pipe:0") -> list[str]:
    """ffmpeg's arguments, but for the output's name."""
    muxer = _muxer(path)
    return [*_inputs(encoding, source), *_codecs(encoding, muxer), *_container(encoding, muxer)]


@contextmanager
def video(path: Path, encoding: Encoding) -> Iterator[Write]:
    """The format that the suffix names. Write it uint8 frames as `colour.yuv420` makes them.

    One batch at most is in flight, on a thread, while the caller makes the next.
    """
    with (
        nullcontext(path) if encoding.recording else atomic(path) as file,
        ffmpeg.run([*arguments(encoding, path), "-y", local(file)], outlives=encoding.recording) as process,
    ):
        try:
            with one_behind(process.write) as write:
                yield write
            process.end_input()
            broke = False
        except BrokenPipeError:
            broke = True
        # Damage in the sound that is carried over makes ffmpeg complain, but spoils nothing.
        if process.wait() or broke or (process.complaints() and encoding.sound is None):
            raise DyntexError(f"encoding {path} failed: {process.failure()}")
