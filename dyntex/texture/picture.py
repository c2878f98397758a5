"""A restored frame before it is rendered: mean + loadings x + enlarged cells."""

import torch
from torch import Tensor

from ..video.colour import to_bytes
from .camera import CELL, enlarge_rows
from .model import TextureModel


class Pictures:
    """A picture is one vector: the latents x (factors,), then the flattened cells (3, height / 4, width / 4)."""

    def __init__(self, model: TextureModel) -> None:
        self.model = model
        self._basis = model._cell_loadings.flatten(1)

    def latent_cells(self, x: Tensor) -> Tensor:
        return x @ self._basis

    def compose(self, x: Tensor, cells: Tensor, latent_cells: Tensor, fine_gain: float | Tensor) -> Tensor:
        """The picture that has these cells, and below a cell `fine_gain` of the detail of x."""
        return torch.cat([fine_gain * x, cells - fine_gain * latent_cells])

    def softened(self, x: Tensor, fine_gain: float | Tensor) -> Tensor:
        cells = self.latent_cells(x)
        return self.compose(x, cells, cells, fine_gain)

    def of_latents(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x.float(), (0, self._basis.shape[1]))

    def split(self, picture: Tensor) -> tuple[Tensor, Tensor]:
        n = self.model.factors
        return picture[..., :n], picture[..., n:]

    def grid(self, cells: Tensor) -> Tensor:
        return cells.reshape(-1, *self.model._cell_loadings.shape[1:])

    def size(self, change: Tensor) -> Tensor:
        """The RMS of a change of picture, in grey levels, at the resolution of cells."""
        x, cells = self.split(change)
        return (self.latent_cells(x) + cells).square().mean(-1).sqrt()

    def rgb(self, picture: Tensor) -> Tensor:
        """uint8 (height, width, 3). Reading the loadings is most of the cost, so they stay in half precision."""
        model, (x, cells) = self.model, self.split(picture)
        frame = torch.mv(model.loadings.flatten(0, 2), x.half()).view_as(model.mean) + model.mean
        wide = enlarge_rows(self.grid(cells)[0].permute(2, 1, 0).flatten(1), CELL).unflatten(1, (-1, 3))
        return to_bytes(frame.add_(enlarge_rows(wide.transpose(0, 1).flatten(1), CELL).view_as(frame)))
