"""A small residual network on a grid, as a function of named weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from .._support.cores import run_both, worth_threading

Weights = Mapping[str, Tensor]
_FEWEST_ROWS = 3  # for each row of overlap; with fewer, halves save nothing


@dataclass(frozen=True)
class GridNetwork:
    """A 1x1 convolution in, `depth` residual blocks (3x3, ReLU, 1x1), and a 1x1 convolution out."""

    inputs: int
    width: int
    depth: int
    outputs: int

    def shapes(self) -> dict[str, tuple[int, ...]]:
        kernels = {"first": (self.width, self.inputs, 1, 1), "last": (self.outputs, self.width, 1, 1)}
        for block in range(self.depth):
            kernels[f"spread{block}"] = (self.width, self.width, 3, 3)
            kernels[f"mix{block}"] = (self.width, self.width, 1, 1)
        return kernels | {f"{name}_bias": shape[:1] for name, shape in kernels.items()}

    def __call__(self, weights: Weights, planes: Tensor) -> Tensor:
        """(count, inputs, rows, columns) gives (count, outputs, rows, columns)."""

        def layer(name: str, values: Tensor) -> Tensor:
            kernel = weights[name]
            return functional.conv2d(values, kernel, weights[f"{name}_bias"], padding=kernel.shape[-1] // 2)

        hidden = layer("first", planes.contiguous(memory_format=torch.channels_last))
        for block in range(self.depth):
            hidden = hidden + layer(f"mix{block}", layer(f"spread{block}", hidden).relu_())
        return layer("last", hidden)

    def in_halves(self, weights: Weights, planes: Tensor) -> Tensor:
        """The same values, from the upper and the lower half at once. Each block reaches one row into the other."""
        middle = planes.shape[2] // 2
        if middle < _FEWEST_ROWS * self.depth or not worth_threading(planes.device):
            return self(weights, planes)
        upper, lower = run_both(
            partial(self, weights, planes[:, :, : middle + self.depth]),
            partial(self, weights, planes[:, :, middle - self.depth :]),
            planes.device,
        )
        return torch.cat([upper[:, :, :middle], lower[:, :, self.depth :]], 2)


def laid_out(weights: Weights) -> Weights:
    """The same, in the order in which a convolution reads them."""
    return {name: w.contiguous(memory_format=torch.channels_last) if w.ndim == 4 else w for name, w in weights.items()}
