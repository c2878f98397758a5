"""A decoded frame, and what a stream says of its gaps."""

from typing import NamedTuple

import numpy as np

GAPS_TAG = "DYNTEX_MISSING"  # the ranges of frames that `degrade` left out


class Frame(NamedTuple):
    pixels: np.ndarray  # (height, width, 3): uint8, or float32 grey levels
    second: float | None  # as it was stamped
