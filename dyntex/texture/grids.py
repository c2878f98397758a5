"""The observation model on tensors: luma, cells and blocks."""

import torch
from torch import Tensor

from .._support.names import BLOCK
from .camera import LUMA, Shape, measure, stream_shape
from .resampling import downsample

QUARTER_SCALE = 4  # pixels across a cell, the resolution at which restoration estimates
BLOCK_AT_QUARTER = BLOCK // QUARTER_SCALE


def luma(rgb: Tensor, dim: int = -1) -> Tensor:
    red, green, blue = rgb.unbind(dim)
    return (LUMA[0] * red).add_(green, alpha=LUMA[1]).add_(blue, alpha=LUMA[2])


def quarter_shape(frame: Shape) -> Shape:
    rows, columns = stream_shape(frame)
    return BLOCK_AT_QUARTER * rows, BLOCK_AT_QUARTER * columns


def to_quarter(frames: Tensor) -> Tensor:
    """(frames, height, width, 3) to float32 cell means (frames, 3, cell rows, cell columns)."""
    _, height, width, _ = frames.shape
    return downsample(frames.float().permute(0, 3, 1, 2), quarter_shape((height, width)))


def observe_quarter(images: Tensor) -> Tensor:
    """Return the paper's noiseless observations (N, rows, columns) of quarter-resolution RGB (N, 3, 4 rows, 4 columns).

    Each block is exactly 4x4 of these samples, so this equals the observation of the full frames. It is computed on the
    CPU, and returned on the images' device.
    """
    blocks = images.shape[2] // BLOCK_AT_QUARTER, images.shape[3] // BLOCK_AT_QUARTER
    luma_means = measure(images.permute(2, 3, 0, 1).cpu().contiguous().numpy(), blocks)
    return torch.from_numpy(luma_means).permute(2, 0, 1).contiguous().to(images.device)
