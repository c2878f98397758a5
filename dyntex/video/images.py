"""A folder of images as a clip."""

import re
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from .._support.errors import DyntexError

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pnm", ".tga", ".jp2"}


def _natural(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def list_images(folder: Path) -> list[Path]:
    """The images in natural order (2 before 10). Hidden files and other kinds of file are passed over."""
    files = [p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "." and p.is_file()]
    if not files:
        raise DyntexError(f"{folder} holds no images ({', '.join(sorted(_SUFFIXES))})")
    return sorted(files, key=_natural)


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
