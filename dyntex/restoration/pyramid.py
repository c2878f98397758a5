"""Octaves between two grids that cover the same frame."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from ..texture import resampling
from ..texture.resampling import Shape


class Pyramid:
    """A Laplacian pyramid whose coarser levels are area means. `shapes` are those of the octaves, finest first."""

    def __init__(self, finest: Shape, coarsest: Shape, device: torch.device) -> None:
        coarsest = min(finest[0], coarsest[0]), min(finest[1], coarsest[1])
        count = math.ceil(math.log2(max(finest[0] / coarsest[0], finest[1] / coarsest[1])) - 0.25)
        count = max(count, finest != coarsest)

        def side(dim: int, level: int) -> int:
            return round(finest[dim] * (coarsest[dim] / finest[dim]) ** (level / count))

        self.shapes = [(side(0, level), side(1, level)) for level in range(count)]
        steps = list(pairwise([*self.shapes, coarsest]))
        self._down = [resampling.area(fine, coarse, device) for fine, coarse in steps]
        self._up = [resampling.consistent(coarse, fine, device) for fine, coarse in steps]

    def split(self, planes: Tensor) -> list[Tensor]:
        """What the coarsest grid shows is left out."""
        octaves = []
        for down, up in zip(self._down, self._up, strict=True):
            coarser = down(planes)
            octaves.append(planes - up(coarser))
            planes = coarser
        return octaves

    def merge(self, octaves: list[Tensor]) -> Tensor:
        total = octaves[-1]
        for octave, up in zip(octaves[-2::-1], self._up[-2::-1], strict=True):
            total = octave + up(total)
        return total


def local_energy(octave: Tensor, shape: Shape, radius: int = 1) -> Tensor:
    """The mean square of planes (..., rows, columns) around each place of a coarser grid."""
    squares = octave.square().reshape(-1, *octave.shape[-2:])
    return resampling.smooth(resampling.shrink(squares, shape), radius).view(*octave.shape[:-2], *shape)


def spread(plane: Tensor, shape: Shape) -> Tensor:
    """A map (rows, columns) on another grid."""
    if plane.shape == shape:
        return plane
    return torch.nn.functional.interpolate(plane[None, None], shape, mode="bilinear")[0, 0]
