"""Writing the stream that `degrade` sends, so that `restore`, which receives it, can tell which frames are missing.

A missing frame is shown in one of two ways. It is a hole in the timestamps, which costs no bits. Or it is marked: it is
a black frame in a stream whose metadata lists the missing frames in a tag, which keeps the frame count for other
programs. A black frame is never written without that tag, since the receiver would take it for the scene. A second tag
says that `degrade` made the stream. A `Target` is a checked output without timestamps: a `.npy` file or a PNG folder.

`degrade` is the command that makes a small or compressed stream of a camera's video, and `restore` turns that stream
into full frames. A *tag* is an entry of the stream's metadata. A *dynamic texture* is a part of the scene that always
moves, such as water or leaves.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from .._support.errors import DyntexError
from .._support.files import PathLike, check_output, make_parent
from .._support.ranges import Range, extend_runs, format_ranges, in_ranges
from ..video.geometry import Size
from ..video.reading.depth import as_bytes
from ..video.tags import GAPS_TAG, SENDER_TAG
from ..video.writing import encoders, sender
from ..video.writing.auto import AutoCoder, best_coding
from .streams import is_writable_stream

if TYPE_CHECKING:
    from ..video.writing.output import Target

# This takes the next frame in grey levels, (rows, columns) or (rows, columns, 3), or None if that frame is missing.
SendFrame = Callable[[np.ndarray | None], None]


@dataclass(frozen=True)
class SentFormat:
    """The form of the stream.

    Attributes:
        size: The frames' (width, height).
        fps: The frame rate.
        colour: Whether the frames are RGB, and not luma alone.
        bitrate: The budget in kbit/s, or None for a lossless stream.
        auto: Whether the encoder chooses the size that suits the budget.
        textured: Whether much of the scene is a dynamic texture, for which AV1 needs more bits for each pixel.
    """

    size: Size
    fps: Fraction
    colour: bool
    bitrate: float | None
    auto: bool
    textured: bool

    def coding(self) -> encoders.Codec | AutoCoder:
        """Choose the codec: FFV1 without a bit rate, AV1 if `auto`, and else H.264."""
        if self.bitrate is None:
            return encoders.lossless(self.size, self.fps, self.colour)
        if self.auto:
            return best_coding(self.size, self.fps, self.bitrate, self.textured)
        return encoders.h264(self.size, self.fps, self.colour, encoders.picture_bits(self.bitrate, self.fps))

    def black(self) -> np.ndarray:
        """Return a black frame."""
        width, height = self.size
        return np.zeros((height, width, 3) if self.colour else (height, width), np.uint8)


def check_stream_output(
    output: object, force: bool, inputs: Iterable[PathLike | None], compressed: bool
) -> "Path | Target":
    """Check the output's name, and return the path of a Matroska file, or the target for a `.npy` file or for PNGs."""
    if not isinstance(output, str | os.PathLike):
        raise DyntexError(f"the output must be a path or a binary stream, got {type(output).__name__}")
    name = os.fspath(output)
    if name.lower().endswith(".mkv"):
        return check_output(output, force, inputs)
    if not (name.lower().endswith((".npy", "/", os.sep)) or Path(name).is_dir()):
        raise DyntexError(f"the degraded stream's name must end in .mkv, in .npy, or in / for PNGs, got {name}")
    if compressed:
        raise DyntexError(f"--bitrate compresses the stream, so its name must end in .mkv, got {name}")
    from ..video.writing.output import check_target  # This imports torch, which a Matroska sender does without.

    return check_target(output, force, inputs)


@contextmanager
def open_stream(
    target: "Path | Target | IO[bytes]", format: SentFormat, tags: dict[str, str], marked: list[Range], live: bool
) -> Iterator[SendFrame]:
    """Yield a function that writes the stream's frames one by one.

    Args:
        target: A Matroska file, a pipe for Matroska, or a `.npy` file or a folder of PNGs.
        format: The form of the stream.
        tags: Metadata to carry over from the camera.
        marked: The frames that are known in advance to be missing.
        live: Whether the frames come from a pipe. A file is then written in place, so that it plays wherever it stops.
    """
    tags = tags | {SENDER_TAG: "1"} | ({GAPS_TAG: format_ranges(marked)} if marked else {})
    with ExitStack() as stack:
        if is_writable_stream(target):
            send = sender.to_pipe(target, format.coding(), tags)
        elif not isinstance(target, Path):
            yield stack.enter_context(_without_timestamps(target, format, tags))  # type: ignore[arg-type]
            return
        elif live:
            make_parent(target)
            send = sender.to_pipe(stack.enter_context(target.open("wb")), format.coding(), tags)
        else:
            send = stack.enter_context(sender.to_file(target, format.coding(), tags))
        stores_black = isinstance(target, Path) and format.bitrate is None
        yield stack.enter_context(_with_timestamps(send, format.black(), marked, stores_black))


@contextmanager
def _with_timestamps(
    send: sender.Send, black: np.ndarray, marked: list[Range], stores_black: bool
) -> Iterator[SendFrame]:
    """Send frames with their numbers, and leave a hole for each missing one.

    A marked frame is sent as black if `stores_black`, as in a lossless file. So is a marked first or last frame,
    because the receiver could not tell the stream's length otherwise.
    """
    number = -1
    last_sent = -1

    def send_next(levels: np.ndarray | None) -> None:
        nonlocal number, last_sent
        number += 1
        if levels is not None or (in_ranges(marked, number) and (stores_black or number == 0)):
            send(black if levels is None else levels, number)
            last_sent = number

    yield send_next
    if last_sent < number and marked:
        send(black, number)


@contextmanager
def _without_timestamps(target: "Target", format: SentFormat, tags: dict[str, str]) -> Iterator[SendFrame]:
    """Write uint8 RGB frames to a `.npy` file or as PNGs. Each missing frame is black, and the tags list them all."""
    from ..video.writing.encode import Encoding
    from ..video.writing.output import open_output

    width, height = format.size
    missing: list[tuple[int, int]] = []
    # The frames are written as a file even if they are live, because the tags are complete only at the end.
    with open_output(target, Encoding(format.size, format.fps, tags=tags)) as out:

        def send_next(levels: np.ndarray | None) -> None:
            if levels is None:
                extend_runs(missing, out.frames)
            pixels = as_bytes(format.black() if levels is None else levels)
            out.write(np.broadcast_to(np.atleast_3d(pixels), (height, width, 3)))

        yield send_next
        if missing:
            out.tags[GAPS_TAG] = format_ranges(missing)
