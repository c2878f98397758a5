"""Text as pixels, for the labels of a video. Pillow draws it, so no label is ever parsed as markup."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

BACKGROUND = (17, 17, 17)
_INK = (235, 235, 235)
_SMALLEST_POINTS = 6  # Smaller text could not be read, so a longer label is cut off.
_MARGIN = 3  # This many pixels stay free at each end of a line.


@cache
def _font(points: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Load matplotlib's DejaVu Sans, which has the accents and Greek letters that Pillow's own font lacks."""
    package = find_spec("matplotlib")  # This finds the package without the second that importing it takes.
    file = Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf" if package and package.origin else None
    return ImageFont.truetype(str(file), points) if file and file.exists() else ImageFont.load_default(points)


def text_image(size: tuple[int, int], text: str, points: int = 15) -> np.ndarray:
    """Draw one centred line on a dark ground of (width, height), as uint8 RGB. The text shrinks until it fits."""
    width, height = size
    image = Image.new("RGB", size, BACKGROUND)
    while _font(points).getlength(text) > width - 2 * _MARGIN and points > _SMALLEST_POINTS:
        points -= 1
    ImageDraw.Draw(image).text((width / 2, height / 2), text, _INK, _font(points), anchor="mm")
    return np.array(image)
