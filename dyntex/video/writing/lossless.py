"""Writing frames without a codec, so that they read back exactly: as one .npy file, or as a folder of PNG images."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import imageio.v3 as iio
import numpy as np

from ..geometry import Size
from .encode import Write

# This zlib level is the fastest. A higher one gives somewhat smaller files, and slows every job that writes them.
_PNG_COMPRESSION = 1
_FRAME_NAME = re.compile(r"[0-9]{6,}\.png")


@contextmanager
def npy_writer(path: Path, size: Size) -> Iterator[Write]:
    """Give a function that appends uint8 RGB (frames, height, width, 3) to a new .npy file.

    The header is rewritten after each batch, so the file is valid wherever it stops. NumPy pads a header so that its
    length does not depend on the number of frames.
    """
    width, height = size
    written = 0
    with open(path, "wb") as file:

        def write_header() -> None:
            file.seek(0)
            header = {"descr": "|u1", "fortran_order": False, "shape": (written, height, width, 3)}
            np.lib.format.write_array_header_1_0(file, header)
            file.seek(0, os.SEEK_END)

        def write(frames: np.ndarray) -> None:
            nonlocal written
            file.write(np.ascontiguousarray(frames).data)
            written += len(frames)
            write_header()

        write_header()
        yield write


@contextmanager
def png_writer(folder: Path) -> Iterator[Write]:
    """Give a function that adds uint8 RGB (frames, height, width, 3) to a folder, as 000000.png and so on."""
    folder.mkdir(exist_ok=True)
    numbers = count()

    def write(frames: np.ndarray) -> None:
        for frame in frames:
            # imageio gets an open file, because it would take some names for a URL or for a member of an archive.
            with open(folder / f"{next(numbers):06}.png", "wb") as file:
                iio.imwrite(file, frame, plugin="pillow", extension=".png", compress_level=_PNG_COMPRESSION)

    yield write


def frame_files(folder: Path) -> list[Path]:
    """List the files of a folder whose names are those that `png_writer` gives."""
    return [path for path in folder.iterdir() if _FRAME_NAME.fullmatch(path.name)] if folder.is_dir() else []
