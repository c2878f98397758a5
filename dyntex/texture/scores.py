"""Scores of restored frames against the truth."""

import math
from collections import defaultdict

import torch
from torch import Tensor
from torch.nn import functional

from .camera import luma

_WINDOW = 7


def ssim(a: Tensor, b: Tensor) -> float:
    """SSIM (Wang et al., 2004) of two RGB frames' luma, with a uniform 7x7 window and sample covariances."""
    x, y = luma(a) - 128, luma(b) - 128  # centred, to keep the variances accurate in float32
    maps = torch.stack([x, y, x * x + y * y, x * y])
    for dim in (1, 2):
        length = maps.shape[dim] - _WINDOW + 1
        maps = sum((maps.narrow(dim, shift, length) for shift in range(1, _WINDOW)), maps.narrow(dim, 0, length))
    mx, my, squares, product = maps / _WINDOW**2
    unbiased, c1, c2 = _WINDOW**2 / (_WINDOW**2 - 1), (0.01 * 255) ** 2, (0.03 * 255) ** 2
    structure = (2 * unbiased * (product - mx * my) + c2) / (unbiased * (squares - mx * mx - my * my) + c2)
    mx, my = mx + 128, my + 128
    return float(((2 * mx * my + c1) / (mx * mx + my * my + c1) * structure).mean())


class Scores:
    """Pools one method's scores over frames, for each kind of frame apart."""

    def __init__(self) -> None:
        self._sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros(5, dtype=torch.float64))
        self._last: Tensor | None = None

    def add(self, kind: str, frame: Tensor, truth: Tensor, true_step: float) -> None:
        step = 0.0 if self._last is None else rms(frame, self._last)
        self._sums[kind] += torch.tensor([1, rms(frame, truth) ** 2, ssim(frame, truth), step, true_step])
        self._last = frame

    def result(self, kind: str) -> dict[str, float | None] | None:
        if kind not in self._sums:
            return None
        count, error, similarity, step, true_step = self._sums[kind].tolist()
        return {
            "psnr": 10 * math.log10(255**2 / max(error / count, 1e-10)),
            "ssim": similarity / count,
            "motion": step / true_step if true_step else None,
        }


def rms(a: Tensor, b: Tensor) -> float:
    return math.sqrt(float(functional.mse_loss(a, b)))
