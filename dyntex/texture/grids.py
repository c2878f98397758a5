"""The observation model on tensors: luma, cells and blocks."""

from torch import Tensor
from torch.nn import functional

from .._support.names import BLOCK
from .camera import LUMA, Shape, stream_shape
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


def observe_quarter(cells: Tensor) -> Tensor:
    """The paper's noiseless observation (frames, rows, columns) of cell means."""
    return functional.avg_pool2d(luma(cells, 1)[:, None], BLOCK_AT_QUARTER)[:, 0]
