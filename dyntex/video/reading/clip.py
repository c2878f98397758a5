"""A range of frames of a video file or an image folder, at a chosen size, to be read any number of times."""

import os
from collections.abc import Generator, Iterator, Sequence
from fractions import Fraction
from itertools import islice
from pathlib import Path

import numpy as np

from ..._support.errors import DyntexError, warn
from ..._support.files import PathLike
from ..._support.ranges import Range, RangeLike, parse_range, within
from ..._support.threads import one_ahead
from ..geometry import Size
from .convert import Framing
from .decode import decode
from .folders import list_images
from .probe import VideoInfo, probe

DEFAULT_FPS = Fraction(30)  # for frames that come without a rate
SYNTHETIC_COMMENT = "synthetic clip rendered by dyntex"


class Clip:
    """`span` is the frames' numbers in the source. An open-ended one is exact after the first full read."""

    joins: Sequence[int] = ()

    def __init__(self, path: PathLike, frames: RangeLike = None, info: VideoInfo | None = None) -> None:
        """`info` saves probing a file again."""
        self.path = Path(path)
        self.name = str(path)
        self.short_name = os.fsencode(self.path.absolute().name).decode(errors="replace")
        bounds = parse_range(frames)
        self._images = list_images(self.path) if self.path.is_dir() else []
        self._unreadable: set[Path] = set()
        self.info = None if self._images else info or probe(path)
        self.select(bounds)
        self.fps = self.info.mean_fps if self.info else DEFAULT_FPS
        self.tags = self.info.tags if self.info else {}
        self.comment = self.tags.get("COMMENT")
        if self.info is None:
            rows, columns, _ = next(self._readable())[1].shape
            self.source_size = columns, rows
        else:
            self.source_size = self.info.display_size
            if not self.info.even:
                warn(
                    f"{path} has uneven timing (a variable frame rate); each stored frame is used once, "
                    f"at the mean rate of {float(self.fps):.4g} frames/s"
                )

    def select(self, bounds: Range) -> None:
        """Use these frames of the source from now on."""
        self._bounds = bounds
        self.span = within(bounds, self.info.packets if self.info else len(self._images), "frames", self.name)
        self._chosen_images = self._images[self.span.start : self.span.stop]

    def batches(self, size: tuple[int, int], batch: int = 16, view: Size | None = None) -> Iterator[np.ndarray]:
        """uint8 RGB (frames, height, width, 3), cropped to the centre and scaled to `size`. See `Framing`."""
        if self.info is not None:
            yield from one_ahead(self._decoded(self.info, Framing(size, view), batch))
            return
        from .images import crop_and_scale  # a sender of video needs neither imageio nor Pillow

        images = (crop_and_scale(image, size) for image in self.images())
        count = 0
        while some := list(islice(images, batch)):
            count += len(some)
            yield np.stack(some)
        self.span = range(self.span.start, self.span.start + count)

    def _decoded(self, info: VideoInfo, framing: Framing, batch: int) -> Generator[np.ndarray, None, None]:
        start, stop = self._bounds
        count = 0
        pending = []
        for count, frame in enumerate(decode(info, framing, stop), 1):
            if count > start:
                pending.append(frame.pixels)
            if len(pending) == batch:
                yield np.stack(pending)
                pending = []
        if pending:
            yield np.stack(pending)
        self.span = within(self._bounds, count, "frames", self.name)

    def _readable(self) -> Iterator[tuple[Path, np.ndarray]]:
        from .images import read_image

        for file in self._chosen_images:
            if file not in self._unreadable:
                try:
                    yield file, read_image(file)
                except DyntexError as error:
                    self._unreadable.add(file)
                    if self._unreadable.issuperset(self._chosen_images):
                        raise
                    warn(f"{error}; it is left out")

    def images(self) -> Iterator[np.ndarray]:
        """A folder's images at their own size. One that cannot be read is passed over, with a warning."""
        for file, image in self._readable():
            if image.shape[1::-1] != self.source_size:
                sizes = ("{}x{}".format(*size) for size in (image.shape[1::-1], self.source_size))
                raise DyntexError(f"{file} is {next(sizes)}, but the frames before it are {next(sizes)}")
            yield image
