"""Streaming raw frames to an encoder. A file takes its name only if the encoder succeeded, unless it is a recording."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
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
    """A file's audio streams, from the time of the first frame on."""

    path: Path
    first_second: float
    seconds: float | None = None  # None is to the end


@dataclass(frozen=True)
class Encoding:
    size: tuple[int, int]
    fps: Fraction
    crf: int = DEFAULT_CRF
    tags: dict[str, str] = field(default_factory=dict)
    sound: FileSound | None = None
    recording: bool = False  # written in place, and playable wherever it stops
    sheltered: bool = False  # Ctrl-C does not reach the encoder, so that the caller can finish the file
    muxed: bool = False  # the input is NUT with sound, as `sound.Muxer` writes it, and not bare frames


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


def holds_sound_and_tags(path: Path) -> bool:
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
    cut = "" if encoding.sound.seconds is None else f",atrim=end={encoding.sound.seconds:.6f}"
    filled = ["-af", f"aresample=async=1:min_hard_comp=0.02:first_pts=0{cut}"]  # holes become silence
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
    options = ["-f", muxer, "-flush_packets", str(int(encoding.recording))]
    for name, value in encoding.tags.items():
        options += ["-metadata", f"{name}={value}"]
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
    """The format that the suffix names. Write it uint8 frames as `colour.yuv420` makes them."""
    with nullcontext(path) if encoding.recording else atomic(path) as file, into(file, path, encoding) as write:
        yield write


@contextmanager
def into(file: Path, path: Path, encoding: Encoding) -> Iterator[Write]:
    """Encode into `file`, which is to become `path`. One batch at most is in flight while the caller makes the next."""
    command = [*arguments(encoding, path), "-y", local(file)]
    with ffmpeg.run(command, outlives=encoding.recording, sheltered=encoding.sheltered) as process:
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


def copy(source: Path, path: Path, tags: dict[str, str], seconds: float | None) -> None:
    """Copy an encoded file to `path` with other tags, and with its sound cut after `seconds`. Nothing is encoded."""
    muxer = _muxer(path)
    # The tags go through a pipe, since a list of frames may be longer than a command line.
    escaped = (re.sub(r"([=;#\\\n\r])", r"\\\1", value) for value in tags.values())
    listing = ";FFMETADATA1\n" + "".join(f"{name}={value}\n" for name, value in zip(tags, escaped, strict=True))
    inputs = ["-f", "ffmetadata", "-i", "pipe:0", "-i", local(source), "-map", "1", "-c", "copy"]
    inputs += ["-map_metadata", "0", "-map_metadata", "1"]  # the first to give a tag keeps it
    cut = [] if seconds is None else ["-t", f"{seconds:.6f}"]
    container = ["-f", muxer, *(["-movflags", "+faststart"] if muxer in ("mp4", "mov") else ["-fflags", "+bitexact"])]
    with atomic(path) as file, ffmpeg.run([*inputs, *cut, *container, "-y", local(file)], sheltered=True) as process:
        with suppress(BrokenPipeError):
            process.write(np.frombuffer(listing.encode(), np.uint8))
            process.end_input()
        if process.wait():
            raise DyntexError(f"writing {path} failed: {process.failure()}")
