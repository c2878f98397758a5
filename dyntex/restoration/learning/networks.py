"""Training a grid network on random patches, in seconds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add

import torch
from torch import Tensor, nn

from ..._support.cores import worker_pool
from ..._support.progress import bar
from ..network import GridNetwork, Weights
from .muon import Muon

Loss = Callable[[Tensor, Tensor], Tensor]

_PATCH = 16
_BATCH = 8
_CPU_SHARES = 2  # of a batch, one for each thread: fixed, so that the result does not depend on the cores
_SHARED_WIDTH = 32  # a narrower network's step is too short to share
_PLACES_PER_STEP = 150  # a small or short clip gets fewer steps
_MATRIX_RATE = 1.5e-2
_BIAS_RATE = 4e-3


@dataclass(frozen=True)
class Examples:
    """In half precision, with channels last: (frames, rows, columns, channels)."""

    inputs: Tensor
    targets: Tensor

    @classmethod
    def of(cls, inputs: Tensor, targets: Tensor) -> "Examples":
        """From planes (frames, channels, rows, columns)."""
        return cls(
            *(
                planes.permute(0, 2, 3, 1).to(torch.float16, memory_format=torch.contiguous_format)
                for planes in (inputs, targets)
            )
        )

    def patches(self, frame: slice, down: slice = slice(None), right: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Inputs and targets as float32 planes."""
        return (
            self.inputs[frame, down, right].float().permute(0, 3, 1, 2),
            self.targets[frame, down, right].float().permute(0, 3, 1, 2),
        )


def _initial(network: GridNetwork, generator: torch.Generator, device: torch.device) -> nn.ParameterDict:
    """Kernels are held as matrices (outputs, rows x columns x inputs). The output starts at zero."""
    parameters = nn.ParameterDict()
    for name, shape in network.shapes().items():
        values = torch.zeros(shape).flatten(1) if len(shape) > 1 else torch.zeros(shape)
        if values.ndim == 2 and name != "last":
            nn.init.kaiming_uniform_(values, math.sqrt(5), generator=generator)
        parameters[name] = nn.Parameter(values.to(device))
    return parameters


def _as_weights(network: GridNetwork, parameters: nn.ParameterDict) -> dict[str, Tensor]:
    weights: dict[str, Tensor] = dict(parameters.items())
    for name, (outputs, *rest) in network.shapes().items():
        if rest:
            inputs, rows, columns = rest
            weights[name] = weights[name].view(outputs, rows, columns, inputs).permute(0, 3, 1, 2)
    return weights


def _batch(examples: list[Examples], size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    def draw(count: int) -> int:
        return int(torch.randint(count, (), generator=generator))

    def span(side: int) -> slice:
        start = max(0, min(draw(side) - _PATCH // 2, side - _PATCH))  # edges come up as often as the middle
        return slice(start, start + _PATCH)

    patches = []
    for _ in range(size):
        some = examples[draw(len(examples))]
        frames, rows, columns, _ = some.inputs.shape
        frame = draw(frames)
        patches.append(some.patches(slice(frame, frame + 1), span(rows), span(columns)))
    inputs, targets = zip(*patches, strict=True)
    return torch.cat(inputs), torch.cat(targets)


def train_network(
    network: GridNetwork, examples: list[Examples], loss: Loss, steps: int, generator: torch.Generator, label: str
) -> Weights:
    """Muon for the kernels: in this few steps it gains about twice what Adam does."""
    steps = min(steps, 20 + sum(some.inputs.shape[:3].numel() for some in examples) // _PLACES_PER_STEP)
    device = examples[0].inputs.device
    shares = _CPU_SHARES if device.type == "cpu" and network.width >= _SHARED_WIDTH else 1
    parameters = _initial(network, generator, device)
    matrices: list[Tensor] = [parameter for parameter in parameters.values() if parameter.ndim == 2]
    biases = [parameter for parameter in parameters.values() if parameter.ndim == 1]
    optimisers = [
        Muon(matrices, _MATRIX_RATE),
        torch.optim.Adam(biases, _BIAS_RATE, betas=(0.9, 0.99), foreach=True),
    ]

    def rise_and_fall(step: int) -> float:
        return min(10 * (step + 1) / steps, 1.1 * (1 - step / steps))

    @torch.enable_grad()
    def gradients(share: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        inputs, targets = share
        value = loss(network(_as_weights(network, parameters), inputs), targets) / shares
        return torch.autograd.grad(value, list(parameters.values()))

    schedules = [torch.optim.lr_scheduler.LambdaLR(optimiser, rise_and_fall) for optimiser in optimisers]
    with worker_pool() as pool, bar(label, steps, "step") as progress:
        for _ in range(steps):
            batch = [_batch(examples, _BATCH // shares, generator) for _ in range(shares)]
            found = pool.map(gradients, batch) if shares > 1 else map(gradients, batch)
            for parameter, *parts in zip(parameters.values(), *found, strict=True):
                parameter.grad = reduce(add, parts)
            for optimiser, schedule in zip(optimisers, schedules, strict=True):
                optimiser.step()
                schedule.step()
            progress.update()
    return {name: weight.detach().contiguous() for name, weight in _as_weights(network, parameters).items()}
