"""The motion that a gap shows: the latents', where that is a texture's, at the pace of the last few seconds."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...filters.linalg import factor
from ...texture.motion_map import MIN_TEXTURE_MOTION, MOTION_LAG_SECONDS
from ...texture.resampling import box_blur, resize_bilinear
from ..comparison import ramp
from ..learned import Known

_TEXTURE = (0.3, 0.9)  # a place's usual motion as a share of the model's, counted once for each grey level of it
_UNKNOWN = 255.0  # the usual motion of a model that does not hold it, which leaves all to the last few seconds
_LATENTS_SHARE = 0.75  # of the energy of a step; sampled detail makes up the rest
_MOST_JITTER = 2.0  # times the dynamics' own noise
_JITTER_MEMORY = 0.5
_DRAWN_AT_ONCE = 256


class _Maps(NamedTuple):
    spread: Tensor  # the RMS of the latents' finer motion
    step: Tensor  # the latents' mean square change in one frame
    jitter: Tensor  # the same of a jitter of 1


class Pace(NamedTuple):
    gain: Tensor  # a map, up to 1, for where the scene is calmer than the model
    jitter: Tensor | float  # for a scene that is less predictable than the model: more noise of the dynamics' kind


class Dynamics:
    def __init__(self, known: Known, seed: int) -> None:
        self._known = known
        texture = known.texture
        self.A = texture.A.float().to(texture.device)
        self._root = factor(texture.Q).float().to(texture.device)
        self._random = np.random.default_rng(seed)
        self._white: list[Tensor] = []
        usual = (
            torch.full(texture.block_shape, _UNKNOWN)
            if known.texture.typical_motion is None
            else known.texture.typical_motion
        )
        self._usual = resize_bilinear(usual.to(texture.device), texture.quarter_shape)

    @cached_property
    def maps(self) -> _Maps:
        texture = self._known.texture
        loadings = texture.quarter_luma_loadings

        def half_step(planes: Tensor, A: Tensor) -> Tensor:
            return box_blur((planes - torch.tensordot(A, planes, 1)).mul_(planes).sum(0), 2).clamp_min(1e-3)

        lag = max(1, round(MOTION_LAG_SECONDS * texture.fps))
        fine = torch.cat([some - box_blur(some, 3) for some in loadings.split(16)])
        change = half_step(fine, torch.linalg.matrix_power(self.A, lag))
        jitter = half_step(loadings, self.A @ self.A.T) * 2 / (1 + _JITTER_MEMORY)
        return _Maps(change.sqrt(), 2 * half_step(loadings, self.A), jitter)

    def textured(self, lately: Tensor | None) -> Tensor:
        """A map from 0 to 1. A texture moves most of the time, in training and `lately`, whereas an object passes."""
        usual = self._usual if lately is None else self._usual.minimum(lately)
        return box_blur(ramp(usual / self.maps.spread * usual.clamp_min(MIN_TEXTURE_MOTION), *_TEXTURE))

    def pace(self, step: Tensor | None, presence: Tensor) -> Pace:
        """`step` maps the mean square change in one frame, lately."""
        if step is None:
            return Pace(presence, 0.0)
        step = box_blur(step, 2)
        missing = (presence * (_LATENTS_SHARE * step - self.maps.step)).sum()
        jitter = (missing / ((presence * self.maps.jitter).sum() + 1e-9)).clamp(0, _MOST_JITTER**2)
        gain = (step / (self.maps.step + jitter * self.maps.jitter)).sqrt().clamp_max(1)
        return Pace(presence * gain, jitter.sqrt())

    def white(self) -> Tensor:
        """Standard normal latents. Many are uploaded at once."""
        if not self._white:
            some = self._random.standard_normal((_DRAWN_AT_ONCE, len(self.A)), dtype=np.float32)
            self._white = list(torch.from_numpy(some).to(self.A.device))
        return self._white.pop()

    def sampled(self, x: Tensor, jitter: Tensor) -> tuple[Tensor, Tensor]:
        """Both, one frame later."""
        return self.A @ x + self._root @ self.white(), _JITTER_MEMORY * jitter + self._root @ self.white()
