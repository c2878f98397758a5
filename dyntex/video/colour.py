"""RGB to the encoder's format: BT.709, limited range, 4:2:0 planes. All values are grey levels of 255."""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

LUMA_SCALE = 219 / 255
BLACK = 16
WHITE = 235
NEUTRAL = 128

_KR = 0.2126
_KB = 0.0722
_Y = (_KR, 1 - _KR - _KB, _KB)
_TO_YUV = [
    [LUMA_SCALE * y for y in _Y],
    [112 / 255 * (b - y) / (1 - _KB) for b, y in zip((0, 0, 1), _Y, strict=True)],
    [112 / 255 * (r - y) / (1 - _KR) for r, y in zip((1, 0, 0), _Y, strict=True)],
]


def even(size: tuple[int, int]) -> tuple[int, int]:
    """The size of a frame's planes. An odd side repeats its last line, which the encoder crops."""
    width, height = size
    return width + width % 2, height + height % 2


@cache
def yuv_matrix(device: torch.device) -> Tensor:
    """(3, 3), to multiply RGB columns by. Black is not added."""
    return torch.tensor(_TO_YUV, dtype=torch.float32).to(device)


def yuv420(rgb: Tensor) -> Tensor:
    """(frames, height, width, 3) to float32 (frames, 1.5 height width)."""
    _, height, width, _ = rgb.shape
    planes = rgb.permute(0, 3, 1, 2).to(torch.float32, memory_format=torch.contiguous_format)
    if height % 2 or width % 2:
        planes = functional.pad(planes, (0, width % 2, 0, height % 2), mode="replicate")
    matrix = yuv_matrix(planes.device).expand(len(planes), 3, 3)
    rows = planes[:, :, ::2] + planes[:, :, 1::2]
    quarters = (rows[..., ::2] + rows[..., 1::2]) / 4
    luma = matrix[:, :1] @ planes.flatten(2) + BLACK
    chroma = matrix[:, 1:] @ quarters.flatten(2) + NEUTRAL
    return torch.cat([luma.flatten(1), chroma.flatten(1)], 1)


def to_bytes(values: Tensor) -> Tensor:
    return (values + 0.5).clamp_(0, 255).to(torch.int16).to(torch.uint8)  # the direct cast is three times slower


def planes_of(rgb: Tensor) -> Tensor:
    """uint8 planes (frames, values), on the CPU, of RGB (frames, height, width, 3)."""
    return to_bytes(yuv420(rgb)).cpu()


def split_planes(frames: Tensor, width: int, height: int) -> tuple[Tensor, Tensor]:
    """Views of flat 4:2:0 frames: luma (frames, 1, height, width) and chroma (frames, 2, height/2, width/2)."""
    luma = frames[:, : width * height]
    chroma = frames[:, width * height :]
    return luma.unflatten(1, (1, height, width)), chroma.unflatten(1, (2, height // 2, width // 2))
