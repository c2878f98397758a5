"""RGB to the encoder's format: BT.709, limited range, 4:2:0 planes. All values are grey levels of 255."""

import torch
from torch import Tensor

_KR, _KB = 0.2126, 0.0722
_Y = (_KR, 1 - _KR - _KB, _KB)
_TO_YUV = [
    [219 / 255 * y for y in _Y],
    [112 / 255 * (b - y) / (1 - _KB) for b, y in zip((0, 0, 1), _Y, strict=True)],
    [112 / 255 * (r - y) / (1 - _KR) for r, y in zip((1, 0, 0), _Y, strict=True)],
]


def yuv_matrix(like: Tensor) -> Tensor:
    """(3, 3), to multiply RGB rows by. Black is not added."""
    return torch.tensor(_TO_YUV, dtype=like.dtype).T.to(like.device)


def yuv420_change(rgb: Tensor) -> Tensor:
    """The linear part of the conversion: (frames, height, width, 3) to (frames, 1.5 height width)."""
    matrix = yuv_matrix(rgb)
    chroma = torch.nn.functional.avg_pool2d(rgb.permute(0, 3, 1, 2), 2).permute(0, 2, 3, 1) @ matrix[:, 1:]
    return torch.cat([(rgb @ matrix[:, 0]).flatten(1), chroma.permute(0, 3, 1, 2).flatten(1)], 1)


def yuv420(rgb: Tensor) -> Tensor:
    planes = yuv420_change(rgb.float())
    pixels = rgb.shape[1] * rgb.shape[2]
    planes[:, :pixels] += 16
    planes[:, pixels:] += 128
    return planes


def to_bytes(values: Tensor) -> Tensor:
    return (values + 0.5).clamp_(0, 255).to(torch.uint8)


def split_planes(frames: Tensor, width: int, height: int) -> tuple[Tensor, Tensor]:
    """Views of flat 4:2:0 frames: luma (frames, 1, height, width) and chroma (frames, 2, height/2, width/2)."""
    luma, chroma = frames[:, : width * height], frames[:, width * height :]
    return luma.unflatten(1, (1, height, width)), chroma.unflatten(1, (2, height // 2, width // 2))
