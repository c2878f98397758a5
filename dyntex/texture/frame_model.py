"""From factors of flat values to a model of frames, with whole or with rounded loadings."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from . import resampling
from .camera import LUMA
from .factors import NOISE_FLOOR, FactorFit, fit_loadings
from .grids import luma, quarter_shape
from .loadings import DenseLoadings, Loadings, QuantisedLoadings
from .resampling import Shape


class FrameModel(NamedTuple):
    mean: Tensor  # (height, width, 3)
    loadings: Loadings
    noise_variance: Tensor  # (height, width, 3)
    latents: Tensor
    explained_variance: float


def _half_loadings(W: Tensor) -> Tensor:
    """(factors, values) in float32 to (values, factors) in float16, in tiles that stay in cache."""
    loadings = W.new_empty(W.shape[::-1], dtype=torch.float16)
    for rows, columns in zip(loadings.split(4096), W.split(4096, 1), strict=True):
        rows.copy_(columns.half().T)
    return loadings


def whole(factors: FactorFit, shape: Shape) -> FrameModel:
    """From factors of all RGB values."""
    loadings = DenseLoadings(_half_loadings(factors.loadings).view(*shape, 3, -1))
    mean, psi = (values.view(*shape, 3) for values in (factors.mean, factors.noise_variance))
    return FrameModel(mean, loadings, psi, factors.latents, factors.explained_variance)


def fit_rounded(batches: Iterable[Tensor], latents: Tensor, shape: Shape, device: torch.device) -> FrameModel:
    """Only the luma and the cells of uint8 frames (count, height, width, 3) are regressed, in 40% of the memory."""
    cells = quarter_shape(shape)
    pixels = math.prod(shape)
    downsample = resampling.area(shape, cells, device)
    weights = torch.tensor(LUMA, dtype=torch.float32).to(device)
    total = torch.zeros(3, *shape, dtype=torch.float32, device=device)

    def reduced() -> Iterator[Tensor]:
        for batch in batches:
            values = total.new_empty(len(batch), pixels + 3 * math.prod(cells))
            for row, frame in zip(values, batch.to(device), strict=True):
                planes = frame.permute(2, 0, 1).to(torch.float32, memory_format=torch.contiguous_format)
                total.add_(planes)
                torch.cat([weights @ planes.flatten(1), downsample(planes).flatten()], out=row)
            yield values

    factors = fit_loadings(reduced(), latents, device)
    W = factors.loadings
    loadings = QuantisedLoadings.of(W[:, pixels:].unflatten(1, (3, *cells)), W[:, :pixels].unflatten(1, shape))

    # Each colour's psi stands to luma's as it does in the cell around it.
    of_luma = factors.noise_variance[:pixels].view(shape)
    of_cells = factors.noise_variance[pixels:].view(3, *cells)
    ratios = resampling.bicubic(cells, shape, device)((of_cells / luma(of_cells, 0)).log()).exp()
    psi = (of_luma * ratios).clamp(NOISE_FLOOR, 255**2 / 4).half().float()  # as the file holds it
    mean, psi = (planes.permute(1, 2, 0).contiguous() for planes in (total / len(latents), psi))
    return FrameModel(mean, loadings, psi, latents, factors.explained_variance)
