"""What the background stage hands on for each frame."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ...texture.resampling import resize_bilinear
from ..pyramid import Picture, shape_of
from ..stream import Grid


class Layer(NamedTuple):
    parts: Picture
    weight: Tensor  # a map, for its two octaves


@dataclass(frozen=True)
class Backdrop:
    """The scene without its motion. Maps are on the cells."""

    cells: Tensor  # RGB
    layers: list[Layer]
    model_fit: Tensor  # a map from 0 to 1: how far the scene is the one that was trained on
    detail_gain: Tensor  # a map: for the strength of sampled detail
    fit: Tensor  # the share of the picture's structure that the mean frame or the still explains

    def picture(self) -> Picture:
        def octave(level: int) -> Tensor:
            first, *others = (
                parts[level] * resize_bilinear(weight, shape_of(parts[level])) for parts, weight in self.layers
            )
            return sum(others, first)

        return Picture(octave(0), octave(1), self.cells)


@dataclass(frozen=True)
class Motion:
    """An observation less the background."""

    grid: Grid
    planes: Tensor  # (1 or 3, rows, columns), denoised over time
    noise_variance: Tensor | None  # (1, rows, columns), of each value in `planes`; None if there is none to remove
    energy: Tensor  # a map on the grid: the most that the finest octave's motion can be, given the noise
    raw: float  # see `Cleaned.raw`
    blocks: Tensor  # (block rows, block columns): the paper's observation, with all its noise
    block_noise: float
