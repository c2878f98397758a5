"""Estimating the sensor's noise from the observations alone, causally.

A 2x2 checkerboard in space and a second difference in time leave white noise whole and remove most of a
scene. What the scene leaves in each place, v, is known from training, so the mean square there should be
g v + s m + noise^2, where m is what the mean frame leaves, which a shaking camera turns into change. The gains g and s
and the noise are fitted together on a grid, by a likelihood that is robust to passing objects.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...texture.resampling import box_blur
from ..stream import luma_of

ORDERS = range(3)  # of the difference in time; the lower ones serve until three frames have come in a row
_WINDOW = 100  # frames remembered
_MOST_PLACES = 1024
_CAUSES = [(g, 0.0) for g in np.logspace(-1.5, 1.5, 13)] + [(1.0, s) for s in np.logspace(-1.5, 0.5, 5)]  # g and s
_SURE_AFTER = 25  # frames


def roughness(observations: Tensor, order: int) -> Tensor:
    """Differences with unit noise gain: (frames, rows, columns) gives (frames - order, rows - 1, columns - 1)."""
    for dim in (1, 2):
        if observations.shape[dim] > 1:
            observations = observations.diff(dim=dim) / math.sqrt(2)
    return observations.diff(order, dim=0) / math.sqrt(math.comb(2 * order, order))


class NoiseEstimator:
    def __init__(self, scene_variance: Tensor, mean: Tensor) -> None:
        """`scene_variance` is v for each order, (3, rows, columns) on any grid. `mean` is the stream's, as planes."""
        _, height, width = mean.shape
        rows, columns = max(height - 1, 1), max(width - 1, 1)
        places = torch.randperm(rows * columns, generator=torch.Generator().manual_seed(0))[:_MOST_PLACES]
        square = width * torch.arange(min(2, height))[:, None] + torch.arange(min(2, width))
        self._squares = square[..., None] + places // columns * width + places % columns  # (2, 2, places)
        self._mean = mean.flatten(1)[:, self._squares]
        self._scene = functional.interpolate(scene_variance[None], (rows, columns))[0].flatten(1)[:, places]
        self._structure = box_blur(roughness(luma_of(mean)[None], 0).square(), 2).flatten()[places]
        self._recent: list[Tensor] = []
        self._power = [torch.zeros(len(places)) for _ in ORDERS]
        self._counts = [0 for _ in ORDERS]

    def update(self, planes: Tensor | None) -> None:
        """None is a missing frame."""
        y = None if planes is None else luma_of(planes.flatten(1)[:, self._squares] - self._mean)
        if y is not None and self._recent and torch.equal(y, self._recent[-1]):
            return  # a frame that is sent twice has the same noise twice
        self._recent = [] if y is None else [*self._recent[-2:], y]
        if self._recent:
            order = len(self._recent) - 1
            self._counts[order] += 1
            square = roughness(torch.stack(self._recent), order).flatten().square()
            self._power[order] = self._power[order].lerp(square, 1 / min(self._counts[order], _WINDOW))

    def estimate(self) -> float:
        order = max(ORDERS, key=lambda order: (self._counts[order], order))
        noises = torch.logspace(-0.5, 2, 101)
        sureness = min(max(self._counts[order], 1), _WINDOW) / _SURE_AFTER
        costs = []
        for g, s in _CAUSES:
            variance = g * self._scene[order] + s * self._structure + noises[:, None] ** 2
            ratio = (self._power[order] + 1e-3) / variance
            deviance = ratio - ratio.log() - 1
            # The more frames there are, the less can chance explain a place's excess, and the less that place counts.
            deviance = torch.where(ratio > 1, (sureness * deviance).log1p() / sureness, deviance).mean(1)
            # Where the scene moves alike everywhere, g and the noise look the same: lean towards g = 1 and no shake.
            costs.append(deviance + 0.002 * (math.log(g) ** 2 + 10 * bool(s)))
        return float(noises[torch.stack(costs).amin(0).argmin()])
