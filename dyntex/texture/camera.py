"""The observation model: area means of full-range luma, or of RGB, plus white noise. In grey levels.

The paper's camera sees luma in blocks of 16x16 pixels. Where 16 does not divide a side, the blocks still cover
the whole frame, and are a little smaller.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._support.errors import DyntexError, check_seed, real_number
from .._support.names import BLOCK, SCALES
from .resampling import Shape, shrink

CELL = 4  # pixels across a cell, the resolution at which restoration estimates
CELLS_ACROSS = BLOCK // CELL
LUMA = (0.299, 0.587, 0.114)


def check_noise(noise: object) -> float:
    return real_number("noise", noise, 0, 255)


def luma(rgb: Tensor, dim: int = -1) -> Tensor:
    red, green, blue = rgb.unbind(dim)
    return (LUMA[0] * red).add_(green, alpha=LUMA[1]).add_(blue, alpha=LUMA[2])


def stream_shape(frame: Shape, scale: int = BLOCK) -> Shape:
    return -(-frame[0] // scale), -(-frame[1] // scale)


def cell_shape(frame: Shape) -> Shape:
    rows, columns = stream_shape(frame)
    return CELLS_ACROSS * rows, CELLS_ACROSS * columns


def to_cells(frames: Tensor) -> Tensor:
    """(frames, height, width, 3) to float32 cell means (frames, 3, cell rows, cell columns)."""
    _, height, width, _ = frames.shape
    return shrink(frames.float().permute(0, 3, 1, 2), cell_shape((height, width)))


def observe_cells(cells: Tensor) -> Tensor:
    """The paper's noiseless observation (frames, rows, columns) of cell means."""
    return functional.avg_pool2d(luma(cells, 1)[:, None], CELLS_ACROSS)[:, 0]


class Camera:
    """Observes frames with seeded noise, which does not depend on how they are batched."""

    def __init__(self, noise: float, seed: int, scale: int = BLOCK, colour: bool = False) -> None:
        if isinstance(scale, bool | float) or scale not in SCALES:
            raise DyntexError(f"scale must be one of {', '.join(map(str, SCALES))}, got {scale!r}")
        self.noise = check_noise(noise)
        self.scale = scale
        self.colour = bool(colour)
        self._random = np.random.default_rng(check_seed(seed))

    def capture(self, frames: Tensor) -> Tensor:
        """RGB (frames, height, width, 3) gives luma (frames, rows, columns), or RGB (frames, rows, columns, 3)."""
        _, height, width, _ = frames.shape
        shape = stream_shape((height, width), self.scale)
        small = torch.cat([shrink(some.float().permute(0, 3, 1, 2), shape) for some in frames.split(4)])
        clean = small.permute(0, 2, 3, 1) if self.colour else luma(small, 1)
        white = self._random.standard_normal(clean.shape, dtype=np.float32)
        return clean + self.noise * torch.from_numpy(white).to(clean.device)
