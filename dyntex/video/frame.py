"""The record in which every reader of video gives a frame."""

from typing import NamedTuple

import numpy as np


class Frame(NamedTuple):
    """A decoded frame with its timestamp."""

    # The shape is (height, width, 3) for RGB, or (height, width) for raw grey. The values are grey levels from 0 to
    # 255, as uint8, or as float32 if the source has more than 8 bits.
    pixels: np.ndarray
    second: float | None  # The source stamped the frame with this time. It is None if the format stores no times.
