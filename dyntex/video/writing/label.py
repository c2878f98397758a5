"""A small caption in a frame's top left corner, white on black."""

from functools import lru_cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..colour import BLACK, NEUTRAL, WHITE, even
from ..geometry import Size

_LINES = 24  # the frame is as high as so many lines of text
_SMALLEST_POINTS = 10


@lru_cache(maxsize=1)
def _caption(text: str, frame: Size) -> np.ndarray:
    """From 0 to 1, with even sides that fit the frame. In a narrow frame each word gets a line."""
    width, height = frame
    points = max(_SMALLEST_POINTS, height // _LINES)
    font = ImageFont.load_default(points)
    margin = points // 4
    if font.getlength(text) + 2 * margin > width:
        text = text.replace(" ", "\n", 1)
    image = Image.new("L", (width, min(height, 3 * points)))
    draw = ImageDraw.Draw(image)
    draw.text((margin, 0), text, 255, font)
    _, _, right, bottom = draw.textbbox((margin, 0), text, font)
    columns, rows = even((int(right) + margin, int(bottom) + margin))
    return np.asarray(image)[:rows, :columns] / 255


def on_rgb(frame: np.ndarray, text: str) -> np.ndarray:
    """A copy of uint8 (height, width, 3)."""
    caption = _caption(text, (frame.shape[1], frame.shape[0]))
    marked = frame.copy()
    marked[: len(caption), : caption.shape[1]] = np.rint(255 * caption[..., None])
    return marked


def on_planes(frame: np.ndarray, size: Size, text: str) -> np.ndarray:
    """A copy of flat 4:2:0 planes."""
    width, height = even(size)
    caption = _caption(text, size)
    rows, columns = caption.shape
    marked = frame.copy()
    marked[: width * height].reshape(height, width)[:rows, :columns] = np.rint(BLACK + (WHITE - BLACK) * caption)
    marked[width * height :].reshape(2, height // 2, width // 2)[:, : rows // 2, : columns // 2] = NEUTRAL
    return marked
