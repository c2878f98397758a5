"""The largest and the smallest models that are accepted. This module must not import torch, since a sender uses it.

A *block* is 16x16 pixels. A *sender* is the program beside the camera that makes the small stream.
"""

from .._support.errors import DyntexError
from .._support.names import BLOCK

# The upper limits refuse a mistyped option or a damaged header before it can exhaust the memory.
MAX_SIDE = 4096  # pixels
MAX_FACTORS = 1024
MAX_FRAMES = 100_000
MIN_FRAMES = 6  # With fewer, cross-validation has too few consecutive frames in each fold to fit dynamics.


def check_size(width: int, height: int) -> None:
    """Refuse a frame that is too large, or too small to give one observed value."""
    if max(width, height) > MAX_SIDE:
        raise DyntexError(f"size {width}x{height} is past the limit of {MAX_SIDE} pixels a side")
    if min(width, height) < BLOCK:
        raise DyntexError(f"size {width}x{height} is smaller than one {BLOCK} pixel block")


def check_whole_blocks(width: int, height: int) -> None:
    """Refuse a size that is not a whole number of 16x16 blocks, and suggest one that is."""
    if width % BLOCK or height % BLOCK:
        near = "x".join(str(max(BLOCK, side // BLOCK * BLOCK)) for side in (width, height))
        raise DyntexError(
            f"size {width}x{height} is not divisible by {BLOCK}, the downsampling; try --size {near}, "
            "or --size full for the clip's own frame"
        )
