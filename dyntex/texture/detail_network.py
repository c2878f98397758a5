"""Training the small network that corrects the local stage's linear estimate.

Foam that clips to white and flames whose colour follows their brightness are not linear in the observation.
One network serves every block and noise level.
"""

from itertools import pairwise

import torch
from torch import Tensor

from .detail import HIDDEN, INPUTS, OUTPUTS, UNIT, network_activations, network_input

_STEPS = 1000
_BATCH = 512
_MOST_EPOCHS = 4
_LEARNING_RATE = 4e-3
_HELD_OUT = 0.1  # of each stretch of frames, from its end


class Examples:
    """Sampled (input, wanted correction, weight) rows, in half precision. Blocks that err more come up more."""

    def __init__(self, device: torch.device, generator: torch.Generator) -> None:
        self.device, self.generator = device, generator
        self.training: list[Tensor] = []
        self.held_out: list[Tensor] = []

    def add(self, features: Tensor, linear: Tensor, truth: Tensor, mean: Tensor, noise: float, most: int) -> None:
        blocks, frames, _ = truth.shape
        error = torch.linalg.vector_norm(truth[:, ::4] - linear[:, ::4], dim=(1, 2))
        chance = error + 0.2 * error.mean() + 1e-6
        chance = chance / chance.sum()
        count, split = min(most, blocks * frames), frames - max(1, round(_HELD_OUT * frames))
        for rows, start, stop in ((self.training, 0, split), (self.held_out, split, frames)):
            size = max(1, count * (stop - start) // frames)
            draws = torch.rand(size, generator=self.generator).to(self.device)
            block = torch.searchsorted(chance.cumsum(0), draws).clamp_max(blocks - 1)
            frame = torch.randint(start, stop, (size,), generator=self.generator).to(self.device)
            estimate = linear[block, frame]
            inputs = network_input(features[block, frame], estimate, mean[block, 0], noise)
            weight = 1 / (blocks * chance[block, None])
            rows.append(torch.cat([inputs, (truth[block, frame] - estimate) / UNIT, weight], 1).half())


def _split(rows: Tensor) -> tuple[Tensor, ...]:
    return rows.float().split([INPUTS, OUTPUTS, 1], 1)


def gradients(layers: list[Tensor], inputs: Tensor, wanted: Tensor, weight: Tensor) -> list[Tensor]:
    """Of the weighted mean square error. torch.optim takes longer to import than all of this takes to run."""
    *activations, output = network_activations(inputs, layers)
    error, slopes = (output - wanted).mul_(weight * (2 / wanted.numel())), list[Tensor]()
    for layer, below in zip(reversed(layers), reversed(activations), strict=True):
        slopes.insert(0, torch.cat([below.T @ error, error.sum(0, keepdim=True)]))
        if below is not inputs:
            error = (error @ layer[:-1].T).mul_(below.sign())
    return slopes


def train_network(examples: Examples) -> list[Tensor]:
    """The layers. Their output is scaled to fit the held-out frames, so a useless network is switched off."""
    rows, generator = torch.cat(examples.training), examples.generator
    examples.training.clear()
    sizes = [INPUTS, HIDDEN, HIDDEN, OUTPUTS]
    layers = [(2 * torch.rand(a + 1, b, generator=generator) - 1) / a**0.5 for a, b in pairwise(sizes)]
    layers[-1].zero_()
    layers = [layer.to(examples.device) for layer in layers]
    steps = min(_STEPS, 10 + _MOST_EPOCHS * len(rows) // _BATCH)
    batches = torch.randint(len(rows), (steps, _BATCH), generator=generator).to(examples.device)
    first, second = ([torch.zeros_like(layer) for layer in layers] for _ in range(2))
    for step, batch in enumerate(batches, 1):  # Adam, with a rate that rises and then falls
        rate = _LEARNING_RATE * min(10 * step / steps, 1.1 * (1 - step / steps))
        slopes = gradients(layers, *_split(rows.index_select(0, batch)))
        for layer, slope, m, v in zip(layers, slopes, first, second, strict=True):
            m.lerp_(slope, 0.1)
            v.lerp_(slope.square(), 0.01)
            layer.addcdiv_(m, (v / (1 - 0.99**step)).sqrt_().add_(1e-9), value=-rate / (1 - 0.9**step))
    inputs, wanted, weight = _split(torch.cat(examples.held_out))
    correction = network_activations(inputs, layers)[-1]
    gain = (weight * correction * wanted).sum() / (weight * correction.square()).sum().clamp_min(1e-12)
    return [*layers[:-1], layers[-1] * gain.clamp(0, 1)]
