"""The paper's perceptual filters on real footage: the latents alone, under the model's own dynamics."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...filters.named import make_filter, make_stepper
from ...filters.system.linear_system import LinearSystem
from ...texture.dynamics import stationary_system
from ...texture.texture import Texture
from ..background.backdrop import Motion
from ..parameters import SceneStatistics
from .regression import observation_variance


def _system(texture: Texture, statistics: SceneStatistics, noise: float) -> LinearSystem:
    """On the CPU, like the latent Kalman filter."""
    R = observation_variance(statistics.residual_variance.cpu(), noise)
    return stationary_system(texture.A.cpu(), texture.C.cpu(), R)


def _flat(blocks: Tensor | None, texture: Texture) -> Tensor:
    return (torch.full(texture.block_shape, torch.nan) if blocks is None else blocks.cpu()).flatten()


class StrictFilter:
    """Step by step. Having no horizon, `pkf` is the stationary filter."""

    def __init__(self, name: str, texture: Texture, statistics: SceneStatistics, noise: float, seed: int) -> None:
        self._texture = texture
        self._statistics = statistics
        self._noise = noise
        self._stream = make_stepper("stationary" if name == "pkf" else name, _system(texture, statistics, noise), seed)

    def step(self, motion: Motion | None) -> Tensor:
        if motion is not None and motion.block_noise != self._noise:
            self._noise = motion.block_noise
            self._stream.set_system(_system(self._texture, self._statistics, self._noise))
        return self._stream.step(_flat(None if motion is None else motion.blocks, self._texture))


class PlannedFilter:
    """A filter that is designed for the whole horizon. It is told of every frame before the first is asked for."""

    def __init__(self, name: str, texture: Texture, statistics: SceneStatistics, noise: float, seed: int) -> None:
        self._name = name
        self._texture = texture
        self._statistics = statistics
        self._noise = noise
        self._seed = seed
        self._blocks: list[Tensor | None] = []
        self._states: Iterator[Tensor] | None = None

    def expect(self, motion: Motion | None) -> None:
        self._blocks.append(None if motion is None else motion.blocks)
        self._noise = self._noise if motion is None else motion.block_noise

    def step(self, motion: Motion | None) -> Tensor:
        if self._states is None:
            observed = np.array([y is not None for y in self._blocks])
            chosen = make_filter(self._name, _system(self._texture, self._statistics, self._noise), observed=observed)
            self._states = iter(chosen.run(torch.stack([_flat(y, self._texture) for y in self._blocks]), self._seed))
        return next(self._states)
