"""A restored frame before it has pixels, and painting it."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from .._support.names import BLOCK
from ..texture import resampling
from ..texture.camera import luma
from ..texture.texture import Texture
from ..texture.tiles import TileTable
from .background.background import Backdrop
from .detail.bank import from_blocks, to_blocks

_NEGLIGIBLE = 0.004  # of the energy that the factors leave unexplained in training, which is less than in use


@dataclass(frozen=True)
class Picture:
    """What moves: loadings x + enlarged cells. A difference of two is a change of picture."""

    x: Tensor  # (factors,)
    cells: Tensor  # (3, cell rows, cell columns)

    def __add__(self, other: "Picture") -> "Picture":
        return Picture(self.x + other.x, self.cells + other.cells)

    def __sub__(self, other: "Picture") -> "Picture":
        return Picture(self.x - other.x, self.cells - other.cells)

    def __mul__(self, factor: float | Tensor) -> "Picture":
        return Picture(self.x * factor, self.cells * factor)


def latent_cells(texture: Texture, x: Tensor) -> Tensor:
    """Loadings x at the resolution of cells: (..., factors) gives (..., 3, cell rows, cell columns)."""
    loadings = texture.loadings.cells
    if x.ndim > 1:
        return (x @ loadings.flatten(1)).unflatten(-1, loadings.shape[1:])
    return texture.cell_table(x).view(loadings.shape[1:])


def moving_cells(texture: Texture, picture: Picture) -> Tensor:
    """A picture at the resolution of cells."""
    return latent_cells(texture, picture.x) + picture.cells


def of_latents(texture: Texture, x: Tensor) -> Picture:
    return Picture(x.float().to(texture.device), torch.zeros_like(texture.mean_cells))


def softened(texture: Texture, x: Tensor, fine_gain: float | Tensor) -> Picture:
    """The picture of x, with only `fine_gain` of its detail below a cell."""
    return Picture(fine_gain * x, (1 - fine_gain) * latent_cells(texture, x))


def _worthwhile_tiles(texture: Texture, fine_gain: float) -> TileTable:
    """The loadings below a cell, block by block, without the weakest: reading them is much of a frame's time."""
    rows, columns = texture.block_shape
    padding = 0, BLOCK * columns - texture.shape[1], 0, BLOCK * rows - texture.shape[0]
    tiles = [to_blocks(functional.pad(run, padding).half()).flatten(1, 2).flatten(2) for run in texture.loadings.fine()]
    energies = torch.cat([torch.linalg.vector_norm(run, dim=2, dtype=torch.float32) for run in tiles]).square().cpu()
    ordered = energies.flatten().sort().values
    allowed = _NEGLIGIBLE * float(luma(texture.noise_variance).sum()) / max(fine_gain, 1e-3) ** 2
    dropped = min(int(torch.searchsorted(ordered.cumsum(0), allowed)), len(ordered) - 1)
    return TileTable(torch.cat(tiles), energies >= ordered[dropped])


class Painter:
    """Turns a background and what moves before it into float32 planes (3, height, width), from 0 to 255."""

    def __init__(self, texture: Texture, fine_gain: float, tint: Tensor) -> None:
        """`fine_gain` is the most that latents will be scaled by."""
        self._texture = texture
        self._tint = tint
        self._sharpen = resampling.sharpening(texture.cell_shape, texture.shape, texture.device)
        self._enlarge = resampling.bicubic(texture.cell_shape, texture.shape, texture.device)
        self._fine = _worthwhile_tiles(texture, fine_gain)

    def __call__(self, backdrop: Backdrop, cells: Tensor, x: Tensor) -> Tensor:
        """`cells` are the area means of all that moves, and the latents `x` give its finer detail."""
        height, width = self._texture.shape
        fine = from_blocks(self._fine(x).view(*self._texture.block_shape, BLOCK, BLOCK))[:height, :width]
        weights = self._enlarge(torch.stack([backdrop.model_fit, *(layer.weight for layer in backdrop.layers)]))
        planes = self._enlarge(self._sharpen(backdrop.cells + cells))
        planes.addcmul_(self._tint, weights[0].mul_(fine))
        for layer, weight in zip(backdrop.layers, weights[1:], strict=True):
            planes.addcmul_(layer.fine, weight)
        return planes.clamp_(0, 255)
