"""Encoding frames into a video file with ffmpeg, and copying such a file with other tags.

ffmpeg reads raw 4:2:0 frames from a pipe. The file's suffix chooses the container and the codecs.

Tags are a video's metadata, as pairs of a name and a text. Planes are one frame in Y'CbCr 4:2:0 as a flat uint8 vector:
Y, and then Cb and Cr at half the width and height. A muxer is the part of ffmpeg that writes one kind of container. A
recording is the output of a live stream, which may be stopped at any moment.
"""

import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import numpy as np

from ..._support.errors import DyntexError, warn, whole_number
from ..._support.files import atomic, make_parent
from ..._support.names import DEFAULT_CRF
from ..._support.threads import background_consumer
from ..colour import even
from ..geometry import Size
from ..reading.container import FILE_FORMATS, local
from . import ffmpeg

Write = Callable[[np.ndarray], None]

MUXERS = {".mp4": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm", ".gif": "gif"}

_HIGHEST_CRF = 51  # The constant rate factor of H.264 ends here, and that of VP9 at 63.
_HIGHEST_VP9_CRF = 63
# These options say what `colour.yuv420` makes: BT.709 in limited range, with chroma sampled between the pixels.
_COLOUR_OPTIONS = [
    *("-colorspace", "bt709", "-color_primaries", "bt709", "-color_trc", "bt709"),
    *("-color_range", "tv", "-chroma_sample_location", "center"),
]
# Each frame of a GIF gets its own palette, since one palette for all would need the whole video in memory.
_GIF_PALETTE = "split[a][b];[a]palettegen=stats_mode=single[palette];[b][palette]paletteuse=new=1:dither=none"
_GIF_HEADER_BYTES = 13
# A recording is stored in pieces of this length, and loses at most one if it is cut off. Shorter ones cost more bytes.
_FRAGMENT_MILLISECONDS = 500
# A hole in the sound of more than this many seconds is filled with silence. A longer limit would let the sound drift,
# and a shorter one would turn the jitter of timestamps into clicks.
_SOUND_HOLE_SECONDS = 0.02


@dataclass(frozen=True)
class FileSound:
    """The audio streams of a file, which ffmpeg reads by itself."""

    path: Path
    first_second: float  # The first frame has this time on the file's clock.
    seconds: float | None = None  # So much sound is taken. None takes all the rest.


@dataclass(frozen=True)
class Encoding:
    """The settings of one output."""

    size: Size
    fps: Fraction
    crf: int = DEFAULT_CRF  # A lower constant rate factor gives a better picture.
    tags: dict[str, str] = field(default_factory=dict)
    sound: FileSound | None = None
    recording: bool = False  # The file is written in place, and is playable wherever it stops.
    sheltered: bool = False  # Ctrl-C does not reach the encoder, so that the caller can finish the file.
    muxed: bool = False  # The encoder gets a NUT stream with sound from `sound.NutMuxer`, in place of bare frames.
    is_footage: bool = False  # The frames are the user's own, so the file is not marked as one of dyntex's results.


def check_crf(crf: int) -> int:
    """Check a constant rate factor, and return it."""
    return whole_number("crf", crf, 0, _HIGHEST_CRF)


def _muxer(path: Path) -> str:
    """Return ffmpeg's name for the container that a path's suffix asks for. A name without a suffix is MP4."""
    suffix = path.suffix.lower() or ".mp4"
    if suffix not in MUXERS:
        raise DyntexError(f"cannot write video to {path}: its name must end in one of {', '.join(MUXERS)}")
    return MUXERS[suffix]


def holds_sound(path: Path) -> bool:
    """Return whether the container of this name can hold sound."""
    return _muxer(path) != "gif"


def _input_options(encoding: Encoding, source: str) -> list[str]:
    """Return the options that describe the frames in `source`, and that add a file's sound in step with them."""
    # The input is given the output's colour options too, or else ffmpeg would convert between the two.
    if encoding.muxed:
        return ["-f", "nut", "-analyzeduration", "1", *_COLOUR_OPTIONS, "-i", source, "-r", str(encoding.fps)]
    layout = ["-f", "rawvideo", "-pix_fmt", "yuv420p", "-s", "{}x{}".format(*even(encoding.size))]
    frames = [*layout, "-framerate", str(encoding.fps), *_COLOUR_OPTIONS, "-i", source]
    if encoding.sound is None:
        return frames
    only_local = ["-protocol_whitelist", "file", "-format_whitelist", FILE_FORMATS]
    in_step = ["-copyts", "-itsoffset", f"{-encoding.sound.first_second:.6f}"]
    cut = "" if encoding.sound.seconds is None else f",atrim=end={encoding.sound.seconds:.6f}"
    filled = ["-af", f"aresample=async=1:min_hard_comp={_SOUND_HOLE_SECONDS}:first_pts=0{cut}"]
    return [*frames, *only_local, *in_step, "-i", local(encoding.sound.path), "-map", "0:v", "-map", "1:a", *filled]


def _codec_options(encoding: Encoding, muxer: str) -> list[str]:
    """Return the options that choose the codecs, at presets that are fast enough for a live stream."""
    filters = ["setsar=1"]
    if encoding.size != even(encoding.size):  # 4:2:0 cannot have an odd side.
        filters += ["format=yuv444p", "crop={}:{}:0:0".format(*encoding.size)]
    if muxer == "gif":
        return ["-vf", ",".join([*filters, _GIF_PALETTE])]
    if muxer == "webm":
        quality = ["-b:v", "0", "-crf", str(round(encoding.crf * _HIGHEST_VP9_CRF / _HIGHEST_CRF))]
        speed = ["-deadline", "realtime", "-cpu-used", "7", "-lag-in-frames", "0"]
        codecs = ["-c:v", "libvpx-vp9", *quality, *speed, "-c:a", "libopus"]
    else:  # A factor of 0 would give lossless H.264, which browsers do not play.
        codecs = ["-c:v", "libx264", "-preset", "veryfast", "-crf", str(max(1, encoding.crf)), "-c:a", "aac"]
        codecs += ["-tune", "zerolatency"] * encoding.recording
    return ["-vf", ",".join(filters), *codecs, *_COLOUR_OPTIONS]


def _container_options(muxer: str, recording: bool) -> list[str]:
    """Return the options of the container.

    A finished MP4 or QuickTime file has its index first, so that it plays while it loads. A recording is written in
    fragments. QuickTime's own list of tags has no description, so its tags are stored under free keys.
    """
    options = ["-f", muxer, "-flush_packets", str(int(recording))]
    if muxer in ("mp4", "mov"):
        flags = "+empty_moov+delay_moov+default_base_moof" if recording else "+faststart"
        options += ["-movflags", flags + "+use_metadata_tags" * (muxer == "mov")]
        return options + ["-frag_duration", str(1000 * _FRAGMENT_MILLISECONDS)] * recording
    if muxer == "gif":
        return options
    return options + ["-fflags", "+bitexact"] + ["-cluster_time_limit", str(_FRAGMENT_MILLISECONDS)] * recording


def arguments(encoding: Encoding, path: Path, source: str = "pipe:0") -> list[str]:
    """Return all of ffmpeg's arguments for encoding `source` in the format of `path`, but for the output's name."""
    muxer = _muxer(path)
    tags = [word for name, value in encoding.tags.items() for word in ("-metadata", f"{name}={value}")]
    container = _container_options(muxer, encoding.recording)
    return [*_input_options(encoding, source), *_codec_options(encoding, muxer), *container, *tags]


@contextmanager
def into(file: Path, path: Path, encoding: Encoding) -> Iterator[Write]:
    """Give a function that encodes uint8 planes into `file`, in the format of `path`, which is its final name.

    One batch at most is on its way to ffmpeg while the caller makes the next. If ffmpeg fails, the block ends with a
    `DyntexError` that gives ffmpeg's reason.
    """
    if encoding.size != even(encoding.size) and _muxer(path) != "gif":
        warn(
            "a frame of {}x{} has an odd side, so the video is 4:4:4, ".format(*encoding.size)
            + "which some browsers and players cannot play; an even size avoids that"
        )
    make_parent(file)
    command = [*arguments(encoding, path), "-y", local(file)]
    with ffmpeg.run(command, outlives=encoding.recording, sheltered=encoding.sheltered) as process:
        try:
            with background_consumer(process.write) as write:
                yield write
            process.end_input()
            broke = False
        except BrokenPipeError:
            broke = True
        # Damage in the sound that is carried over makes ffmpeg complain, but spoils nothing.
        if process.wait() or broke or (process.complaints() and encoding.sound is None):
            raise DyntexError(f"encoding {path} failed: {process.failure()}")


def copy(source: Path, path: Path, tags: dict[str, str], seconds: float | None) -> None:
    """Copy an encoded file to `path` with these tags, and with its sound cut after `seconds`. Nothing is encoded."""
    muxer = _muxer(path)
    if muxer == "gif":
        _copy_gif(source, path, "\n".join(f"{name}: {value}" for name, value in tags.items()))
        return
    # The tags go through a pipe, since a list of frames may be longer than a command line.
    escaped = (re.sub(r"([=;#\\\n\r])", r"\\\1", value) for value in tags.values())
    listing = ";FFMETADATA1\n" + "".join(f"{name}={value}\n" for name, value in zip(tags, escaped, strict=True))
    inputs = ["-f", "ffmetadata", "-i", "pipe:0", "-i", local(source), "-map", "1", "-c", "copy"]
    inputs += ["-map_metadata", "0", "-map_metadata", "1"]  # The first input that has a tag decides its value.
    cut = [] if seconds is None else ["-t", f"{seconds:.6f}"]
    options = [*inputs, *cut, *_container_options(muxer, recording=False)]
    with atomic(path) as file, ffmpeg.run([*options, "-y", local(file)], sheltered=True) as process:
        with suppress(BrokenPipeError):
            process.write(np.frombuffer(listing.encode(), np.uint8))
            process.end_input()
        if process.wait():
            raise DyntexError(f"writing {path} failed: {process.failure()}")


def _copy_gif(source: Path, path: Path, comment: str) -> None:
    """Copy a GIF, and insert a comment extension (GIF89a, section 24) after its header and its global palette."""
    text = comment.encode()
    pieces = (text[start : start + 255] for start in range(0, len(text), 255))  # One byte holds a piece's length.
    extension = b"\x21\xfe" + b"".join(bytes([len(piece)]) + piece for piece in pieces) + b"\0"
    with atomic(path) as file, open(source, "rb") as original, open(file, "wb") as copied:
        header = original.read(_GIF_HEADER_BYTES)
        has_palette, size_code = header[10] >> 7, header[10] & 7
        copied.write(header + original.read(has_palette * 3 * 2 ** (size_code + 1)) + extension)
        shutil.copyfileobj(original, copied)
