"""Overlap-add of exemplar patches into one image, in a way that keeps their variance.

A *block* is 16x16 pixels. A *tile* is 32x32 pixels, centred on a corner of the blocks, so each block lies under four
tiles. Ordinary blending weights sum to 1, and would make independent patches fainter wherever they overlap. Here the
*squares* of the weights sum to 1, both across space and in a crossfade over time.
"""

import math

import torch
from torch import Tensor

from ..._support.names import BLOCK
from ...texture.tiles import from_blocks
from .matching import PatchChoice

# A CPU blends this many blocks at a time. More do not fit in its cache, and fewer take more calls.
_BLOCKS_AT_ONCE = 256
# Every so many pixels of a block are used to measure how alike its four tiles are. With fewer pixels the gain is noisy,
# and more cost time.
_SAMPLING_STRIDE = 5
# The correction of a block's variance stays in this range. Four equal tiles need 1/4. Above 2 it would amplify what is
# left where tiles cancel by chance.
_VARIANCE_GAIN_RANGE = (0.25, 2)


def _at_corners(tiles: Tensor) -> Tensor:
    """Rearrange values (..., tile rows, tile columns) as (..., blocks, 4), by the corners of each block."""
    corners = [tiles[..., :-1, :-1], tiles[..., :-1, 1:], tiles[..., 1:, :-1], tiles[..., 1:, 1:]]
    return torch.stack(corners, -1).flatten(-3, -2)


class PatchBlender:
    """Blends the patches of a dictionary, which is int8 (runs, frames in a run, rows, columns, 16, 16)."""

    def __init__(self, patches: Tensor) -> None:
        _, _, rows, columns, _, _ = patches.shape
        self._block_shape = rows, columns
        self._patches = patches.view(-1, BLOCK**2)
        self._block_indices = torch.arange(rows * columns, device=patches.device)[:, None]
        angle = math.pi / 2 * (torch.arange(BLOCK, dtype=torch.float32) + 0.5) / BLOCK
        sides = angle.cos(), angle.sin()
        windows = torch.stack([down[:, None] * across for down in sides for across in sides])
        self._windows = windows.flatten(1).to(patches.device)  # (4 corners, 256 pixels)
        self._window_products = (self._windows[:, None] * self._windows).flatten(0, 1)  # (16 pairs, 256 pixels)

    def blend(self, choice: PatchChoice) -> Tensor:
        """Return the image (16 rows, 16 columns) of the chosen patches, in the dictionary's own units."""
        new, old = _at_corners(choice.frames) * len(self._block_indices) + self._block_indices
        angle = _at_corners(choice.angle)[..., None]
        count = _BLOCKS_AT_ONCE if angle.device.type == "cpu" else len(angle)
        chunks = zip(*(values.split(count) for values in (new, old, angle.sin(), angle.cos())), strict=True)
        blocks = torch.cat([self._blend_blocks(*chunk) for chunk in chunks])
        return from_blocks(blocks.view(*self._block_shape, BLOCK, BLOCK))

    def _look_up(self, indices: Tensor) -> Tensor:
        """Return the patches (blocks, 4, 256) that have these indices (blocks, 4)."""
        return self._patches.index_select(0, indices.flatten()).view(*indices.shape, -1).float()

    def _blend_blocks(self, new: Tensor, old: Tensor, sine: Tensor, cosine: Tensor) -> Tensor:
        """Return gain * sum(w_i p_i), (blocks, 256), over the crossfaded patches p_i of each block's four tiles.

        Tiles that show the same frame are not independent, and add up in amplitude. With G_ij = p_i' p_j, the sum has
        the energy sum(w_i w_j G_ij) where independent patches would have sum(w_i^2 G_ii). The gain evens that out.
        """
        patches = self._look_up(new).mul_(sine).addcmul_(self._look_up(old), cosine)
        sampled = patches[..., ::_SAMPLING_STRIDE].contiguous()
        gram = sampled @ sampled.mT
        wanted_energy = gram.diagonal(dim1=1, dim2=2) @ self._windows.square()
        actual_energy = gram.flatten(1) @ self._window_products
        gain = wanted_energy.add_(1).div_(actual_energy.add_(1)).clamp_(*_VARIANCE_GAIN_RANGE).sqrt_()

        first, *others = zip(patches.unbind(1), self._windows, strict=True)
        total = torch.mul(*first)
        for patch, window in others:
            total.addcmul_(patch, window)
        return total.mul_(gain)
