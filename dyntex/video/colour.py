"""Converting RGB to the format that the encoders take: Y'CbCr of ITU-R BT.709, in limited range, as 4:2:0 planes.

With R, G and B from 0 to 255, and L = Kr R + (1 - Kr - Kb) G + Kb B, the conversion is

    Y = 16 + 219/255 L,    Cb = 128 + 112/255 (B - L) / (1 - Kb),    Cr = 128 + 112/255 (R - L) / (1 - Kr).

A frame "as planes" is one flat vector: Y at full size, and then Cb and Cr at half the width and half the height.
"""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

BLACK = 16  # These are the values of Y for black and for white.
WHITE = 235
NEUTRAL = 128  # Cb and Cr have this value where there is no colour.
LUMA_SCALE = (WHITE - BLACK) / 255

_CHROMA_SCALE = 112 / 255
_KR = 0.2126
_KB = 0.0722
_LUMA_WEIGHTS = (_KR, 1 - _KR - _KB, _KB)
_RGB_TO_YUV = [
    [LUMA_SCALE * weight for weight in _LUMA_WEIGHTS],
    [_CHROMA_SCALE * (blue - weight) / (1 - _KB) for blue, weight in zip((0, 0, 1), _LUMA_WEIGHTS, strict=True)],
    [_CHROMA_SCALE * (red - weight) / (1 - _KR) for red, weight in zip((1, 0, 0), _LUMA_WEIGHTS, strict=True)],
]


def even(size: tuple[int, int]) -> tuple[int, int]:
    """Round a frame's (width, height) up to the even size of its planes. The encoder crops the extra line again."""
    width, height = size
    return width + width % 2, height + height % 2


@cache
def yuv_matrix(device: torch.device) -> Tensor:
    """Return the float32 matrix (3, 3) that takes RGB columns to Y, Cb and Cr, without the offsets 16 and 128."""
    return torch.tensor(_RGB_TO_YUV, dtype=torch.float32).to(device)


def yuv420(rgb: Tensor) -> Tensor:
    """Convert RGB (frames, height, width, 3) to float32 planes (frames, 1.5 height width).

    The chroma is that of the mean of each 2x2 block. An odd side is first made even by repeating its last line.
    """
    _, height, width, _ = rgb.shape
    channels = rgb.permute(0, 3, 1, 2).to(torch.float32, memory_format=torch.contiguous_format)
    if height % 2 or width % 2:
        channels = functional.pad(channels, (0, width % 2, 0, height % 2), mode="replicate")
    matrix = yuv_matrix(channels.device).expand(len(channels), 3, 3)
    row_pairs = channels[:, :, ::2] + channels[:, :, 1::2]
    block_means = (row_pairs[..., ::2] + row_pairs[..., 1::2]) / 4
    luma = matrix[:, :1] @ channels.flatten(2) + BLACK
    chroma = matrix[:, 1:] @ block_means.flatten(2) + NEUTRAL
    return torch.cat([luma.flatten(1), chroma.flatten(1)], 1)


def to_bytes(values: Tensor) -> Tensor:
    """Round floats to the nearest integer, and clip them to uint8."""
    # Casting by way of int16 is three times faster than casting directly.
    return (values + 0.5).clamp_(0, 255).to(torch.int16).to(torch.uint8)


def planes_of(rgb: Tensor) -> Tensor:
    """Convert RGB (frames, height, width, 3) on any device to uint8 planes (frames, 1.5 height width) on the CPU."""
    return to_bytes(yuv420(rgb)).cpu()


def split_planes(frames: Tensor, width: int, height: int) -> tuple[Tensor, Tensor]:
    """Return views of the luma (frames, 1, height, width) and the chroma (frames, 2, height/2, width/2) of planes."""
    luma = frames[:, : width * height]
    chroma = frames[:, width * height :]
    return luma.unflatten(1, (1, height, width)), chroma.unflatten(1, (2, height // 2, width // 2))
