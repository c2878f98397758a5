"""Drawing a small caption, white on black, in a frame's top left corner.

Planes are one frame in Y'CbCr 4:2:0 as a flat uint8 vector: Y, and then Cb and Cr at half the width and height.
"""

from functools import lru_cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..colour import BLACK, NEUTRAL, WHITE, even
from ..geometry import Size

# The font's size is the frame's height over this number. A smaller number hides more of the picture.
_LINES_PER_FRAME = 24
_SMALLEST_FONT_PIXELS = 10  # Smaller text cannot be read after encoding.
_MOST_LINES = 3  # The caption is at most this many times as high as the font's size, which holds two spaced lines.


@lru_cache(maxsize=1)
def _caption(text: str, frame_size: Size) -> np.ndarray:
    """Draw the text as an image (rows, columns) from 0 for black to 1 for white, with even sides that fit the frame.

    Text that is wider than the frame is broken after its first word.
    """
    width, height = frame_size
    font_pixels = max(_SMALLEST_FONT_PIXELS, height // _LINES_PER_FRAME)
    font = ImageFont.load_default(font_pixels)
    margin = font_pixels // 4
    if font.getlength(text) + 2 * margin > width:
        text = text.replace(" ", "\n", 1)
    image = Image.new("L", (width, min(height, _MOST_LINES * font_pixels)))
    draw = ImageDraw.Draw(image)
    draw.text((margin, 0), text, 255, font)
    _, _, right, bottom = draw.textbbox((margin, 0), text, font)
    columns, rows = even((int(right) + margin, int(bottom) + margin))
    return np.asarray(image)[:rows, :columns] / 255


def on_rgb(frame: np.ndarray, text: str) -> np.ndarray:
    """Return a copy of a uint8 RGB frame (height, width, 3) with the caption on it."""
    caption = _caption(text, (frame.shape[1], frame.shape[0]))
    marked = frame.copy()
    marked[: len(caption), : caption.shape[1]] = np.rint(255 * caption[..., None])
    return marked


def on_planes(frame: np.ndarray, size: Size, text: str) -> np.ndarray:
    """Return a copy of a frame with the caption on it. The frame is flat uint8 4:2:0 planes in limited range."""
    width, height = even(size)
    caption = _caption(text, size)
    rows, columns = caption.shape
    marked = frame.copy()
    luma = marked[: width * height].reshape(height, width)
    chroma = marked[width * height :].reshape(2, height // 2, width // 2)
    luma[:rows, :columns] = np.rint(BLACK + (WHITE - BLACK) * caption)
    chroma[:, : rows // 2, : columns // 2] = NEUTRAL
    return marked
