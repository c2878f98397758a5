"""Training a small convolutional network on random crops of some example frames, in a few seconds."""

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

# A batch is this many crops of this side. Smaller crops are mostly padding. A larger batch makes each step slower, and
# in a fixed time more steps gain more.
_BATCH_SIZE = 8
_CROP_SIDE = 16
# On a CPU, a batch is split into this many parts, one for each thread. The number is fixed so that the result does not
# depend on the machine. A network of less than this width takes too short a step to be worth splitting.
_CPU_PARTS = 2
_MIN_SPLIT_WIDTH = 32
# A small or short clip would be overfitted, so it gets only the least number of steps, plus one for so many samples.
_MIN_STEPS = 20
_SAMPLES_PER_STEP = 150
# These are the learning rates of the kernels and of the biases. Higher ones diverge, and lower ones need more steps.
_KERNEL_RATE = 1.5e-2
_BIAS_RATE = 4e-3
# Adam's second moment forgets faster than by default, because there are only a few hundred steps.
_ADAM_BETAS = (0.9, 0.99)


@dataclass(frozen=True)
class NetworkExamples:
    """Inputs and their targets, both float16 (frames, rows, columns, channels), which is compact and quick to crop."""

    inputs: Tensor
    targets: Tensor

    @classmethod
    def of(cls, inputs: Tensor, targets: Tensor) -> "NetworkExamples":
        """Store planes (frames, channels, rows, columns)."""

        def stored(planes: Tensor) -> Tensor:
            return planes.permute(0, 2, 3, 1).to(torch.float16, memory_format=torch.contiguous_format)

        return cls(stored(inputs), stored(targets))

    def crop(self, frames: slice, rows: slice = slice(None), columns: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Return a part of the inputs and of the targets, as float32 planes (frames, channels, rows, columns)."""
        return (
            self.inputs[frames, rows, columns].float().permute(0, 3, 1, 2),
            self.targets[frames, rows, columns].float().permute(0, 3, 1, 2),
        )


def _initial_parameters(network: GridNetwork, generator: torch.Generator, device: torch.device) -> nn.ParameterDict:
    """Return torch's default random kernels, but zero biases and a zero last layer, so that the output starts at 0.

    The optimiser needs matrices, so each kernel is held as (outputs, kernel rows x kernel columns x inputs).
    """
    parameters = nn.ParameterDict()
    for name, shape in network.shapes().items():
        values = torch.zeros(shape, dtype=torch.float32)
        if values.ndim > 1:
            values = values.flatten(1)
            if name != "last":
                nn.init.kaiming_uniform_(values, math.sqrt(5), generator=generator)
        parameters[name] = nn.Parameter(values.to(device))
    return parameters


def _as_weights(network: GridNetwork, parameters: nn.ParameterDict) -> dict[str, Tensor]:
    """Return views of the parameters in which the matrices are convolution kernels again."""
    weights: dict[str, Tensor] = dict(parameters.items())
    for name, (outputs, *rest) in network.shapes().items():
        if rest:
            inputs, rows, columns = rest
            weights[name] = weights[name].view(outputs, rows, columns, inputs).permute(0, 3, 1, 2)
    return weights


def _random_batch(examples: list[NetworkExamples], size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return the inputs and the targets of `size` random crops."""

    def draw(count: int) -> int:
        return int(torch.randint(count, (), generator=generator))

    def span(side: int) -> slice:
        # The centre is uniform, and the crop is then moved inside, so that edges come up about as often as the middle.
        start = max(0, min(draw(side) - _CROP_SIDE // 2, side - _CROP_SIDE))
        return slice(start, start + _CROP_SIDE)

    crops = []
    for _ in range(size):
        chosen = examples[draw(len(examples))]
        frames, rows, columns, _ = chosen.inputs.shape
        frame = draw(frames)
        crops.append(chosen.crop(slice(frame, frame + 1), span(rows), span(columns)))
    inputs, targets = zip(*crops, strict=True)
    return torch.cat(inputs), torch.cat(targets)


def train_network(
    network: GridNetwork,
    examples: list[NetworkExamples],
    loss: Loss,
    max_steps: int,
    generator: torch.Generator,
    label: str,
) -> Weights:
    """Minimise `loss(outputs, targets)` by stochastic gradient descent, and return the weights.

    The kernels are optimised by Muon, which in so few steps gains about twice what Adam does, and the biases by Adam.
    Each item of `examples` is drawn equally often, whatever its size. `label` names the progress bar.
    """
    steps = min(max_steps, _MIN_STEPS + sum(one.inputs.shape[:3].numel() for one in examples) // _SAMPLES_PER_STEP)
    device = examples[0].inputs.device
    parts = _CPU_PARTS if device.type == "cpu" and network.width >= _MIN_SPLIT_WIDTH else 1
    parameters = _initial_parameters(network, generator, device)
    kernels: list[Tensor] = [parameter for parameter in parameters.values() if parameter.ndim == 2]
    biases = [parameter for parameter in parameters.values() if parameter.ndim == 1]
    optimisers = [Muon(kernels, _KERNEL_RATE), torch.optim.Adam(biases, _BIAS_RATE, betas=_ADAM_BETAS, foreach=True)]

    def rate_factor(step: int) -> float:
        """Rise linearly to about 1 over the first tenth of the steps, and fall linearly to 0 over the rest."""
        return min(10 * (step + 1) / steps, 1.1 * (1 - step / steps))

    @torch.enable_grad()
    def gradients(part: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        inputs, targets = part
        value = loss(network(_as_weights(network, parameters), inputs), targets) / parts
        return torch.autograd.grad(value, list(parameters.values()))

    schedules = [torch.optim.lr_scheduler.LambdaLR(optimiser, rate_factor) for optimiser in optimisers]
    with worker_pool() as pool, bar(label, steps, "step") as progress:
        for _ in range(steps):
            batch = [_random_batch(examples, _BATCH_SIZE // parts, generator) for _ in range(parts)]
            of_parts = pool.map(gradients, batch) if parts > 1 else map(gradients, batch)
            for parameter, *terms in zip(parameters.values(), *of_parts, strict=True):
                parameter.grad = reduce(add, terms)
            for optimiser, schedule in zip(optimisers, schedules, strict=True):
                optimiser.step()
                schedule.step()
            progress.update()
    return {name: weight.detach().contiguous() for name, weight in _as_weights(network, parameters).items()}
