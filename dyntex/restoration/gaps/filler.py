"""The picture in a gap, and its way back.

It is the background, plus the latents' motion where there is texture, plus an offset that makes it continue the last
frame and then fades. The latents run on under the model's dynamics, so nothing is replayed and nothing loops.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...texture.resampling import box_blur
from ..background.backdrop import Backdrop
from ..estimate.estimator import Estimate
from ..estimate.factors import Factors
from ..learned import Known
from ..parameters import FORECAST_LAGS, interpolate_log
from ..pyramid import Picture
from .memory import Memory, Recalled
from .motion import Dynamics, Pace

_FADE_SECONDS = 0.25  # a time constant: after a second, 2% of an object is left


@dataclass
class _Gap:
    background: Picture
    presence: Tensor  # a map: how far a place is texture
    pace: Pace
    fine_weight: Tensor | None  # see `Estimate`
    x: Tensor
    jitter: Tensor
    offset: Picture | None = None
    age: int = 0


class GapFiller:
    """If `alive`, the latents are sampled. If not, they are predicted, and the picture fades to a still one."""

    def __init__(self, known: Known, factors: Factors, alive: bool, catch_up: int, seed: int) -> None:
        self._texture = known.texture
        self._forecast = known.learned.regression.forecast_weights
        self._included = known.included()
        self._factors = factors
        self._alive = alive
        self._catch_up = catch_up * alive
        self._dynamics = Dynamics(known, seed)
        self._memory = Memory()
        self._gap: _Gap | None = None
        self._shown: Picture | None = None
        self._estimate: Estimate | None = None
        self._missed = 0
        self._fade = 0  # frames that the present catching up takes
        self._caught = 0  # those that have passed

    @property
    def is_active(self) -> bool:
        """Whether the last frame was invented, wholly or in part."""
        return self._gap is not None

    def observed(self, picture: Picture, estimate: Estimate, fps: float) -> Picture:
        """The same picture. After a gap, its texture crosses over from the invented one; objects show at once."""
        self._memory.update(picture, self._missed, fps)
        if self._missed:  # a short gap leaves little to make up, and must be done with before the next one
            self._fade = min(self._catch_up, 2 * self._missed + 1)
            self._caught = self._missed = 0
        self._caught += 1
        if self._gap is not None and self._caught < self._fade:
            picture = picture.towards(self._next(self._gap, fps), self._gap.presence * (1 - self._caught / self._fade))
        else:
            self._gap = None
        self._estimate = estimate
        self._shown = picture
        return picture

    def missing(self, backdrop: Backdrop, fps: float) -> Picture:
        if self._gap is None or not self._missed:
            self._gap = self._start(backdrop)
        self._missed += 1
        self._shown = self._next(self._gap, fps)
        return self._shown

    def _start(self, backdrop: Backdrop) -> _Gap:
        last = self._shown
        recalled = Recalled(backdrop.picture(), None) if last is None else self._memory.recall(last)
        presence = self._dynamics.textured(recalled.motion) * box_blur(backdrop.model_fit, 4) * self._included
        pace = self._dynamics.pace(self._memory.step if self._alive else None, presence)
        still = torch.zeros_like(self._dynamics.A[0])
        if last is None or self._estimate is None:  # nothing was ever observed: a sample of the model
            x = self._dynamics.white() if self._alive else still
            return _Gap(recalled.background, presence, pace, self._included, x, still)
        # A few frames leave much of a texture frozen in their mean, so there the model's mean frame serves.
        background = last.towards(recalled.background.towards(backdrop.picture(), presence), self._included)
        gap = _Gap(background, presence, pace, self._estimate.fine_weight, self._estimate.x, still)
        gap.offset = last.plus(self._source(gap) if self._alive else background, -1)
        return gap

    def _source(self, gap: _Gap, share: Tensor | float = 1.0) -> Picture:
        x = share * gap.x + gap.pace.jitter * gap.jitter
        cells = self._texture.quarter_image(x)
        cells = self._factors.natural(cells) if self._alive else cells
        picture = gap.background._replace(cells=gap.background.cells.addcmul(gap.pace.gain, cells))
        if gap.fine_weight is None:
            return picture
        return self._factors.with_fine(picture, x, gap.fine_weight * gap.pace.gain)

    def _next(self, gap: _Gap, fps: float) -> Picture:
        gap.age += 1
        left: Tensor | float = math.exp(-gap.age / (_FADE_SECONDS * fps))
        if self._alive:
            gap.x, gap.jitter = self._dynamics.sampled(gap.x, gap.jitter)
            picture = self._source(gap)
        else:  # a learned mix of the last picture and the prediction
            gap.x = self._dynamics.A @ gap.x
            fading = min(1, 2 ** (1 - gap.age / FORECAST_LAGS[-1]))
            held, predicted = fading * interpolate_log(self._forecast, FORECAST_LAGS, gap.age)
            picture = self._source(gap, predicted)
            left = left + gap.presence * (held - left)
        return picture if gap.offset is None else picture.plus(gap.offset, left)
