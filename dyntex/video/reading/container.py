"""Opening a video with PyAV, and choosing its stream."""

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

# Self-contained formats only. Playlists and image patterns open other files, and `tty` plays any text file.
FILE_FORMATS = (
    "mov,matroska,avi,mpegts,mpeg,mpegvideo,flv,ogg,asf,mxf,nut,rm,dv,wtv,ivf,obu,av1,h264,hevc,vvc,m4v,vc1,"
    "mjpeg,jpeg_pipe,mpjpeg,dhav,yuv4mpegpipe,gif,apng,webp_anim,cine,ser,wav,mp3,flac,aac,aiff"
)
_DEFAULT_BONUS = 5_000_000  # pixels; what ffmpeg adds to a stream that is marked as the default


# Before version 19, PyAV refuses a file whose metadata is not UTF-8 unless it is told otherwise.
_LENIENT: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}


def open_input(source: Any, format: str | None, options: dict[str, str]) -> InputContainer:
    """`source` is a name, or anything with `read`."""
    return av.open(source, "r", format, container_options=options, **_LENIENT)


def as_fraction(ratio: Any) -> Fraction | None:
    """A rate, a time base or an aspect in any form that PyAV gives; None where it is unknown."""
    return Fraction(ratio.numerator, ratio.denominator) if ratio and ratio.denominator else None


def local(path: Path) -> str:
    """A name that cannot be taken for an option or a protocol."""
    return f"file:{path.absolute()}"


@contextmanager
def open_file(path: Path, header_only: bool = False) -> Iterator[InputContainer]:
    options = {"protocol_whitelist": "file", "format_whitelist": FILE_FORMATS}
    if header_only:
        options |= {"analyzeduration": "1", "fpsprobesize": "0"}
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
    """The one that ffmpeg would pick, and never a cover picture."""

    def merit(stream: VideoStream) -> int:
        if stream.codec_context is None:
            return -1
        pixels = stream.codec_context.width * stream.codec_context.height
        return pixels + _DEFAULT_BONUS * (Disposition.default in stream.disposition)

    streams = [stream for stream in container.streams.video if Disposition.attached_pic not in stream.disposition]
    if not streams:
        raise DyntexError(f"{name} has no video stream" + (", only audio" if container.streams.audio else ""))
    chosen = max(streams, key=merit)
    if chosen.codec_context is None:
        raise DyntexError(f"{name} is in a codec that cannot be decoded")
    return chosen


def tags_of(container: Container) -> dict[str, str]:
    return {key.upper(): value for key, value in container.metadata.items()}


def stated_rate(stream: VideoStream) -> Fraction | None:
    """The frame rate that the headers give, which may be wrong."""
    return as_fraction(stream.guessed_rate) or as_fraction(stream.average_rate)


def pixel_aspect(stream: VideoStream) -> Fraction:
    return as_fraction(stream.sample_aspect_ratio) or Fraction(1)
