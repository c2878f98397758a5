"""Following a change of exposure: observed = gain x scene + offset, clipped to 0..255.

The light is measured by generalised least squares against the scene's own covariance, C C' + R, so that what the
scene does by itself (foam that spreads, a flame that flares) counts for little. Training records how far that
measure wanders under steady light. Within that range the light is taken as steady, exactly.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._support.errors import warn
from ...texture.camera import observe_cells
from ...texture.texture import Texture
from ..estimate.regression import observation_variance

_PRIOR_SPREAD = (0.25, 30.0)  # of the gain, and of the offset in grey levels
_LEAST_SPREAD = (0.004, 0.5)  # under steady light
_GAINS = (0.4, 2.5)
_LARGEST_OFFSET = 80.0
_MOST_CLIPPED = 0.4  # of the picture
_OUTLIER = 3.0  # standard deviations beyond which a block counts no further: it may be an object
_STEADY_WITHIN, _CHANGED_BEYOND = 3.5, 5.0  # standard deviations of the measure
_RATE = 0.3
_ITERATIONS = 3


@dataclass(frozen=True)
class Light:
    gain: float = 1.0
    offset: float = 0.0

    def apply(self, levels: Tensor) -> Tensor:
        return levels * self.gain + self.offset

    def undo(self, levels: Tensor) -> Tensor:
        return (levels - self.offset) / self.gain

    def clipped_off(self, levels: Tensor) -> Tensor:
        """What clipping takes from these levels of the scene under this light."""
        lit = self.apply(levels.clamp(0, 255))
        return lit - lit.clamp(0, 255)


STEADY = Light()


class LightMeter:
    """Measures (gain - 1, offset at the mean level) in centred observations."""

    def __init__(self, mean: Tensor, C: Tensor, residual_variance: Tensor, noise: float) -> None:
        R = observation_variance(residual_variance, noise)
        self.level = mean.mean()
        H = torch.stack([mean.flatten() - self.level, torch.ones_like(R)], 1)
        # Woodbury: (C C' + R)^-1 H.
        weighted = C / R[:, None]
        inner = torch.eye(C.shape[1], device=C.device) + C.T @ weighted
        whitened = H / R[:, None] - weighted @ torch.linalg.solve_ex(inner, weighted.T @ H).result
        prior = torch.tensor(_PRIOR_SPREAD).pow(-2).diag().to(C.device)
        self._measure = torch.linalg.solve_ex(H.T @ whitened + prior, whitened.T).result
        self._limit = _OUTLIER * (C.square().sum(1) + R).sqrt()
        self.noise_covariance = noise**2 * self._measure @ self._measure.T

    def __call__(self, y: Tensor) -> Tensor:
        """(..., rows, columns) gives (..., 2)."""
        return y.flatten(-2).clamp(-self._limit, self._limit) @ self._measure.T


class LightTracker:
    def __init__(self, texture: Texture, residual_variance: Tensor, steady_covariance: Tensor) -> None:
        self._texture = texture
        self._residual_variance = residual_variance
        self._steady_covariance = steady_covariance.cpu().numpy() + np.diag(np.square(_LEAST_SPREAD))
        self._level = float(texture.mean_observation.mean())
        self._meter: LightMeter | None = None
        self._noise = 0.0
        self._precision = np.zeros((2, 2))
        self._change = np.zeros(2)  # (gain - 1, offset at the mean level), smoothed
        self._warned = False
        self.light = STEADY

    def follow(self, y: Tensor, scene: Tensor, noise: float) -> None:
        """Take a centred observation in its own light. `scene` is the last picture's cells, in the model's."""
        mean = self._texture.mean_observation
        if self._meter is None or noise != self._noise:
            self._noise = noise
            self._meter = LightMeter(mean, self._texture.C, self._residual_variance, noise)
            self._precision = np.linalg.inv(self._steady_covariance + self._meter.noise_covariance.cpu().numpy())
        measured = self._change
        for _ in range(_ITERATIONS):
            light = self._light_of(measured)
            clipped_off = observe_cells(light.clipped_off(scene)[None])[0]
            step = light.gain * self._meter(light.undo(y + mean + clipped_off) - mean).cpu().numpy()
            measured = measured + step
            if self._distance(step) < _STEADY_WITHIN:
                break
        jumped = self._distance(measured - self._change) > _CHANGED_BEYOND
        wanted = measured if jumped else self._change + _RATE * (measured - self._change)
        self._change = np.clip(wanted, self._lowest(), self._highest())
        share = np.interp(self._distance(self._change), (_STEADY_WITHIN, _CHANGED_BEYOND), (0, 1))
        self.light = self._light_of(share * self._change)
        if self.light != STEADY and not self._warned:
            self._check_reach(scene, at_limit=bool((self._change != wanted).any()))

    def _lowest(self) -> tuple[float, float]:
        return _GAINS[0] - 1, (_GAINS[0] - 1) * self._level - _LARGEST_OFFSET

    def _highest(self) -> tuple[float, float]:
        return _GAINS[1] - 1, (_GAINS[1] - 1) * self._level + _LARGEST_OFFSET

    def _distance(self, change: np.ndarray) -> float:
        return float(np.sqrt(change @ self._precision @ change))

    def _light_of(self, change: np.ndarray) -> Light:
        extra_gain, lift = np.clip(change, self._lowest(), self._highest()).tolist()
        return Light(1 + extra_gain, lift - extra_gain * self._level)

    def _check_reach(self, scene: Tensor, at_limit: bool) -> None:
        clipped = float((self.light.clipped_off(scene).abs() > 25).float().mean())
        if at_limit or clipped > _MOST_CLIPPED or abs(self.light.offset) > _LARGEST_OFFSET:
            self._warned = True
            warn(
                f"the light is out of reach (gain {self.light.gain:.2f}, offset {self.light.offset:+.0f} levels): "
                "the footage does not fit the model. Train one in this light, or check that the scene is the same"
            )
