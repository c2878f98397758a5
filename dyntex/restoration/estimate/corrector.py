"""Correcting the regression with a network.

Foam that clips to white, edges that move and flames whose colour follows their brightness are not linear in the
observation. One network serves every block and noise level.
"""

import math
from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...texture.grids import BLOCK_AT_QUARTER
from ..network import laid_out
from ..parameters import CORRECTOR_NETWORK, NOISE_LEVELS, CorrectorInputs, LearnedParameters
from .regression import block_planes, from_blocks, to_blocks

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


class Seen(NamedTuple):
    """What a corrector may read of one frame. Block values are (blocks, 1, values)."""

    y: Tensor  # (rows, columns)
    unexplained: Tensor  # the same, less the latents' image
    features: Tensor
    linear: Tensor
    noise: float


class Corrector:
    def __init__(self, learned: LearnedParameters, quarter_mean: Tensor) -> None:
        self._earlier = learned.earlier_corrector
        self._weights = laid_out(learned.corrector)
        self._mean = to_blocks(quarter_mean[None])
        self._history = History()

    def skip(self) -> None:
        self._history.skip()

    def __call__(self, seen: Seen) -> Tensor:
        """The regression's estimate, corrected: (3, cell rows, cell columns)."""
        rows = len(seen.y)
        if self._earlier is not None:
            read = CorrectorInputs(seen.y, seen.features, seen.linear, scene_code(self._mean), _noise_code(seen.noise))
            return from_blocks(seen.linear + self._earlier(self._weights, read), rows)[0]
        planes = block_planes(seen.linear, rows)
        history = self._history.push(seen.y, seen.unexplained)
        inputs = corrector_input(planes, block_planes(self._mean, rows), history[None], seen.noise)
        corrected = planes + UNIT * CORRECTOR_NETWORK.in_halves(self._weights, inputs)
        return functional.pixel_shuffle(corrected.contiguous(), BLOCK_AT_QUARTER)[0]
