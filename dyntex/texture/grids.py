"""Luma, and the two reduced resolutions at which frames are handled, for tensors.

A *block* is 16x16 pixels, and its mean luma is one value of the paper's observation. *Quarter resolution* divides each
block into 4x4 samples, each of which is the mean of 4x4 pixels. Where 16 does not divide a side of the frame, blocks
and samples are a little smaller, so that they still cover it exactly.

"The paper" is Freirich, Michaeli and Meir, "Perceptual Kalman Filters" (2023).
"""

import torch
from torch import Tensor

from .._support.names import BLOCK
from .camera import LUMA, Shape, measure, stream_shape
from .resampling import downsample

QUARTER_SCALE = 4  # the pixels across one sample at quarter resolution
BLOCK_AT_QUARTER = BLOCK // QUARTER_SCALE  # the samples across one block at quarter resolution


def luma(rgb: Tensor, dim: int = -1) -> Tensor:
    """Return the full-range luma of floating-point RGB whose channels lie along `dim`. That dimension is removed."""
    red, green, blue = rgb.unbind(dim)
    return (LUMA[0] * red).add_(green, alpha=LUMA[1]).add_(blue, alpha=LUMA[2])


def quarter_shape(frame: Shape) -> Shape:
    """Return the (rows, columns) at quarter resolution of a frame of (height, width) pixels."""
    rows, columns = stream_shape(frame)
    return BLOCK_AT_QUARTER * rows, BLOCK_AT_QUARTER * columns


def to_quarter(frames: Tensor) -> Tensor:
    """Reduce frames (N, height, width, 3) to quarter resolution by area means, as float32 (N, 3, rows, columns)."""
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
