"""Reading and fitting single pictures."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ..._support.errors import DyntexError


def read_image(path: Path) -> np.ndarray:
    """(height, width, 3) uint8 RGB, upright, without alpha."""
    try:
        with Image.open(path) as image:
            deep = image.mode[0] in "IF"  # Pillow would clip these to 8 bits, not scale
            upright = ImageOps.exif_transpose(image)
            pixels = np.array(upright if deep else upright.convert("RGBA").convert("RGB"))
    except Exception as error:  # image decoders raise many kinds
        raise DyntexError(f"{path} is not a readable image") from error
    if deep:
        grey = pixels * 255 if pixels.dtype.kind == "f" else pixels / 257
        pixels = np.rint(np.nan_to_num(grey)).clip(0, 255).astype(np.uint8)[..., None].repeat(3, -1)
    return pixels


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
