"""A small convolutional residual network, written as a function of named weights so that a model file can hold it."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

Weights = Mapping[str, Tensor]


@dataclass(frozen=True)
class GridNetwork:
    """The architecture: a 1x1 convolution in, residual blocks h <- h + conv1x1(ReLU(conv3x3(h))), and a 1x1 out.

    The layers' names are keys of the model file. They are "first", then "spread<i>" for the 3x3 convolution of block i
    and "mix<i>" for its 1x1 convolution, and "last". Each has a bias, "<name>_bias".

    Attributes:
        inputs: The number of input channels.
        width: The number of hidden channels.
        depth: The number of residual blocks. An output sees inputs that are up to this many samples away.
        outputs: The number of output channels.
    """

    inputs: int
    width: int
    depth: int
    outputs: int

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each kernel and bias, by its name."""
        kernels = {"first": (self.width, self.inputs, 1, 1), "last": (self.outputs, self.width, 1, 1)}
        for block in range(self.depth):
            kernels[f"spread{block}"] = (self.width, self.width, 3, 3)
            kernels[f"mix{block}"] = (self.width, self.width, 1, 1)
        return kernels | {f"{name}_bias": shape[:1] for name, shape in kernels.items()}

    def __call__(self, weights: Weights, planes: Tensor) -> Tensor:
        """Map planes (count, inputs, rows, columns) to (count, outputs, rows, columns), with zero padding."""

        def layer(name: str, values: Tensor) -> Tensor:
            kernel = weights[name]
            return functional.conv2d(values, kernel, weights[f"{name}_bias"], padding=kernel.shape[-1] // 2)

        hidden = layer("first", planes.contiguous(memory_format=torch.channels_last))
        for block in range(self.depth):
            hidden = hidden + layer(f"mix{block}", layer(f"spread{block}", hidden).relu_())
        return layer("last", hidden)


def channels_last(weights: Weights) -> Weights:
    """Return the same weights in the memory layout of the network's activations, which saves a copy in each call."""
    return {name: w.contiguous(memory_format=torch.channels_last) if w.ndim == 4 else w for name, w in weights.items()}
