"""Estimating the sensor's noise from the observations alone, causally.

A 2x2 checkerboard in space and a second difference in time leave white noise whole and remove most of a
scene. What the scene leaves in each place, v, is known from training, so the mean square there should be
g v + noise^2. The scene's liveliness g and the noise are fitted together, by maximum likelihood on a grid.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

ORDERS = range(3)  # of the difference in time; the lower ones serve until three frames have come in a row
_WINDOW = 100  # frames remembered
_MOST_PLACES = 1024


def roughness(observations: Tensor, order: int) -> Tensor:
    """Differences with unit noise gain: (frames, rows, columns) gives (frames - order, rows - 1, columns - 1)."""
    for dim in (1, 2):
        if observations.shape[dim] > 1:
            observations = observations.diff(dim=dim) / math.sqrt(2)
    return observations.diff(order, dim=0) / math.sqrt(math.comb(2 * order, order))


class NoiseEstimator:
    def __init__(self, scene_variance: Tensor, shape: tuple[int, int]) -> None:
        """`scene_variance` is v for each order, (3, rows, columns) on any grid. `shape` is the stream's."""
        rows, columns = (max(side - 1, 1) for side in shape)
        self._places = torch.randperm(rows * columns, generator=torch.Generator().manual_seed(0))[:_MOST_PLACES]
        self._scene = functional.interpolate(scene_variance[None], (rows, columns))[0].flatten(1)[:, self._places]
        self._recent: list[Tensor] = []
        self._power = [torch.zeros(len(self._places)) for _ in ORDERS]
        self._counts = [0 for _ in ORDERS]

    def push(self, y: Tensor | None) -> None:
        """Take centred luma (rows, columns), or None for a missing frame."""
        if y is not None and self._recent and torch.equal(y, self._recent[-1]):
            return  # a frame that is sent twice has the same noise twice
        self._recent = [] if y is None else [*self._recent[-2:], y]
        if self._recent:
            order = len(self._recent) - 1
            self._counts[order] += 1
            square = roughness(torch.stack(self._recent), order).flatten()[self._places].square()
            self._power[order] = self._power[order].lerp(square, 1 / min(self._counts[order], _WINDOW))

    def estimate(self) -> float:
        order = max(ORDERS, key=lambda order: (self._counts[order], order))
        noises = torch.logspace(-0.5, 2, 101)
        costs = []
        for g in torch.logspace(-1.5, 1.5, 13):
            variance = g * self._scene[order] + noises[:, None] ** 2
            deviance = (variance.log() + self._power[order] / variance).mean(1)
            # Where the scene moves alike everywhere, g and the noise look the same: lean towards g = 1.
            costs.append(deviance + 0.002 * g.log() ** 2)
        return float(noises[torch.stack(costs).amin(0).argmin()])
