"""The paper's perceptual filters on real footage: the latents alone, under the model's own dynamics."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...filters.named import make_filter, make_stepper
from ...filters.system.linear_system import LinearSystem
from ...texture.dynamics import stationary_system
from ...texture.texture import Texture
from ..clean.cleaner import Cleaned
from ..learned import Regression
from .regression import observation_variance


def _system(texture: Texture, regression: Regression, noise: float) -> LinearSystem:
    return stationary_system(texture.A, texture.C, observation_variance(regression.residual_variance, noise))


def _flat(blocks: Tensor | None, texture: Texture) -> Tensor:
    return (torch.full_like(texture.mean_observation, torch.nan) if blocks is None else blocks).flatten()


class StrictFilter:
    """Step by step. Having no horizon, `pkf` is the stationary filter."""

    def __init__(self, name: str, texture: Texture, regression: Regression, noise: float, seed: int) -> None:
        self._texture = texture
        self._regression = regression
        self._noise = noise
        self._stream = make_stepper("stationary" if name == "pkf" else name, _system(texture, regression, noise), seed)

    def step(self, cleaned: Cleaned | None) -> Tensor:
        if cleaned is not None and cleaned.block_noise != self._noise:
            self._noise = cleaned.block_noise
            self._stream.observe_through(_system(self._texture, self._regression, self._noise))
        return self._stream.step(_flat(None if cleaned is None else cleaned.blocks, self._texture))


def strict_states(
    name: str, texture: Texture, regression: Regression, noise: float, seed: int, blocks: Sequence[Tensor | None]
) -> Tensor:
    """The latents (frames, factors) from a filter that is designed for the whole horizon."""
    observed = np.array([y is not None for y in blocks])
    chosen = make_filter(name, _system(texture, regression, noise), observed=observed)
    return chosen.run(torch.stack([_flat(y, texture) for y in blocks]), seed)
