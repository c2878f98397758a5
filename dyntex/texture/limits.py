"""The largest jobs that are accepted."""

from .._support.errors import DyntexError
from .._support.names import BLOCK

MAX_SIDE = 4096
MAX_FACTORS = 1024
MIN_FRAMES = 6
MAX_FRAMES = 100_000


def check_size(width: int, height: int) -> None:
    if max(width, height) > MAX_SIDE:
        raise DyntexError(f"size {width}x{height} is past the limit of {MAX_SIDE} pixels a side")
    if min(width, height) < BLOCK:
        raise DyntexError(f"size {width}x{height} is smaller than one {BLOCK} pixel block")


def check_whole_blocks(width: int, height: int) -> None:
    if width % BLOCK or height % BLOCK:
        near = "x".join(str(max(BLOCK, side // BLOCK * BLOCK)) for side in (width, height))
        raise DyntexError(
            f"size {width}x{height} is not divisible by {BLOCK}, the downsampling; try --size {near}, "
            "or --size full for the clip's own frame"
        )
