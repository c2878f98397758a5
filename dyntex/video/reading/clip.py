"""One source of frames, which can be read any number of times, at any size, and over any range of its frames.

Deep samples are those that are not uint8, such as 16-bit integers and floats. A value range is the pair of stored
values that are black and white. Tags are a video's metadata, as pairs of a name and a text. An image sequence may have
them in a tag file, which is a small JSON file.
"""

import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from fractions import Fraction
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.errors import DyntexError, warn
from ..._support.files import PathLike
from ..._support.ranges import Range, RangeLike, parse_range, resolve_range
from ..._support.threads import prefetch
from ..geometry import Size
from ..tag_file import read_tag_file
from .arrays import ArrayStack, SpooledStack, frames_in, is_array
from .convert import Framing
from .decode import decode, sample_frames, value_range_of
from .depth import RangeRule, Scaler, ValueRange
from .folders import TIFF_SUFFIXES
from .probe import VideoInfo, probe

DEFAULT_FPS = Fraction(30)  # Frames that come without a rate are given this one.
SYNTHETIC_COMMENT = "synthetic clip rendered by dyntex"  # This comment tag marks a clip that no camera took.


def is_sequence_path(path: Path) -> bool:
    """Return whether `Clip` reads this path as an image sequence: a folder, a TIFF stack or a .npy file."""
    return path.is_dir() or path.suffix.lower() in TIFF_SUFFIXES | {".npy"}


def short_name_of(path: Path) -> str:
    """Return the last part of a path, with any bytes that are not UTF-8 replaced, so that a file can store it."""
    return os.fsencode(path.absolute().name).decode(errors="replace")


def in_batches(frames: Iterable[np.ndarray], batch: int) -> Generator[np.ndarray, None, None]:
    """Stack frames into batches of `batch` frames. The last batch may be shorter."""
    remaining = iter(frames)
    while some := list(islice(remaining, batch)):
        yield np.stack(some)


