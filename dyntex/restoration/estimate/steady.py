"""Keeping sensor noise from flickering where the scene is slow.

For a random walk seen through noise of variance R, the Kalman gain is 1 - R / S, where S is the variance of the
innovation, and the filter's steps are then as large as the walk's own. S is measured around each sample, so the gain
is 1 wherever the scene moves by more than the noise.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ...texture.camera import observe_cells
from ...texture.resampling import smooth

_RATE = 0.15  # of the running innovation variance
_SUDDEN = 2.0  # an innovation this many times the noise's variance is motion at once
_LEAST_GAIN = 0.15
_HARMLESS, _FULL_NEED = 1.03, 1.45  # ratios of flicker


class TemporalFilter:
    """An adaptive Kalman filter for each sample of planes (channels, rows, columns)."""

    def __init__(self) -> None:
        self.estimate = torch.zeros(())
        self._variance: Tensor | None = None
        self._count = 0

    def skip(self) -> None:
        self._variance = None
        self._count = 0

    def push(self, planes: Tensor, noise: float) -> Tensor:
        """Updates `estimate` and returns the gain (1, rows, columns)."""
        self._count += 1
        if self._count == 1:
            self.estimate = planes
            return torch.ones_like(planes[:1])
        innovation = planes - self.estimate
        local = smooth(innovation.square().mean(0, keepdim=True))
        rate = max(_RATE, 1 / (self._count - 1))
        self._variance = local if self._variance is None else self._variance.lerp(local, rate)
        S = torch.maximum(self._variance, local / _SUDDEN)
        gain = (1 - noise**2 / (S + 1e-9)).clamp_min(max(_LEAST_GAIN, 1 / self._count))
        self.estimate = self.estimate + gain * innovation
        return gain


def coarsest_octave(blocks: Tensor) -> Tensor:
    return blocks - smooth(blocks)


class _Excess:
    """How much more an estimate's block means flicker than the scene's, over the whole picture."""

    def __init__(self, usual_flicker: Tensor) -> None:
        self._usual = usual_flicker[0]
        self._last: Tensor | None = None
        self._power: Tensor | None = None
        self._count = 0

    def skip(self) -> None:
        self._last = None

    def push(self, estimate: Tensor, y: Tensor, noise: float) -> Tensor:
        """Both are luma (rows, columns). Returns the ratio of RMS steps in the coarsest octave."""
        octave = coarsest_octave(torch.stack([estimate, y]))
        last = self._last
        self._last = octave
        if last is not None:
            self._count += 1
            power = (octave - last).square().mean((1, 2))
            self._power = power if self._power is None else self._power.lerp(power, max(_RATE, 1 / self._count))
        if self._power is None:
            return y.new_ones(())
        estimated, observed = self._power
        of_noise = 2 * 8 / 9 * noise**2
        doubt = of_noise * math.sqrt(3 / (y.numel() * min(self._count, 2 / _RATE)))  # one standard error
        # Under much noise the observation says little of the scene's own flicker, and training's counts.
        trust = self._usual**2 / (self._usual**2 + (2 * doubt) ** 2 + 1e-12)
        scene = self._usual.lerp(observed - of_noise, trust)
        return (estimated / scene.clamp_min(1e-6)).sqrt()


class Steadier:
    """Where an estimate flickers more than the scene, it may change only as readily as the observation's filter."""

    def __init__(self, usual_flicker: Tensor) -> None:
        """`usual_flicker` (1,) is the mean square step of the scene's coarsest octave in training."""
        self._observed = TemporalFilter()
        self._excess = _Excess(usual_flicker)
        self._cells: Tensor | None = None
        self._latents: list[Tensor] = []

    def skip(self) -> None:
        self._observed.skip()
        self._excess.skip()

    def step(self, cells: Tensor, latents: list[Tensor], y: Tensor, noise: float) -> tuple[Tensor, list[Tensor]]:
        """The estimate's cells, steadied place by place; and its latents, or linear images of them, as a whole."""
        excess = self._excess.push(observe_cells(cells[None])[0], y, noise)
        need = ((excess - _HARMLESS) / (_FULL_NEED - _HARMLESS)).clamp(0, 1)
        gain = 1 - need * (1 - self._observed.push(y[None], noise))
        pairs = zip(self._latents or latents, latents, strict=True)
        self._latents = [last.lerp(new, gain.mean()) for last, new in pairs]
        gain = functional.interpolate(gain[None], cells.shape[1:], mode="bilinear")[0]
        self._cells = cells if self._cells is None else self._cells.lerp(cells, gain)
        return self._cells, self._latents
