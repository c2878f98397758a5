"""Keeping the picture alive through a gap, and bringing it back without a jump.

What is shown is always a source plus an offset. With observations, the source is the least-error estimate. In
a gap it is invented: the latents run on under the model's dynamics, and the cells replay the recent past, so that
sharpness and motion are those of the frames just seen. Sampled detail cannot stand in for that replay: it holds
only what the observation never shows. When the source changes, the offset takes up the difference and then fades.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...filters.linalg import factor
from ...texture.texture import Texture
from ..picture import Picture, latent_cells, moving_cells, softened
from .estimator import Estimator

_HISTORY = 48  # frames kept for replay
_SHORTEST_REPLAY = 8
_RECENT = 24  # frames that set the pace
_LONGEST_STEP = 1.2  # of the usual one


class _Seen(NamedTuple):
    frame: int
    picture: Picture


class _Pace(NamedTuple):
    """The recent motion."""

    usual_step: Tensor
    latent_share: Tensor | float  # of a step
    memory: Tensor | float  # how much of the cells is left after a frame
    replay: list[Tensor]  # cells; empty while there is too little past


def _rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt().clamp_min(1e-9)


class GapFiller:
    def __init__(self, texture: Texture, estimator: Estimator, catch_up: int, seed: int) -> None:
        self._texture = texture
        self._estimator = estimator
        self._catch_up = catch_up
        self._A = texture.A.float().to(texture.device)
        self._root = factor(texture.Q).float().to(texture.device)
        self._random = np.random.default_rng(seed)
        self._closing_white = torch.zeros_like(self._A[0])  # for the frame after a gap, which has uploads of its own
        self._history: deque[_Seen] = deque(maxlen=_HISTORY)
        self._shown: Picture | None = None
        self._offset: Picture | None = None
        self._pace = _Pace(estimator.usual_step, 1.0, 0.0, [])
        self._frame = 0
        self._gap = 0  # frames missed in a row
        self._fade = 0  # frames left in which to catch up
        self._cursor = 0  # in the replay

    @property
    def presence(self) -> float:
        """From 0 to 1: how far the picture has caught up after a gap."""
        return 1 - self._fade / max(self._catch_up, 1)

    def step(self, estimate: Picture, observed: bool) -> Picture:
        self._frame += 1
        if observed:
            self._history.append(_Seen(self._frame, estimate))
            self._shown = self._follow(estimate)
            self._gap = 0
        else:
            white, self._closing_white = self._white_pair()
            self._shown = self._invent(white)
            self._gap += 1
        return self._shown

    def _size(self, change: Picture) -> Tensor:
        """The RMS of a change, in grey levels, at the resolution of cells."""
        return _rms(moving_cells(self._texture, change))

    def _follow(self, estimate: Picture) -> Picture:
        if self._gap:  # a short gap leaves little to make up, and must be done with before the next one
            self._fade = min(self._catch_up, 2 * self._gap + 1)
        if self._fade <= 1 or self._shown is None:
            self._fade = 0
            return estimate
        if self._gap or self._offset is None:
            offset = self._invent(self._closing_white) - estimate
        else:  # an offset that evolves like the scene adds no motion of its own
            offset = Picture(self._A @ self._offset.x, self._pace.memory * self._offset.cells)
        change = estimate + offset * (1 - 1 / self._fade) - self._shown
        # No step is much longer than usual, unless that is the only way to arrive in time.
        allowed = torch.maximum(_LONGEST_STEP * self._pace.usual_step, self._size(estimate - self._shown) / self._fade)
        shown = self._shown + change * (allowed / self._size(change)).clamp_max(1)
        self._offset = shown - estimate
        self._fade -= 1
        return shown

    def _white_pair(self) -> Tensor:
        pair = self._random.standard_normal((2, len(self._A)), dtype=np.float32)
        return torch.from_numpy(pair).to(self._A.device)

    def _measure_pace(self) -> _Pace:
        if len(self._history) < _SHORTEST_REPLAY:
            return _Pace(self._estimator.usual_step, latent_share=1.0, memory=0.95, replay=[])
        x = torch.stack([seen.picture.x for seen in self._history])
        cells = torch.stack([seen.picture.cells for seen in self._history])
        apart = np.diff([seen.frame for seen in self._history])[-_RECENT:]
        closest = (np.flatnonzero(apart == apart.min()) + len(x) - len(apart)).tolist()
        latent_steps = latent_cells(self._texture, torch.stack([x[k] - x[k - 1] for k in closest]))
        cell_steps = torch.stack([cells[k] - cells[k - 1] for k in closest])
        sizes = (latent_steps + cell_steps).square().mean((1, 2, 3)).sqrt()
        latent_power = latent_steps.square().mean()
        cell_power = cell_steps.square().mean()
        spread = (cells - cells.mean(0)).square_().mean() * len(cells) / (len(cells) - 1)
        return _Pace(
            usual_step=sizes.mean() / math.sqrt(apart.min()),
            latent_share=(latent_power / (latent_power + cell_power + 1e-12)).sqrt(),
            memory=(1 - cell_power / (2 * spread + 1e-9)).clamp(0, 0.97),
            replay=[seen.picture.cells for seen in self._history],
        )

    def _invent(self, white: Tensor) -> Picture:
        texture = self._texture
        gain = self._estimator.fine_gain.clamp_min(1e-3)
        if self._gap == 0:
            self._pace = self._measure_pace()
            self._cursor = _HISTORY
        if self._shown is None:  # nothing was ever observed: start from a sample of the model
            return softened(texture, white, gain)
        pace = self._pace
        shown = self._shown
        drift = self._A @ shown.x - shown.x
        push = gain * self._root @ white
        reach = _rms(latent_cells(texture, drift + push))
        if not pace.replay:  # the cells then follow the latents, which so move the whole picture
            reach = reach / gain
        speed = pace.latent_share * pace.usual_step / reach
        # Running the drift faster than the model would be unstable, so extra motion comes from the noise.
        move = speed.clamp_max(1) * drift + speed.clamp_max(2) * push
        if pace.replay:
            if self._cursor >= len(pace.replay) - 1:
                self._cursor = self._splice(pace.replay, shown.cells)
            before = pace.replay[self._cursor]
            target = pace.replay[self._cursor + 1]
            self._cursor += 1
        else:
            before = (1 / gain - 1) * latent_cells(texture, shown.x)
            target = (1 / gain - 1) * latent_cells(texture, shown.x + move)
        change = Picture(move, target + pace.memory * (shown.cells - before) - shown.cells)
        return shown + change * (_LONGEST_STEP * pace.usual_step / self._size(change)).clamp_max(1)

    def _splice(self, replay: list[Tensor], cells: Tensor) -> int:
        """Where the replay starts: the best match among a few frames of the older half."""
        candidates = self._random.integers(len(replay) // 2, size=4).tolist()
        return candidates[int(torch.stack([_rms(replay[index] - cells) for index in candidates]).argmin())]
