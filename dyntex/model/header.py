"""A model file's JSON header. This module must not import torch, because a sender reads the header without it.

A *sender* is the program beside the camera that makes a small stream for a model to restore.
"""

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

FORMAT_VERSION = 5  # the newest format; `earlier.py` lists them all
METADATA_KEY = "dyntex"  # the entry of the safetensors metadata that holds the header

_MAX_INFO_BYTES = 2**16  # The output of `dyntex info --json` is far shorter, so no more of a file is read as JSON.
_MAX_FAULT_CHARACTERS = 200  # A message that quotes a damaged header is cut to this length.


class _NewerFormat(Exception):
    """The file is of a format from a later release."""


@dataclass(frozen=True)
class Geometry:
    """What a sender needs to know of a model in order to make a stream for it."""

    size: tuple[int, int]  # (width, height)
    fps: Fraction
    view: tuple[int, int]  # the camera's whole picture, before the centre crop
    textured: bool  # whether much of it is a dynamic texture; a model that does not say is taken to be so
    value_range: ValueRange | None = None  # the stored values of black and white, if the clip had more than 8 bits

    @classmethod
    def of(cls, info: dict[str, Any]) -> "Geometry":
        """Check the entries of what `dyntex info --json` prints, and keep those that a sender needs."""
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
    """Yield the path of an existing file, and turn any error in reading it into a `DyntexError` of one line."""
    file = check_input(path)
    try:
        yield file
    except _NewerFormat as newer:
        raise DyntexError(
            f"{path} is from a newer version of dyntex (format {newer}; this one reads up to {FORMAT_VERSION}); upgrade"
        ) from None
    except (SafetensorError, OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        fault = f"its header lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise DyntexError(f"{path} is damaged or not a dyntex model: {fault[:_MAX_FAULT_CHARACTERS]}") from error


def read_header(archive: Any) -> dict[str, Any]:
    """Return the header of an open safetensors file. Call it within `reporting_damage`."""
    text = (archive.metadata() or {}).get(METADATA_KEY)
    if text is None:
        raise DyntexError("it has no dyntex header")
    header = json.loads(text)
    if whole_number("format_version", header["format_version"]) > FORMAT_VERSION:
        raise _NewerFormat(header["format_version"])
    return header


def size_of(header: dict[str, Any]) -> tuple[int, int]:
    """Return the checked (width, height) of a header."""
    width, height = (whole_number(name, header[name]) for name in ("width", "height"))
    limits.check_size(width, height)
    return width, height


def fps_of(header: dict[str, Any]) -> Fraction:
    """Return the checked frame rate of a header, whose two terms must fit in an encoder's 32 bits."""
    numerator, denominator = (whole_number("fps", part, 1, 2**31 - 1) for part in header["fps"])
    return Fraction(numerator, denominator)


def read_geometry(path: PathLike) -> Geometry:
    """Read a model file's header alone, or a file that holds what `dyntex info --json` prints."""
    with reporting_damage(path) as file:
        with open(file, "rb") as opened:
            start = opened.read(_MAX_INFO_BYTES)
        if b"\0" not in start[:8]:  # A model starts with its header's length in eight bytes, and JSON has no zeros.
            return Geometry.of(json.loads(start))
        with safe_open(file, "numpy") as archive:
            header = read_header(archive)
        return Geometry.of(header | header["report"] | {"fps": fps_of(header)})
