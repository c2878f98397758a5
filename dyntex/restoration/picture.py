"""A restored frame before it has pixels, and painting it."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..texture import resampling
from ..texture.texture import Texture


@dataclass(frozen=True)
class Picture:
    """mean + loadings x + enlarged cells. A difference of two is a change of picture."""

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
    """A picture less the mean frame, at the resolution of cells."""
    return latent_cells(texture, picture.x) + picture.cells


def of_latents(texture: Texture, x: Tensor) -> Picture:
    return Picture(x.float(), torch.zeros_like(texture.mean_cells))


def softened(texture: Texture, x: Tensor, fine_gain: float | Tensor) -> Picture:
    """The picture of x, with only `fine_gain` of its detail below a cell."""
    return Picture(fine_gain * x, (1 - fine_gain) * latent_cells(texture, x))


class Painter:
    """Turns pictures into float32 planes (3, height, width), from 0 to 255.

    Reading the loadings is most of the cost, so they stay in half precision.
    """

    def __init__(self, texture: Texture) -> None:
        height, width = texture.shape
        self._mean = texture.mean.permute(2, 0, 1).contiguous()
        rows = texture.loadings.new_empty(3, height, texture.factors, width)
        for line, loadings in enumerate(texture.loadings):
            for channel in range(3):
                rows[channel, line] = loadings[:, channel].contiguous().T
        self._rows = rows.view(-1, width)
        self._bags = torch.arange(len(self._rows), device=texture.device).view(3 * height, texture.factors)
        self._enlarge = resampling.bicubic(texture.cell_shape, texture.shape, texture.device)

    def __call__(self, picture: Picture) -> Tensor:
        latent = _weighted_sums(self._rows, self._bags, picture.x)
        planes = self._enlarge(picture.cells).add_(self._mean)
        return planes.add_(latent.view_as(planes)).clamp_(0, 255)
