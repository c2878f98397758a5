"""Watching the observations: their noise level, their clipping, and whether they fit the model."""

import math

import torch
from torch import Tensor

from .._support.errors import warn
from .._support.names import DEFAULT_NOISE
from .camera import CELL, observe_cells, to_cells
from .detail import Detail
from .model import TextureModel
from .noise_level import NoiseEstimator

_RETUNE = 1.12  # the ratio by which a noise estimate must move before the filter follows it
_WINDOW = 8
_SURPRISE = 2.5  # footage of the same scene stays near 1
_SHIFT_PIXELS = 3.5
_SIGNIFICANT = 40  # a chi-square with two degrees of freedom, inflated since neighbouring blocks are correlated


class Monitor:
    def __init__(self, model: TextureModel, detail: Detail, noise: float | None) -> None:
        self._model, self._detail = model, detail
        self._estimator = NoiseEstimator(detail.roughness_variance) if noise is None else None
        self.noise = DEFAULT_NOISE if noise is None else noise
        self._frame, self._seen, self._streak = -1, 0, 0
        self._last = torch.zeros_like(model._mean_observation)
        self._innovations: list[Tensor] = []
        self._warned = False
        # How the mean frame's observation changes for each pixel that the scene moves down, and right.
        cells = to_cells(model.mean[None])
        slopes = [observe_cells(torch.gradient(cells, spacing=CELL, dim=dim)[0]).flatten() for dim in (2, 3)]
        self._slopes = -torch.stack(slopes, 1)

    def prepare(self, observation: Tensor | None) -> Tensor | None:
        """The observation less the mean frame's, repaired where it is clipped or NaN. Updates `noise`."""
        self._frame += 1
        y = None if observation is None else self._repaired(observation)
        self._seen += y is not None
        self._streak = 0 if y is None else self._streak + 1
        if self._estimator is not None:
            self._estimator.push(y)
            if y is not None and (self._seen <= 8 or self._seen % 16 == 0):
                estimate = self._estimator.estimate()
                if self._seen == 1 or abs(math.log(estimate / self.noise)) > math.log(_RETUNE):
                    self.noise = estimate
        return y

    def _repaired(self, observation: Tensor) -> Tensor:
        """A value at 0 or 255 stands for all beyond it, and becomes their mean under the noise."""
        mean = self._model._mean_observation
        recent = (mean + self._last).clamp(0, 255)
        margin = torch.minimum(recent, 255 - recent).clamp_max(5 * self.noise) / max(self.noise, 1e-6)
        beyond = self.noise * (math.sqrt(2 / math.pi) / _erfcx(margin / math.sqrt(2)) - margin)
        value = observation + beyond * ((observation == 255).float() - (observation == 0).float())
        y = torch.where(observation.isnan(), self._last, value - mean)
        self._last = torch.lerp(self._last, y, 0.3)
        return y

    def check(self, y: Tensor, predicted: Tensor) -> None:
        """Warn once if the innovations stay far larger than on out-of-fold frames, or look like a shifted scene."""
        if self._warned or (self._streak == 1 and self._seen > 1):
            return
        self._innovations.append(y.flatten() - predicted)
        if len(self._innovations) < _WINDOW:
            return
        innovations, usual = torch.stack(self._innovations), self._detail.innovation_variance
        self._innovations.clear()
        variance = usual + 0.3 * usual.mean() + 4
        surprise = float((innovations.square() / (variance + self.noise**2)).mean())
        lasting, weights = innovations.mean(0), 1 / (variance + self.noise**2 / _WINDOW)
        information, evidence = self._slopes.T * weights @ self._slopes, self._slopes.T @ (weights * lasting)
        shift = torch.linalg.solve(information.cpu() + 1e-6 * torch.eye(2), evidence.cpu())
        explained, total = float(shift @ evidence.cpu()), float(lasting @ (weights * lasting))
        moved = float(shift.norm()) > _SHIFT_PIXELS and explained > max(_SIGNIFICANT, 0.1 * total)
        if surprise > _SURPRISE or moved:
            self._warned = True
            sign = "look like a shifted scene" if moved else f"have {surprise:.1f} times the expected variance"
            warn(
                f"the footage does not fit the model around frame {self._frame}: its innovations {sign}. "
                "Is it another scene, or has the camera moved?"
            )


def _erfcx(values: Tensor) -> Tensor:
    return torch.erfc(values) * values.square().exp()
