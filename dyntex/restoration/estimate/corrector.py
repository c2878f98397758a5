"""Correcting the regression with a network.

Foam that clips to white, edges that move and flames whose colour follows their brightness are not linear in the
observation. One network serves every block and noise level.
"""

import math
from collections import deque

import torch
from torch import Tensor

from ..learned import NOISE_LEVELS, Perceptron

UNIT = 32.0  # grey levels per unit of the networks
_LAGS = (1, 2, 3, 5, 8)
_RATES = (0.5, 0.2, 0.06)  # of the running means


def _noise_code(noise: float) -> float:
    return math.log(min(max(noise, NOISE_LEVELS[0]), NOISE_LEVELS[-1]) / NOISE_LEVELS[1])


def scene_code(mean: Tensor) -> Tensor:
    """The mean frame's cells tell a network where black, white and edges are."""
    return (mean - 128) / 2


class History:
    """An observation beside earlier ones. After a gap it starts anew."""

    def __init__(self) -> None:
        self._frames: deque[Tensor] = deque(maxlen=max(_LAGS) + 1)
        self._means: list[Tensor] = []
        self._count = 0

    def skip(self) -> None:
        self._frames.clear()
        self._count = 0

    def push(self, y: Tensor, unexplained: Tensor) -> Tensor:
        """Planes (10, rows, columns): y; y less each lag and each running mean; and what the latents leave of it."""
        self._frames.appendleft(y)
        self._count += 1
        means = self._means or [y for _ in _RATES]
        self._means = [mean.lerp(y, max(rate, 1 / self._count)) for mean, rate in zip(means, _RATES, strict=True)]
        earlier = [self._frames[min(lag, len(self._frames) - 1)] for lag in _LAGS]
        return torch.stack([y, *(y - before for before in (*earlier, *self._means)), unexplained])


def corrector_input(linear: Tensor, mean: Tensor, history: Tensor, noise: float) -> Tensor:
    """From planes (frames, 48, rows, columns), (1, 48, rows, columns) and (frames, 10, rows, columns)."""
    level = torch.full_like(linear[:, :1], _noise_code(noise) * UNIT)
    return torch.cat([linear, scene_code(mean).expand_as(linear), history, level], 1).div_(UNIT)


def perceptron_correction(layers: Perceptron, features: Tensor, linear: Tensor, mean: Tensor, noise: float) -> Tensor:
    """Format 1's correction, in grey levels. All are (blocks, 1, values)."""
    level = torch.full_like(linear[..., :1], _noise_code(noise) * UNIT)
    values = torch.cat([features, linear, scene_code(mean), level], -1)[:, 0] / UNIT
    for layer in (layers.layer1, layers.layer2):
        values = torch.addmm(layer[-1], values, layer[:-1]).relu_()
    return UNIT * torch.addmm(layers.layer3[-1], values, layers.layer3[:-1])[:, None]
