"""The observation model: full-range luma, averaged over 16x16 blocks, plus white noise. In grey levels."""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._support.errors import check_seed, real_number

BLOCK = 16  # pixels across an observed block
CELL = 4  # pixels across a cell, the resolution at which restoration adds local detail
_LUMA = (0.299, 0.587, 0.114)


def check_noise(noise: object) -> float:
    return real_number("noise", noise, 0, 255)


def luma(rgb: Tensor, dim: int = -1) -> Tensor:
    red, green, blue = rgb.unbind(dim)
    return _LUMA[0] * red + _LUMA[1] * green + _LUMA[2] * blue


def to_cells(frames: Tensor) -> Tensor:
    """(frames, height, width, 3) to float32 cell means (frames, 3, height / 4, width / 4)."""
    return functional.avg_pool2d(frames.float().permute(0, 3, 1, 2), CELL)


def observe_cells(cells: Tensor) -> Tensor:
    """The noiseless observation (frames, rows, columns) of cell means."""
    return functional.avg_pool2d(luma(cells, 1)[:, None], BLOCK // CELL)[:, 0]


def observe(frames: Tensor) -> Tensor:
    """The noiseless observation (frames, rows, columns) of RGB frames (frames, height, width, 3)."""
    return torch.cat([observe_cells(to_cells(some)) for some in frames.split(4)])


class Camera:
    """Observes frames with seeded noise, which does not depend on how they are batched."""

    def __init__(self, noise: float, seed: int) -> None:
        self.noise, self._random = check_noise(noise), np.random.default_rng(check_seed(seed))

    def capture(self, frames: Tensor) -> Tensor:
        clean = observe(frames)
        white = self._random.standard_normal(clean.shape, dtype=np.float32)
        return clean + self.noise * torch.from_numpy(white).to(clean.device)


@cache
def bicubic_taps(factor: int) -> np.ndarray:
    """(factor, 5): the weights of samples i - 2 to i + 2 in each of the outputs that replace sample i."""
    distance = np.abs((np.arange(factor)[:, None] + 0.5) / factor - 0.5 - np.arange(-2, 3))
    near, far = (1.25 * distance - 2.25) * distance**2 + 1, -0.75 * (distance - 1) * (distance - 2) ** 2
    return np.where(distance <= 1, near, far * (distance < 2)).astype(np.float32)


def edge_padded(values: Tensor) -> Tensor:
    """(..., rows, columns) with the first and last row repeated twice."""
    first, last = values[..., :1, :], values[..., -1:, :]
    return torch.cat([first, first, values, last, last], -2)


def enlarge_rows(values: Tensor, factor: int) -> Tensor:
    taps = torch.as_tensor(bicubic_taps(factor)).to(values.device)
    windows = edge_padded(values).unfold(-2, 5, 1).mT
    return (taps.expand(*windows.shape[:-2], -1, -1) @ windows).flatten(-3, -2)


def enlarge(planes: Tensor, factor: int) -> Tensor:
    """Bicubic enlargement of (..., rows, columns). It equals torch's, and as two products is far quicker."""
    return enlarge_rows(enlarge_rows(planes.mT, factor).mT, factor)
