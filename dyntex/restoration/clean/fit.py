"""Noticing footage that does not fit the model."""

import torch
from torch import Tensor

from ..._support.errors import warn
from ...texture.camera import CELL, observe_cells
from ...texture.texture import Texture

_WINDOW = 8
_SURPRISE = 2.5  # footage of the same scene stays near 1
_SHIFT_PIXELS = 3.5
_SIGNIFICANT = 40  # a chi-square with two degrees of freedom, inflated since neighbouring blocks are correlated


class FitMonitor:
    """Warns once if the innovations stay far larger than on out-of-fold frames, or look like a shifted scene."""

    def __init__(self, texture: Texture, innovation_variance: Tensor) -> None:
        self._variance = innovation_variance + 0.3 * innovation_variance.mean() + 4
        self._innovations: list[Tensor] = []
        self._warned = False
        # How the mean frame's observation changes for each pixel that the scene moves down, and right.
        gradients = torch.gradient(texture.mean_cells[None], spacing=CELL, dim=(2, 3))
        self._slopes = -torch.stack([observe_cells(gradient).flatten() for gradient in gradients], 1)

    def check(self, innovation: Tensor, noise: float, frame: int) -> None:
        if self._warned:
            return
        self._innovations.append(innovation)
        if len(self._innovations) < _WINDOW:
            return
        innovations = torch.stack(self._innovations)
        self._innovations.clear()
        surprise = float((innovations.square() / (self._variance + noise**2)).mean())
        shifted = self._is_shifted(innovations.mean(0), noise)
        if surprise > _SURPRISE or shifted:
            self._warned = True
            sign = "look like a shifted scene" if shifted else f"have {surprise:.1f} times the expected variance"
            warn(
                f"the footage does not fit the model around frame {frame}: its innovations {sign}. "
                "Is it another scene, or has the camera moved?"
            )

    def _is_shifted(self, lasting: Tensor, noise: float) -> bool:
        weights = 1 / (self._variance + noise**2 / _WINDOW)
        information = (self._slopes.T * weights @ self._slopes).cpu()
        evidence = (self._slopes.T @ (weights * lasting)).cpu()
        shift = torch.linalg.solve(information + 1e-6 * torch.eye(2), evidence)
        explained = float(shift @ evidence)
        total = float(lasting @ (weights * lasting))
        return float(shift.norm()) > _SHIFT_PIXELS and explained > max(_SIGNIFICANT, 0.1 * total)
