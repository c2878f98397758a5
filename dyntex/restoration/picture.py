"""A restored frame before it has pixels, and painting it."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..texture import resampling
from ..texture.camera import LUMA, luma
from ..texture.texture import Texture
from .background.background import Backdrop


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


def _weighted_sums(table: Tensor, bags: Tensor, x: Tensor) -> Tensor:
    """sum_f x_f table[bags[i, f]] for each i. On a CPU this is three times as fast as torch's matrix-vector product."""
    weights = x.to(table.dtype).expand_as(bags).contiguous()
    return functional.embedding_bag(bags.contiguous(), table, per_sample_weights=weights, mode="sum")


def latent_cells(texture: Texture, x: Tensor) -> Tensor:
    """Loadings x at the resolution of cells: (..., factors) gives (..., 3, cell rows, cell columns)."""
    loadings = texture.cell_loadings
    if x.ndim > 1:
        return (x @ loadings.flatten(1)).unflatten(-1, loadings.shape[1:])
    factors, _, rows, _ = loadings.shape
    bags = torch.arange(factors * rows, device=x.device).view(factors, rows).T
    return _weighted_sums(loadings.view(factors * rows, -1), bags, x).view(loadings.shape[1:])


def moving_cells(texture: Texture, picture: Picture) -> Tensor:
    """A picture at the resolution of cells."""
    return latent_cells(texture, picture.x) + picture.cells


def of_latents(texture: Texture, x: Tensor) -> Picture:
    return Picture(x.float(), torch.zeros_like(texture.mean_cells))


def softened(texture: Texture, x: Tensor, fine_gain: float | Tensor) -> Picture:
    """The picture of x, with only `fine_gain` of its detail below a cell."""
    return Picture(fine_gain * x, (1 - fine_gain) * latent_cells(texture, x))


class Painter:
    """Turns a background and what moves before it into float32 planes (3, height, width), from 0 to 255.

    Reading the loadings is much of the cost. So below a cell they are luma alone, in half precision.
    """

    def __init__(self, texture: Texture) -> None:
        height, width = texture.shape
        device = texture.device
        self._sharpen = resampling.sharpening(texture.cell_shape, texture.shape, device)
        self._enlarge = resampling.bicubic(texture.cell_shape, texture.shape, device)
        weights = torch.tensor(LUMA).to(device)
        rows = texture.loadings.new_empty(height, texture.factors, width)
        for line, loadings in enumerate(texture.loadings):
            rows[line] = (weights @ loadings.float()).T
        for factor, cells in enumerate(texture.cell_loadings):
            rows[:, factor] -= self._enlarge(self._sharpen(luma(cells, 0))).half()
        self._rows = rows.view(-1, width)
        self._bags = torch.arange(len(self._rows), device=device).view(height, texture.factors)

    def __call__(self, backdrop: Backdrop, cells: Tensor, x: Tensor) -> Tensor:
        """`cells` are the area means of all that moves, and the latents `x` give its finer detail."""
        weights = self._enlarge(torch.stack([backdrop.model_fit, *(layer.weight for layer in backdrop.layers)]))
        planes = self._enlarge(self._sharpen(backdrop.cells + cells))
        planes.add_(weights[0].mul_(_weighted_sums(self._rows, self._bags, x)))
        for layer, weight in zip(backdrop.layers, weights[1:], strict=True):
            planes.addcmul_(layer.fine, weight)
        return planes.clamp_(0, 255)
