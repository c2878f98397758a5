"""Estimating the sensor's noise from the observations alone, causally.

A 2x2 checkerboard in space and a second difference in time leave white noise whole and remove most of a
scene. What the scene leaves in each place, v, is known from training, so the mean square there should be
g v + noise^2. The scene's liveliness g and the noise are fitted together, by maximum likelihood on a grid.
"""

import math

import torch
from torch import Tensor

_WINDOW = 100  # frames remembered


def roughness(observations: Tensor, order: int) -> Tensor:
    """Differences with unit noise gain of centred observations (frames, rows, columns): (frames - order, places)."""
    for dim in (1, 2):
        if observations.shape[dim] > 1:
            observations = observations.diff(dim=dim) / math.sqrt(2)
    return observations.flatten(1).diff(order, dim=0) / math.sqrt(math.comb(2 * order, order))


class NoiseEstimator:
    def __init__(self, roughness_variance: Tensor) -> None:
        self._scene = roughness_variance.cpu()
        self._recent: list[Tensor] = []
        self._power, self._counts = torch.zeros_like(self._scene), [0, 0, 0]

    def push(self, y: Tensor | None) -> None:
        """Take a centred observation (rows, columns), or None for a missing one."""
        self._recent = [] if y is None else [*self._recent[-2:], y.cpu()]
        if self._recent:
            order = len(self._recent) - 1
            self._counts[order] += 1
            square = roughness(torch.stack(self._recent), order)[0].square()
            self._power[order].lerp_(square, 1 / min(self._counts[order], _WINDOW))

    def estimate(self) -> float:
        order = max(range(3), key=lambda order: (self._counts[order], order))
        power, scene = self._power[order], self._scene[order]
        noise, liveliness = torch.logspace(-0.5, 2, 101), torch.logspace(-1.5, 1.5, 13)
        costs = []
        for g in liveliness:
            variance = g * scene + noise[:, None] ** 2
            # Where the scene moves alike everywhere, g and the noise look the same: lean towards g = 1.
            costs.append((variance.log() + power / variance).mean(1) + 0.002 * g.log() ** 2)
        return float(noise[torch.stack(costs).amin(0).argmin()])
