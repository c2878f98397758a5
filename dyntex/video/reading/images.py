"""Reading, writing and fitting single pictures."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
from imageio.core import Request
from imageio.plugins.pillow import PillowPlugin
from PIL import Image

from ..._support.errors import DyntexError

# How a picture with each EXIF orientation is made upright: quarter turns anticlockwise, then a mirror.
_UPRIGHT = {2: (0, True), 3: (2, False), 4: (2, True), 5: (3, True), 6: (3, False), 7: (1, True), 8: (1, False)}


def read_image(path: Path) -> np.ndarray:
    """(height, width, 3) uint8 RGB, upright, without alpha."""
    try:
        # imageio gets an open file: it would take some names for a URL or a member of an archive.
        with open(path, "rb") as file:
            image = PillowPlugin(Request(file, "r"))
            about = image.metadata(index=0, exclude_applied=False)
            deep = about["mode"][0] in "IF"  # Pillow would clip these to 8 bits, not scale
            pixels = image.read(index=0) if deep else image.read(index=0, mode="RGBA")
    except Exception as error:  # image decoders raise many kinds
        raise DyntexError(f"{path} is not a readable image") from error
    if deep:
        grey = pixels * 255 if pixels.dtype.kind == "f" else pixels / 257
        pixels = np.rint(np.nan_to_num(grey)).clip(0, 255).astype(np.uint8)[..., None].repeat(3, -1)
    turns, mirrored = _UPRIGHT.get(about.get("Orientation", 1), (0, False))
    return np.rot90(pixels, turns)[:, :: -1 if mirrored else 1, :3].copy()


def write_image(path: Path, pixels: np.ndarray) -> None:
    """uint8 RGB, in the format that the suffix names."""
    with open(path, "wb") as file:
        iio.imwrite(file, pixels, plugin="pillow", extension=path.suffix)


def crop_and_scale(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    rows, columns, _ = image.shape
    width, height = size
    kept_rows = max(1, min(rows, round(columns * height / width)))
    kept_columns = max(1, min(columns, round(rows * width / height)))
    top = (rows - kept_rows) // 2
    left = (columns - kept_columns) // 2
    image = image[top : top + kept_rows, left : left + kept_columns]
    if image.shape[:2] == (height, width):
        return image
    return np.array(Image.fromarray(image).resize(size, Image.Resampling.BICUBIC))