class Clip:
    """A video file, or an image sequence: a folder of images, a TIFF stack, a .npy file, an array or an iterable.

    Attributes:
        name: Messages call the clip by this name. `short_name` is the same without its folder.
        span: The selected frames have these numbers in the source. A few packets of a video may give no frame, and an
            image may be unreadable, so the end is exact only after the frames have been read once.
        joins: These frames, counted from the first selected one, do not follow on from the frame before them.
        source_size: The frames have this (width, height) when they are upright and their pixels are square.
        fps: This is the frame rate. If `has_rate` is false, the source states none, and this is a default.
        tags: These are the metadata of a video or of a tag file, with keys in capitals. `comment` is one of them.
        info: This describes a video file, and is None for an image sequence. `infos` lists it, as a series does.
    """

    def __init__(
        self,
        source: PathLike | Any,
        frames: RangeLike = None,
        info: VideoInfo | None = None,
        *,
        scaler: Scaler | None = None,
        count_lost: bool = False,
        name: str = "the array",
    ) -> None:
        """Open the source, and select `frames` of it.

        Args:
            source: A path, an array, a tensor, or an iterable of frames or batches.
            frames: The range "A:B" of frames to select. The default is all of them.
            info: The result of `probe`, if the file has been probed already.
            scaler: What scales samples of more than 8 bits. The clips of a series share one.
            count_lost: Whether the lost frames of an image sequence keep their numbers; see `frames`.
            name: What messages call a source that has no path.
        """
        bounds = parse_range(frames)
        path = Path(source) if isinstance(source, str | os.PathLike) else None
        self.name = name if path is None else str(source)
        self.short_name = name if path is None else short_name_of(path)
        self._scaler = scaler or Scaler(RangeRule(), self.name)
        self._count_lost = count_lost
        self.info = None if path is None or is_sequence_path(path) else info or probe(source)
        self.infos = [self.info] if self.info else []
        self.fps, self.has_rate = DEFAULT_FPS, False
        self.tags: dict[str, str] = {}
        if self.info is not None:
            self.fps, self.has_rate, self.tags = self.info.mean_fps, self.info.is_timed, self.info.tags
        elif path is not None and (tag_file := read_tag_file(path)):
            self.fps, self.has_rate, self.tags = tag_file.fps, True, tag_file.tags
        self.comment = self.tags.get("COMMENT")
        if self.info is None:
            self._open_sequence(source, path, bounds)
        else:
            self._open_video(self.info, bounds)

    def _open_video(self, info: VideoInfo, bounds: Range) -> None:
        self.select(bounds)
        self.source_size = info.display_size
        self._scaler.samplers.append(partial(sample_frames, info))
        if not info.even:
            warn(
                f"{self.name} has uneven timing (a variable frame rate); each stored frame is used once, "
                f"at the mean rate of {float(self.fps):.4g} frames/s"
            )

    def _open_sequence(self, source: Any, path: Path | None, bounds: Range) -> None:
        from .sequence import ImageSequence, open_sequence  # A sender of video starts sooner without image libraries.

        if path is not None:
            self._sequence = open_sequence(path, self._scaler, self._count_lost)
        elif is_array(source):
            self._sequence = ImageSequence([ArrayStack(source, self.name)], [0], self._scaler, self._count_lost)
        elif isinstance(source, Iterable | Sequence) or hasattr(source, "__getitem__"):
            stack = SpooledStack(frames_in(source, self.name), self.name)
            self._sequence = ImageSequence([stack], [0], self._scaler, self._count_lost)
        else:
            raise DyntexError(
                f"a clip must be a path, an array, a tensor or an iterable of frames, got {type(source).__name__}"
            )
        self.select(bounds)
        self._first_frame = self._sequence.first_frame(self.span)
        self.source_size = self._first_frame.shape[1], self._first_frame.shape[0]

    def select(self, bounds: Range) -> None:
        """Use the frames (start, stop) of the source from now on. A stop of None means the source's end."""
        self._bounds = bounds
        count = self.info.packets if self.info else self._sequence.count
        self.span = self._selected = resolve_range(bounds, count, "frames", self.name)
        after_holes = [] if self.info or self._count_lost else self._sequence.after_holes
        self.joins = [number - self.span.start for number in after_holes if number in self.span[1:]]

    @property
    def value_range(self) -> ValueRange | None:
        """The stored values that are read as black and white, or None if the format leaves nothing to choose."""
        if self.info is not None:
            return value_range_of(self.info, self._scaler)
        return self._sequence.value_range(self._first_frame)

    def frames(self, size: Size | None = None, view: Size | None = None) -> Generator[np.ndarray | None, None, None]:
        """Yield the selected frames one at a time, as RGB (height, width, 3).

        With a `size` (width, height), they are cropped to the centre and scaled to it, as uint8. `view` is explained
        at `Framing`. Without a `size` they keep their own, and deep samples become float32 grey levels.

        With `count_lost`, a lost frame of an image sequence is None. It is a hole in the files' numbering, an
        unreadable image, or a frame that is all NaN.
        """
        count = 0
        if self.info is None:
            for frame in self._sequence.frames(self._selected, self.source_size, size):
                count += 1
                yield frame
            if not count:
                raise DyntexError(f"{self.name} has no frame that can be read")
            self.span = range(self.span.start, self.span.start + count)
        else:
            start, stop = self._bounds
            framing = Framing(size or self.source_size, view, whole=size is None, deep=size is None)
            for decoded in decode(self.info, framing, stop, start, self._scaler):
                count += 1
                yield decoded.pixels
            self.span = resolve_range(self._bounds, start + count, "frames", self.name)

    def batches(self, size: Size | None = None, batch: int = 16, view: Size | None = None) -> Iterator[np.ndarray]:
        """Yield the selected frames as uint8 RGB (frames, height, width, 3), at `size` or else at their own size.

        Lost frames are left out. A video's next batch is decoded on a thread while the caller uses this one.
        """
        frames = (frame for frame in self.frames(size or self.source_size, view) if frame is not None)
        yield from prefetch(in_batches(frames, batch)) if self.info else in_batches(frames, batch)

    def read(self, size: Size | None = None, view: Size | None = None) -> np.ndarray:
        """Return all the selected frames in one array, as `batches` would yield them."""
        return joined(self.batches(size, view=view), len(self.span))


def joined(batches: Iterable[np.ndarray], expected: int) -> np.ndarray:
    """Join batches of about `expected` frames in all, without ever holding them twice."""
    frames = None
    count = 0
    for batch in batches:
        if frames is None:
            frames = np.empty((expected, *batch.shape[1:]), batch.dtype)
        if count + len(batch) > len(frames):
            frames = np.concatenate([frames[:count], batch])
        else:
            frames[count : count + len(batch)] = batch
        count += len(batch)
    assert frames is not None
    return frames[:count]
