"""Streaming raw frames to an encoder. The file takes its name only if the encoder succeeded."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from fractions import Fraction
from pathlib import Path

import numpy as np

from .._support.errors import DyntexError, whole_number
from .._support.files import atomic
from .._support.names import DEFAULT_CRF
from .._support.threads import one_behind
from . import ffmpeg

Write = Callable[[np.ndarray], None]

_TAGS = ["-colorspace", "bt709", "-color_primaries", "bt709", "-color_trc", "bt709", "-color_range", "tv"]
_TAGS += ["-chroma_sample_location", "center"]


def _raw(pixel_format: str, size: tuple[int, int], fps: Fraction) -> list[str]:
    return ["-f", "rawvideo", "-pix_fmt", pixel_format, "-s", "{}x{}".format(*size), "-framerate", str(fps)]


def check_crf(crf: int) -> int:
    return whole_number("crf", crf, 0, 51)


def h264_arguments(size: tuple[int, int], fps: Fraction, crf: int, source: str = "pipe:0") -> list[str]:
    # Tagging the input too keeps ffmpeg from converting it. Lossless H.264 does not play in browsers.
    codec = ["-c:v", "libx264", "-preset", "veryfast", "-crf", str(max(1, check_crf(crf))), "-pix_fmt", "yuv420p"]
    output = ["-vf", "setsar=1", *codec, *_TAGS, "-movflags", "+faststart", "-f", "mp4"]
    return [*_raw("yuv420p", size, fps), *_TAGS, "-i", source, *output]


def h264(
    path: Path, size: tuple[int, int], fps: Fraction, crf: int = DEFAULT_CRF, comment: str = ""
) -> AbstractContextManager[Write]:
    """An MP4 for browsers. Write it uint8 frames in the format of `colour.yuv420`."""
    return _encoder(path, [*h264_arguments(size, fps, crf), "-metadata", f"comment={comment}"])


def lossless_grey(
    path: Path, size: tuple[int, int], fps: Fraction, tags: dict[str, str]
) -> AbstractContextManager[Write]:
    """FFV1 in Matroska. Write it full-range little-endian uint16 frames."""
    metadata = [word for key, value in tags.items() for word in ("-metadata", f"{key}={value}")]
    output = ["-c:v", "ffv1", "-color_range", "pc", *metadata, "-fflags", "+bitexact", "-f", "matroska"]
    return _encoder(path, [*_raw("gray16le", size, fps), "-color_range", "pc", "-i", "pipe:0", *output])


@contextmanager
def _encoder(path: Path, arguments: list[str]) -> Iterator[Write]:
    """One batch at most is in flight, on a thread, while the caller makes the next."""
    with atomic(path) as partial, ffmpeg.run([*arguments, "-xerror", ffmpeg.local(partial)]) as process:
        try:
            with one_behind(lambda frames: process.stdin.write(np.ascontiguousarray(frames).data.cast("B"))) as write:
                yield write
            process.stdin.close()
            broke = False
        except BrokenPipeError:
            broke = True
        if process.wait() or broke or process.complaints():
            raise DyntexError(f"encoding {path} failed: {process.failure()}")
