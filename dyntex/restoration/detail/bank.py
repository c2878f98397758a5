"""How residuals are stored. A texel is one block's luma over the envelope, in 8 bits."""

import torch
from torch import Tensor

from ..._support.packing import bits_per_value
from ...texture.tiles import to_blocks

STEPS_PER_DEVIATION = 14.0  # of the finest rounding
_COARSER = 0.9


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
