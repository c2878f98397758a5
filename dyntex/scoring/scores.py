"""Scores of restored frames against the truth."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._support.devices import has_float64
from ..texture.grids import luma

_WINDOW = 7
_OCTAVES = 5  # the coarsest is at the scale of the paper's blocks


def ssim(a: Tensor, b: Tensor) -> Tensor:
    """SSIM (Wang et al., 2004) of two RGB frames' luma, with a uniform 7x7 window and sample covariances."""
    x = luma(a) - 128  # centred, to keep the variances accurate in float32
    y = luma(b) - 128
    maps = torch.stack([x, y, x * x + y * y, x * y])
    for dim in (1, 2):
        length = maps.shape[dim] - _WINDOW + 1
        maps = sum((maps.narrow(dim, shift, length) for shift in range(1, _WINDOW)), maps.narrow(dim, 0, length))
    mean_x, mean_y, squares, product = maps / _WINDOW**2
    unbiased = _WINDOW**2 / (_WINDOW**2 - 1)
    covariance = unbiased * (product - mean_x * mean_y)
    variances = unbiased * (squares - mean_x**2 - mean_y**2)
    structure = (2 * covariance + (0.03 * 255) ** 2) / (variances + (0.03 * 255) ** 2)
    brightness = 1 - (mean_x - mean_y) ** 2 / ((mean_x + 128) ** 2 + (mean_y + 128) ** 2 + (0.01 * 255) ** 2)
    return (brightness * structure).mean()


def _widened(values: Tensor) -> Tensor:
    """For sums over frames. They stay on the device, so that no frame waits for it."""
    return values.double() if has_float64(values.device) else values


class Analysed(NamedTuple):
    """A frame, and its luma as a Laplacian pyramid, finest octave first."""

    rgb: Tensor
    octaves: list[Tensor]

    @classmethod
    def of(cls, frame: Tensor) -> "Analysed":
        rgb = frame.float()
        level = luma(rgb)[None, None]
        octaves: list[Tensor] = []
        while len(octaves) < _OCTAVES and min(level.shape[2:]) > 1:
            coarser = functional.avg_pool2d(level, 2)
            octaves.append(level - functional.interpolate(coarser, level.shape[2:], mode="bilinear"))
            level = coarser
        return cls(rgb, octaves)


@dataclass
class _Motion:
    """How much a video varies, octave by octave: about its own mean frame, and from frame to frame."""

    frames: int = 0
    means: list[Tensor] = field(default_factory=list)
    spread: Tensor | float = 0.0
    change: Tensor | float = 0.0
    steps: Tensor | float = 0.0  # the sum of RMS changes in RGB

    def add(self, frame: Analysed, last: Analysed | None) -> None:
        self.frames += 1
        self.means = self.means or [octave.clone() for octave in frame.octaves]
        # Welford's update.
        self.spread = self.spread + _distances(frame.octaves, self.means) * (1 - 1 / self.frames)
        for mean, octave in zip(self.means, frame.octaves, strict=True):
            mean.lerp_(octave, 1 / self.frames)
        if last is not None:
            self.change = self.change + _distances(frame.octaves, last.octaves)
            self.steps = self.steps + _widened(functional.mse_loss(frame.rgb, last.rgb).sqrt())


def _distances(these: list[Tensor], those: list[Tensor]) -> Tensor:
    return _widened(torch.stack([functional.mse_loss(a, b) for a, b in zip(these, those, strict=True)]))


def _ratios(shown: Tensor | float, true: Tensor | float) -> list[float] | None:
    ratios = torch.as_tensor(shown / true if isinstance(true, Tensor) else torch.nan).sqrt().cpu()
    return ratios.tolist() if ratios.isfinite().all() else None


@dataclass
class _Totals:
    error: Tensor | float = 0.0
    similarity: Tensor | float = 0.0
    shown: _Motion = field(default_factory=_Motion)
    true: _Motion = field(default_factory=_Motion)


class Scores:
    """Pools one method's scores over frames, for each kind of frame apart."""

    def __init__(self, with_ssim: bool = True) -> None:
        self._with_ssim = with_ssim
        self._totals: dict[str, _Totals] = {}
        self._last_shown: Analysed | None = None
        self._last_true: Analysed | None = None

    def add(self, kind: str, frame: Tensor, truth: Analysed) -> None:
        shown = Analysed.of(frame)
        totals = self._totals.setdefault(kind, _Totals())
        totals.error = totals.error + _widened(functional.mse_loss(shown.rgb, truth.rgb))
        if self._with_ssim:
            totals.similarity = totals.similarity + _widened(ssim(shown.rgb, truth.rgb))
        totals.shown.add(shown, self._last_shown)
        totals.true.add(truth, self._last_true)
        self._last_shown = shown
        self._last_true = truth

    def result(self, kind: str) -> dict[str, Any] | None:
        if kind not in self._totals:
            return None
        totals = self._totals[kind]
        shown = totals.shown
        true = totals.true
        true_steps = float(true.steps)
        return {
            "psnr": 10 * math.log10(255**2 / max(float(totals.error) / shown.frames, 1e-10)),
            **({"ssim": float(totals.similarity) / shown.frames} if self._with_ssim else {}),
            "motion": float(shown.steps) / true_steps if true_steps else None,
            "detail": _ratios(shown.spread, true.spread),
            "flicker": _ratios(shown.change, true.change),
        }
