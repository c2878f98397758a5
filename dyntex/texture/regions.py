"""Rectangles of the frame that are not to be learned, such as a burnt-in clock."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._support.errors import DyntexError, warn, whole_number

RegionLike = str | Sequence[int]


class Region(NamedTuple):
    """A rectangle in pixels, whose top left corner is at column `x` and row `y`. It prints as X,Y,W,H."""

    x: int
    y: int
    width: int
    height: int

    @property
    def slices(self) -> tuple[slice, slice]:
        """The slices of its rows and of its columns."""
        return slice(self.y, self.y + self.height), slice(self.x, self.x + self.width)

    def __str__(self) -> str:
        return ",".join(map(str, self))


def parse_region(value: RegionLike) -> Region:
    """Check a region that is given as "X,Y,W,H" or as four whole numbers."""
    numbers: object = value
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,6}(\s*,\s*[0-9]{1,6}){3}\s*", value):
        numbers = [int(part) for part in value.split(",")]
    if not isinstance(numbers, list | tuple) or len(numbers) != 4:
        raise DyntexError(f"a region to exclude must be X,Y,W,H in pixels, such as 0,0,320,24, got {value!r}")
    fields = zip(Region._fields, numbers, Region(x=0, y=0, width=1, height=1), strict=True)
    return Region(*(whole_number(f"a region's {name}", number, least) for name, number, least in fields))


def parse_regions(value: RegionLike | Iterable[RegionLike] | None) -> list[Region]:
    """Check one region, several or none, and return them as a list."""
    if value is None:
        return []
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [parse_region(value)]
    parts: list = list(value)
    is_one = bool(parts) and not isinstance(parts[0], Iterable)
    return [parse_region(parts)] if is_one else [parse_region(part) for part in parts]


class Crop:
    """Maps regions between a clip and its model, whose frame is the largest centre crop of its shape, scaled.

    Args:
        source: The clip's (width, height).
        size: The model's (width, height).
    """

    def __init__(self, source: tuple[int, int], size: tuple[int, int]) -> None:
        self._source = source
        self._size = size
        self._zoom = max(size[0] / source[0], size[1] / source[1])
        # The crop cuts this many of the clip's pixels from the left, and from the top.
        self._margins = [(full - side / self._zoom) / 2 for full, side in zip(source, size, strict=True)]

    def to_model(self, regions: Iterable[Region]) -> list[Region]:
        """Map regions to the model's pixels. One that the crop cuts off is left out, with a warning."""
        found = []
        for region in regions:
            if region.x >= self._source[0] or region.y >= self._source[1]:
                raise DyntexError("the region {} is outside the {}x{} clip".format(region, *self._source))
            moved = _mapped(region, self._zoom, [-margin * self._zoom for margin in self._margins], self._size)
            if min(moved.width, moved.height) > 0:
                found.append(moved)
            else:
                warn(f"the region {region} is outside the part of the clip that the model keeps")
        return found

    def to_source(self, region: Region) -> Region:
        """Map a region of the model back to the clip's pixels."""
        return _mapped(region, 1 / self._zoom, self._margins, self._source)


def _mapped(region: Region, zoom: float, offsets: Sequence[float], size: tuple[int, int]) -> Region:
    """Scale a region by `zoom`, move it by (right, down) `offsets`, round it outwards, and cut it to `size`."""
    left = max(0, math.floor(region.x * zoom + offsets[0]))
    top = max(0, math.floor(region.y * zoom + offsets[1]))
    right = min(size[0], math.ceil((region.x + region.width) * zoom + offsets[0]))
    bottom = min(size[1], math.ceil((region.y + region.height) * zoom + offsets[1]))
    return Region(left, top, right - left, bottom - top)


def blanked(frames: np.ndarray, regions: Sequence[Region]) -> np.ndarray:
    """Return uint8 frames (count, height, width, 3) with each region filled with its mean colour in that frame."""
    frames = frames.copy() if regions else frames
    for region in regions:
        inside = frames[:, *region.slices]
        inside[:] = np.rint(inside.mean((1, 2), keepdims=True))
    return frames
