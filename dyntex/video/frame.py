"""A decoded frame."""

from typing import NamedTuple

import numpy as np


class Frame(NamedTuple):
    pixels: np.ndarray  # (height, width, 3): uint8, or float32 grey levels
    second: float | None  # as it was stamped
