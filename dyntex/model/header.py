"""A model file's header. Reading it needs no torch, so that a sender can do without."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from .._support.errors import DyntexError, real_number, whole_number
from .._support.files import PathLike, check_input
from .._support.names import LITTLE_TEXTURE
from .._support.ranges import check_fps
from ..texture import limits
from ..video.reading.depth import ValueRange, parse_value_range

FORMAT_VERSION = 5
METADATA_KEY = "dyntex"

_LONGEST_DESCRIPTION = 2**16  # bytes of JSON


class _Newer(Exception):
    """The file is of a format from a later release."""


@dataclass(frozen=True)
class Geometry:
    """All that a sender needs of a model."""

    size: tuple[int, int]  # (width, height)
    fps: Fraction
    view: tuple[int, int]  # the camera's whole picture, before the centre crop
    textured: bool  # whether much of it is a dynamic texture; a model that does not say is taken to be so
    value_range: ValueRange | None = None

    @classmethod
    def of(cls, info: dict[str, Any]) -> "Geometry":
        """From what `dyntex info --json` prints."""
        size = size_of(info)
        width, height = (whole_number("source_size", side) for side in info.get("source_size", size))
        share = real_number("texture_share", info.get("texture_share", 1), 0, 1)
        return cls(
            size,
            check_fps(info["fps"]),
            (width, height),
            share >= LITTLE_TEXTURE,
            parse_value_range(info.get("value_range")),
        )


@contextmanager
def reporting_damage(path: PathLike) -> Iterator[Path]:
    """Turns whatever is wrong with the file into one line."""
    file = check_input(path)
    try:
        yield file
    except _Newer as newer:
        raise DyntexError(
            f"{path} is from a newer version of dyntex (format {newer}; this one reads up to {FORMAT_VERSION}); upgrade"
        ) from None
    except (SafetensorError, OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        fault = f"its header lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise DyntexError(f"{path} is damaged or not a dyntex model: {fault[:200]}") from error


def read_header(archive: Any) -> dict[str, Any]:
    text = (archive.metadata() or {}).get(METADATA_KEY)
    if text is None:
        raise DyntexError("it has no dyntex header")
    header = json.loads(text)
    if whole_number("format_version", header["format_version"]) > FORMAT_VERSION:
        raise _Newer(header["format_version"])
    return header


def size_of(header: dict[str, Any]) -> tuple[int, int]:
    width, height = (whole_number(name, header[name]) for name in ("width", "height"))
    limits.check_size(width, height)
    return width, height


def fps_of(header: dict[str, Any]) -> Fraction:
    numerator, denominator = (whole_number("fps", part, 1, 2**31 - 1) for part in header["fps"])
    return Fraction(numerator, denominator)


def read_geometry(path: PathLike) -> Geometry:
    """From a model file's header alone, or from a file that holds what `dyntex info --json` prints."""
    with reporting_damage(path) as file:
        with open(file, "rb") as opened:
            start = opened.read(_LONGEST_DESCRIPTION)
        if b"\0" not in start[:8]:  # a model starts with its header's length in eight bytes
            return Geometry.of(json.loads(start))
        with safe_open(file, "numpy") as archive:
            header = read_header(archive)
        return Geometry.of(header | header["report"] | {"fps": fps_of(header)})
