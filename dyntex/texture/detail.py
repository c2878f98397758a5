"""What the factors miss on real frames, and the causal local stage that estimates it.

For each observed block, the stage predicts the block's 4x4 colour cells, less the mean frame's, as

    trust * (the latent filter's cells) + weights' (nearby observations, now and before) + network(all that).

`detail_fit` learns the parts. Everything here is shared between learning and use.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..filters.system import LinearSystem
from .camera import BLOCK, CELL, luma
from .dynamics import stationary_system

ACROSS = BLOCK // CELL
OUTPUTS = 3 * ACROSS**2
LINEAR_FEATURES = 43
FEATURES = LINEAR_FEATURES + 16
INPUTS = FEATURES + 2 * OUTPUTS + 1
HIDDEN = 128
NOISE_LEVELS = (1.5, 6.0, 24.0)  # weights are learned at these, and interpolated in the logarithm
FORECAST_LAGS = (1, 2, 4, 8, 16, 32, 64)
UNIT = 32.0  # grey levels per unit of the network
_MEMORY = 0.8  # of the running mean of observations
_DAMPING = 0.85  # new frames follow the fitted dynamics less closely than the training frames do
_INNER = [6, 7, 8, 11, 12, 13, 16, 17, 18]


@dataclass(frozen=True)
class Detail:
    """The learned arrays, all float32. `shapes` describes them."""

    residual_variance: Tensor
    innovation_variance: Tensor
    roughness_variance: Tensor
    weights: Tensor
    trust: Tensor
    fine_gain: Tensor
    usual_step: Tensor
    forecast: Tensor
    layer1: Tensor
    layer2: Tensor
    layer3: Tensor

    @staticmethod
    def shapes(rows: int, columns: int) -> dict[str, tuple[int, ...]]:
        blocks, levels = rows * columns, len(NOISE_LEVELS)
        return {
            "residual_variance": (blocks,),  # of the observation, beyond the factors and the sensor's noise
            "innovation_variance": (blocks,),  # of the latent filter's innovation, without sensor noise
            "roughness_variance": (3, max(rows - 1, 1) * max(columns - 1, 1)),  # see noise_level.py
            "weights": (levels, blocks, LINEAR_FEATURES, OUTPUTS),
            "trust": (levels, blocks),
            "fine_gain": (levels,),  # how much of the factors' detail below a cell holds on new frames
            "usual_step": (levels,),  # RMS change between restored frames
            "forecast": (len(FORECAST_LAGS), 2),  # weights of the last frame and of the latent prediction
            "layer1": (INPUTS + 1, HIDDEN),  # each layer's last row is its bias
            "layer2": (HIDDEN + 1, HIDDEN),
            "layer3": (HIDDEN + 1, OUTPUTS),
        }

    def to(self, device: torch.device) -> "Detail":
        return Detail(**{name: array.to(device) for name, array in vars(self).items()})


def interpolate(table: Tensor, knots: tuple[float, ...], value: float) -> Tensor:
    """The row of `table` for a value between doubling (or evenly multiplying) knots, clamped at the ends."""
    place = min(math.log(max(value, knots[0]) / knots[0]) / math.log(knots[1] / knots[0]), len(knots) - 1)
    below = min(int(place), len(knots) - 2)
    return torch.lerp(table[below], table[below + 1], place - below)


def observation_variance(residual_variance: Tensor, noise: float) -> Tensor:
    """R for real frames. The mean residual is added everywhere: a part that was still may start to move."""
    return residual_variance + residual_variance.mean() + noise**2 + 0.01


def cautious_system(A: Tensor, C: Tensor, R: Tensor) -> LinearSystem:
    """The system that tracks real frames: damped dynamics with the same stationary covariance."""
    return stationary_system(_DAMPING * A, C, R)


class Past:
    """The observation before this one and a running mean. Where there is none, the present stands in."""

    def __init__(self) -> None:
        self._last: Tensor | None = None
        self._mean: Tensor | None = None
        self._weight = 0.0

    def skip(self) -> None:
        self._last, self._weight = None, self._weight * _MEMORY

    def push(self, y: Tensor) -> Tensor:
        """(rows, columns) gives (3, rows, columns): y, the last one, the mean."""
        self._weight = self._weight * _MEMORY + 1
        self._mean = y if self._mean is None else torch.lerp(self._mean, y, 1 / self._weight)
        last, self._last = self._last, y
        return torch.stack([y, y if last is None else last, self._mean])


def to_blocks(cells: Tensor) -> Tensor:
    """(frames, 3, 4 rows, 4 columns) to (blocks, frames, 48)."""
    grid = cells.unflatten(3, (-1, ACROSS)).unflatten(2, (-1, ACROSS))
    return grid.permute(2, 4, 0, 1, 3, 5).reshape(-1, len(cells), OUTPUTS)


def from_blocks(blocks: Tensor, rows: int) -> Tensor:
    grid = blocks.unflatten(2, (3, ACROSS, ACROSS)).unflatten(0, (rows, -1))
    return grid.permute(2, 3, 0, 4, 1, 5).reshape(blocks.shape[1], 3, rows * ACROSS, -1)


class Features:
    """Each block's features (blocks, frames, 59). The linear part reads the first 43."""

    def __init__(self, rows: int, columns: int, device: torch.device) -> None:
        count = rows * columns
        numbers = torch.arange(count, dtype=torch.float32).view(1, 1, rows, columns)
        wide = functional.unfold(functional.pad(numbers, (2,) * 4, mode="replicate"), 5)[0].T.long()
        near, ring = wide[:, _INNER], wide[:, [i for i in range(25) if i not in _INNER]]
        own = torch.arange(count)[:, None] + count * torch.arange(4, 11)
        self._index = torch.cat([near + count * plane for plane in range(4)] + [own, ring], 1).to(device)
        basis = torch.eye(OUTPUTS).view(OUTPUTS, 3, ACROSS, ACROSS)
        quarters = functional.avg_pool2d(luma(basis, 1)[:, None], ACROSS // 2).flatten(1)
        self._summary = torch.cat([quarters, basis.mean((2, 3))], 1).to(device)

    def __call__(self, past: Tensor, latent: Tensor) -> Tensor:
        """From `Past` planes (frames, 3, rows, columns) and the latent filter's cells (blocks, frames, 48).

        In order: 3x3 neighbourhoods of the three planes and of what the latent filter leaves unexplained; the
        latent block's luma by quarter and its mean colour; the ring that completes a 5x5 of the present.
        """
        summary = (latent @ self._summary).permute(2, 0, 1)
        planes = past.flatten(2).permute(1, 2, 0)
        table = torch.cat([planes, planes[:1] - summary[:4].mean(0), summary]).flatten(0, 1)
        return table.index_select(0, self._index.flatten()).unflatten(0, self._index.shape).mT


def linear_estimate(features: Tensor, latent: Tensor, weights: Tensor, trust: Tensor) -> Tensor:
    return torch.baddbmm(trust[:, None, None] * latent, features[..., :LINEAR_FEATURES], weights)


def network_input(features: Tensor, linear: Tensor, mean: Tensor, noise: float) -> Tensor:
    """`mean` is the mean frame's cells, which tell the network where black, white and edges are."""
    level = math.log(min(max(noise, NOISE_LEVELS[0]), NOISE_LEVELS[-1]) / NOISE_LEVELS[1])
    scene = ((mean - 128) / 2).expand_as(linear)
    return torch.cat([features, linear, scene, torch.full_like(linear[..., :1], level * UNIT)], -1).div_(UNIT)


def network_activations(inputs: Tensor, layers: list[Tensor]) -> list[Tensor]:
    """The inputs (samples, INPUTS), each hidden layer, and the corrections (samples, 48) in network units."""
    values = [inputs]
    for layer in layers:
        linear = torch.addmm(layer[-1], values[-1], layer[:-1])
        values.append(linear if layer is layers[-1] else linear.relu_())
    return values
