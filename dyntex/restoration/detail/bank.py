"""How residuals are stored. A texel is one block's luma over the envelope, in 8 bits."""

import torch
from torch import Tensor

from ..._support.names import BLOCK
from ..._support.packing import bits_per_value

STEPS_PER_DEVIATION = 14.0  # of the finest rounding
_COARSER = 0.9


def to_blocks(planes: Tensor) -> Tensor:
    """(frames, 16 rows, 16 columns) to (frames, rows, columns, 16, 16)."""
    return planes.unflatten(2, (-1, BLOCK)).unflatten(1, (-1, BLOCK)).transpose(2, 3).contiguous()


def from_blocks(texels: Tensor) -> Tensor:
    """(rows, columns, 16, 16) to a plane."""
    return texels.transpose(1, 2).reshape(BLOCK * len(texels), -1)


def rounded(planes: Tensor, steps: float) -> Tensor:
    """Texels of residuals (frames, height, width) of unit variance."""
    return to_blocks((planes.float() * steps).round_().clamp_(-127, 127).to(torch.int8))


def steps_within(planes: Tensor, bits: float) -> float:
    """The finest rounding that leaves such residuals at most so many bits a pixel in the file."""
    steps = STEPS_PER_DEVIATION
    while bits_per_value(rounded(planes, steps).numpy()) > bits:
        steps *= _COARSER
    return steps


def refitted(planes: Tensor, shape: tuple[int, int]) -> Tensor:
    """Between the frame's pixels and the few more of whole blocks. Lines are repeated or dropped, never blurred."""
    for dim, side in zip((-2, -1), shape, strict=True):
        if planes.shape[dim] != side:
            nearest = (torch.arange(side, device=planes.device) + 0.5) * (planes.shape[dim] / side)
            planes = planes.index_select(dim, nearest.long())
    return planes
