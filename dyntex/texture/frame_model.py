"""Turning a factor analysis of flat values into arrays shaped as frames, with dense or with quantised loadings.

The texture model is frame = mean + W x + noise. W holds the *loadings*, one frame for each factor, and x holds the
factors' values, the *latents*. The noise has a variance of its own, psi, in each pixel and colour. *Dense* loadings are
stored in full, and *quantised* ones in 8 bits or fewer. *Quarter resolution* has one sample for each 4x4 pixels, which
is their mean.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from . import resampling
from .camera import LUMA, Shape
from .factors import NOISE_FLOOR, FactorFit, fit_loadings
from .grids import luma, quarter_shape
from .loadings import DenseLoadings, Loadings, QuantisedLoadings

_TRANSPOSED_VALUES = 4096  # The loadings of this many values are transposed at a time, so that they stay in the cache.
_MAX_VARIANCE = 255**2 / 4  # No value from 0 to 255 can vary more.


class FrameModel(NamedTuple):
    """The model of single frames, frame = mean + loadings x + noise, without any dynamics."""

    mean: Tensor  # (height, width, 3)
    loadings: Loadings
    noise_variance: Tensor  # (height, width, 3)
    latents: Tensor  # those of the training frames, (frames, factors)
    explained_variance: float  # the share of the training frames' variance that the factors explain


def _transposed_to_half(W: Tensor) -> Tensor:
    """Convert float32 (factors, values) to float16 (values, factors)."""
    loadings = W.new_empty(W.shape[::-1], dtype=torch.float16)
    for rows, columns in zip(loadings.split(_TRANSPOSED_VALUES), W.split(_TRANSPOSED_VALUES, 1), strict=True):
        rows.copy_(columns.half().T)
    return loadings


def dense_model(fit: FactorFit, shape: Shape) -> FrameModel:
    """Reshape a fit to all RGB values of frames whose (height, width) is `shape`."""
    loadings = DenseLoadings(_transposed_to_half(fit.loadings).view(*shape, 3, -1))
    mean, psi = (values.view(*shape, 3) for values in (fit.mean, fit.noise_variance))
    return FrameModel(mean, loadings, psi, fit.latents, fit.explained_variance)


def fit_quantised(batches: Iterable[Tensor], latents: Tensor, shape: Shape, device: torch.device) -> FrameModel:
    """Regress uint8 frames (count, height, width, 3) on their latents, and quantise the loadings.

    Quantised loadings keep only the luma at full resolution and RGB at quarter resolution, so only those values are
    regressed. That takes 40% of the memory. The mean frame keeps its full colour.
    """
    quarter = quarter_shape(shape)
    pixels = math.prod(shape)
    downsample = resampling.area(shape, quarter, device)
    luma_weights = torch.tensor(LUMA, dtype=torch.float32).to(device)
    frame_sum = torch.zeros(3, *shape, dtype=torch.float32, device=device)

    def luma_and_quarter_rgb() -> Iterator[Tensor]:
        for batch in batches:
            values = frame_sum.new_empty(len(batch), pixels + 3 * math.prod(quarter))
            for row, frame in zip(values, batch.to(device), strict=True):
                planes = frame.permute(2, 0, 1).to(torch.float32, memory_format=torch.contiguous_format)
                frame_sum.add_(planes)
                torch.cat([luma_weights @ planes.flatten(1), downsample(planes).flatten()], out=row)
            yield values

    fit = fit_loadings(luma_and_quarter_rgb(), latents, device)
    W = fit.loadings
    loadings = QuantisedLoadings.of(W[:, pixels:].unflatten(1, (3, *quarter)), W[:, :pixels].unflatten(1, shape))

    # A pixel's noise variance in each colour is its luma's, times that colour's ratio to luma at quarter resolution.
    luma_psi = fit.noise_variance[:pixels].view(shape)
    quarter_psi = fit.noise_variance[pixels:].view(3, *quarter)
    ratios = resampling.bicubic(quarter, shape, device)((quarter_psi / luma(quarter_psi, 0)).log()).exp()
    psi = (luma_psi * ratios).clamp(NOISE_FLOOR, _MAX_VARIANCE).half().float()  # The file holds it in float16.
    mean, psi = (planes.permute(1, 2, 0).contiguous() for planes in (frame_sum / len(latents), psi))
    return FrameModel(mean, loadings, psi, latents, fit.explained_variance)
