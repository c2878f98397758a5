"""Blending the texels that the tiles follow into one plane."""

import math

import torch
from torch import Tensor

from ..._support.names import BLOCK
from ...texture.tiles import from_blocks
from ..parameters import DetailParameters
from .tracks import Follower

_IN_CACHE = 256  # blocks that a CPU blends at a time
_SAMPLED = 5  # every so many pixels of a block tell how alike its tiles are


def _corners(tiles: Tensor) -> Tensor:
    """Values (..., tile rows, tile columns) as (..., blocks, corners)."""
    corners = [tiles[..., :-1, :-1], tiles[..., :-1, 1:], tiles[..., 1:, :-1], tiles[..., 1:, 1:]]
    return torch.stack(corners, -1).flatten(-3, -2)


class Blender:
    """Each block lies under the four tiles at its corners."""

    def __init__(self, bank: DetailParameters) -> None:
        _, _, rows, columns, _, _ = bank.patches.shape
        device = bank.patches.device
        self._grid = rows, columns
        self._texels = bank.patches.view(-1, BLOCK**2)
        self._blocks = torch.arange(rows * columns, device=device)[:, None]
        angle = math.pi / 2 * (torch.arange(BLOCK) + 0.5) / BLOCK
        sides = angle.cos(), angle.sin()  # their squares sum to 1, so independent residuals keep their variance
        self._windows = torch.stack([down[:, None] * right for down in sides for right in sides]).flatten(1).to(device)
        self._window_pairs = (self._windows[:, None] * self._windows).flatten(0, 1)

    def __call__(self, follower: Follower) -> Tensor:
        frames = _corners(torch.stack([follower.frames(follower.current), follower.frames(follower.previous)]))
        current, previous = frames * len(self._blocks) + self._blocks
        angle = _corners(follower.angle)[..., None]
        count = _IN_CACHE if angle.device.type == "cpu" else len(angle)
        runs = zip(*(values.split(count) for values in (current, previous, angle.sin(), angle.cos())), strict=True)
        return from_blocks(torch.cat([self._blended(*run) for run in runs]).view(*self._grid, BLOCK, BLOCK))

    def _texels_of(self, rows: Tensor) -> Tensor:
        """(blocks, corners) gives (blocks, corners, pixels)."""
        return self._texels.index_select(0, rows.flatten()).view(*rows.shape, -1).float()

    def _blended(self, current: Tensor, previous: Tensor, sine: Tensor, cosine: Tensor) -> Tensor:
        parts = self._texels_of(current).mul_(sine).addcmul_(self._texels_of(previous), cosine)

        # Tiles that follow the same track add up in amplitude. The gain gives the sum the energy of its parts.
        some = parts[..., ::_SAMPLED].contiguous()
        products = some @ some.mT
        wanted = products.diagonal(dim1=1, dim2=2) @ self._windows.square()
        got = products.flatten(1) @ self._window_pairs
        gain = wanted.add_(1).div_(got.add_(1)).clamp_(0.25, 2).sqrt_()

        first, *others = zip(parts.unbind(1), self._windows, strict=True)
        total = torch.mul(*first)
        for part, window in others:
            total.addcmul_(part, window)
        return total.mul_(gain)
