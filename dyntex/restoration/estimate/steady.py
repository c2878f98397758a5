"""Temporal smoothing of an estimate, so that sensor noise does not flicker where the scene is slow."""

import math

import torch
from torch import Tensor

from ...texture.grids import observe_quarter
from ...texture.resampling import resize_bilinear
from ..clean.temporal import RATE, TemporalFilter
from ..comparison import finest_octave, ramp
from ..pyramid import shape_of

_EXCESS = (1.03, 1.45)  # ratios of flicker, from harmless to calling for all the smoothing there is


class _Excess:
    """How much more an estimate's block means flicker than the scene's, over the whole picture."""

    def __init__(self, usual_flicker: Tensor) -> None:
        self._usual = usual_flicker[0]
        self._last: Tensor | None = None
        self._power: Tensor | None = None
        self._count = 0

    def skip(self) -> None:
        self._last = None

    def update(self, estimate: Tensor, y: Tensor, noise: float) -> Tensor:
        """Both are luma (rows, columns). Returns the ratio of RMS steps in the coarsest octave."""
        octave = finest_octave(torch.stack([estimate, y]))
        last = self._last
        self._last = octave
        if last is not None:
            self._count += 1
            power = (octave - last).square().mean((1, 2))
            self._power = power if self._power is None else self._power.lerp(power, max(RATE, 1 / self._count))
        if self._power is None:
            return y.new_ones(())
        estimated, observed = self._power
        of_noise = 2 * 8 / 9 * noise**2
        doubt = of_noise * math.sqrt(3 / (y.numel() * min(self._count, 2 / RATE)))  # one standard error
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
        self._x: Tensor | None = None

    def skip(self) -> None:
        self._observed.skip()
        self._excess.skip()

    def step(self, cells: Tensor, x: Tensor, y: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        """The estimate's cells, steadied place by place; and its latents, as a whole."""
        excess = self._excess.update(observe_quarter(cells[None])[0], y, noise)
        need = ramp(excess, *_EXCESS)
        gain = 1 - need * (1 - self._observed.update(y[None], noise))
        self._x = x if self._x is None else self._x.lerp(x, gain.mean())
        gain = resize_bilinear(gain, shape_of(cells))
        self._cells = cells if self._cells is None else self._cells.lerp(cells, gain)
        return self._cells, self._x
