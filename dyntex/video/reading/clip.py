"""A range of frames of a video file or an image folder, at a chosen size, to be read any number of times."""

import os
from collections.abc import Generator, Iterator, Sequence
from fractions import Fraction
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
from .images import crop_and_scale, read_image
from .probe import VideoInfo, probe

DEFAULT_FPS = Fraction(30)  # for frames that come without a rate
SYNTHETIC_COMMENT = "synthetic clip rendered by dyntex"


class Clip:
    """`span` is the frames' numbers in the source. An open-ended one is exact after the first full read."""

    joins: Sequence[int] = ()

    def __init__(self, path: PathLike, frames: RangeLike = None) -> None:
        self.path = Path(path)
        self.name = str(path)
        self.short_name = os.fsencode(self.path.absolute().name).decode(errors="replace")
        bounds = parse_range(frames)
        self._images = list_images(self.path) if self.path.is_dir() else []
        self.info = None if self._images else probe(path)
        self.select(bounds)
        self.fps = self.info.mean_fps if self.info else DEFAULT_FPS
        self.comment = self.info.tags.get("COMMENT") if self.info else None
        if self.info is None:
            rows, columns, _ = read_image(self._images[self.span.start]).shape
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

    def batches(self, size: tuple[int, int], batch: int = 16, view: Size | None = None) -> Iterator[np.ndarray]:
        """uint8 RGB (frames, height, width, 3), cropped to the centre and scaled to `size`. See `Framing`."""
        if self.info is not None:
            yield from one_ahead(self._decoded(self.info, Framing(size, view), batch))
            return
        for start in self.span[::batch]:
            files = self._images[start : min(start + batch, self.span.stop)]
            yield np.stack([crop_and_scale(self._image(file), size) for file in files])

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

    def _image(self, file: Path) -> np.ndarray:
        image = read_image(file)
        if image.shape[1::-1] != self.source_size:
            raise DyntexError(
                "{} is {}x{}, but the frames before it are {}x{}".format(file, *image.shape[1::-1], *self.source_size)
            )
        return image
