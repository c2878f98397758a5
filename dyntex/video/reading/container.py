"""Opening a video container with PyAV, which wraps ffmpeg's libraries (libav), and choosing its video stream.

Tags are a video's metadata, as pairs of a name and a text. A file is cut off if it ends before it should, as when its
recorder was killed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.container import Container, InputContainer
from av.stream import Disposition
from av.video.stream import VideoStream

from ..._support.errors import DyntexError

# Only these self-contained formats are opened. Playlists and image patterns would open other files, and the format
# `tty` would play any text file.
FILE_FORMATS = (
    "mov,matroska,avi,mpegts,mpeg,mpegvideo,flv,ogg,asf,mxf,nut,rm,dv,wtv,ivf,obu,av1,h264,hevc,vvc,m4v,vc1,"
    "mjpeg,jpeg_pipe,mpjpeg,dhav,yuv4mpegpipe,gif,apng,webp_anim,cine,ser,wav,mp3,flac,aac,aiff"
)
# With these options libav reads as few packets as it can before it describes the streams.
QUICK_OPENING = {"analyzeduration": "1", "fpsprobesize": "0"}
# ffmpeg picks the stream with the most pixels, and credits the one that is marked as the default with so many more.
_DEFAULT_STREAM_PIXELS = 5_000_000
# Before version 19, PyAV refuses a file whose metadata is not UTF-8 unless it gets this argument.
_LENIENT_METADATA: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}


def open_input(source: Any, format: str | None, options: dict[str, str]) -> InputContainer:
    """Open a name, or any object with a `read` method. With no `format`, libav tells it from the bytes."""
    return av.open(source, "r", format, container_options=options, **_LENIENT_METADATA)


def as_fraction(ratio: Any) -> Fraction | None:
    """Convert a rate or an aspect ratio from any form in which PyAV gives it. Return None where it is unknown."""
    return Fraction(ratio.numerator, ratio.denominator) if ratio and ratio.denominator else None


def local(path: Path) -> str:
    """Return a name for the path that ffmpeg cannot take for an option or for a network protocol."""
    return f"file:{path.absolute()}"


@contextmanager
def open_file(path: Path, header_only: bool = False) -> Iterator[InputContainer]:
    """Open a local video file for a block, or raise a `DyntexError` that says what is wrong with it.

    With `header_only` the file opens sooner, but only its tags are reliable.
    """
    options = {"protocol_whitelist": "file", "format_whitelist": FILE_FORMATS} | (QUICK_OPENING if header_only else {})
    try:
        container = open_input(local(path), None, options)
    except PermissionError as error:
        raise DyntexError(f"{path} cannot be read") from error
    except av.FFmpegError as error:
        with open(path, "rb") as file:
            is_mp4 = file.read(8)[4:] == b"ftyp"
        fault = "is cut off or damaged: its index is missing" if is_mp4 else "is not a video file, or is damaged"
        raise DyntexError(f"{path} {fault}") from error
    with container:
        yield container


def video_stream(container: InputContainer, name: object) -> VideoStream:
    """Return the video stream that ffmpeg would pick, but never a cover picture. Errors call the source `name`."""

    def score(stream: VideoStream) -> int:
        if stream.codec_context is None:
            return -1
        pixels = stream.codec_context.width * stream.codec_context.height
        return pixels + _DEFAULT_STREAM_PIXELS * (Disposition.default in stream.disposition)

    streams = [stream for stream in container.streams.video if Disposition.attached_pic not in stream.disposition]
    if not streams:
        raise DyntexError(f"{name} has no video stream" + (", only audio" if container.streams.audio else ""))
    chosen = max(streams, key=score)
    if chosen.codec_context is None:
        raise DyntexError(f"{name} is in a codec that cannot be decoded")
    return chosen


def tags_of(container: Container) -> dict[str, str]:
    """Return the container's metadata. The keys are in capitals, because formats differ in their case."""
    return {key.upper(): value for key, value in container.metadata.items()}


def stated_rate(stream: VideoStream) -> Fraction | None:
    """Return the frame rate that the headers give, which may be wrong, or None if they give none."""
    return as_fraction(stream.guessed_rate) or as_fraction(stream.average_rate)


def pixel_aspect(stream: VideoStream) -> Fraction:
    """Return a pixel's width over its height, which is 1 unless the headers say otherwise."""
    return as_fraction(stream.sample_aspect_ratio) or Fraction(1)
