"""How residuals are stored. A texel is one cell's: 16 luma pixels, then R - Y and B - Y, over the envelope."""

import torch
from torch import Tensor
from torch.nn import functional

from ...texture.camera import CELL, LUMA

STEPS_PER_DEVIATION = 14.0  # of the 8-bit values
_PIXELS = CELL**2
# RGB from (R - Y, B - Y), with no luma.
_TO_RGB = ((1.0, 0.0), (-LUMA[0] / LUMA[1], -LUMA[2] / LUMA[1]), (0.0, 1.0))


def pack(luma: Tensor, chroma: Tensor) -> Tensor:
    """(frames, 1, 4 rows, 4 columns) and (frames, 2, rows, columns) to int8 (frames, rows, columns, 18)."""
    planes = torch.cat([functional.pixel_unshuffle(luma, CELL), chroma], 1)
    return planes.mul_(STEPS_PER_DEVIATION).round_().clamp_(-127, 127).to(torch.int8).permute(0, 2, 3, 1).contiguous()


def luma_of(texels: Tensor) -> Tensor:
    """(rows, columns, 18) to (4 rows, 4 columns)."""
    pixels = texels[..., :_PIXELS].unflatten(2, (CELL, CELL))
    return pixels.permute(0, 2, 1, 3).reshape(CELL * len(texels), -1)


def cell_means(texels: Tensor) -> Tensor:
    """(rows, columns, 18) to (4, rows, columns): the mean luma, then the colour as RGB."""
    matrix = torch.block_diag(torch.full((1, _PIXELS), 1 / _PIXELS), torch.tensor(_TO_RGB)).to(texels.device)
    return (texels @ matrix.T).permute(2, 0, 1).contiguous()


def per_texel(weights: Tensor) -> Tensor:
    """Weights for pixels (4 rows, 4 columns), as weights for texels (rows, columns, 18)."""
    pixels = functional.pixel_unshuffle(weights[None], CELL).permute(1, 2, 0)
    return torch.cat([pixels, pixels.mean(2, keepdim=True).expand(-1, -1, 2)], 2)


def refitted(planes: Tensor, shape: tuple[int, int]) -> Tensor:
    """Between the frame's pixels and the few more of whole blocks. Lines are repeated or dropped, never blurred."""
    for dim, side in zip((-2, -1), shape, strict=True):
        if planes.shape[dim] != side:
            nearest = (torch.arange(side, device=planes.device) + 0.5) * (planes.shape[dim] / side)
            planes = planes.index_select(dim, nearest.long())
    return planes
