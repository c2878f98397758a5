"""Keeping the picture alive through a gap, and bringing it back without a jump.

What is shown is always a source plus an offset. With observations, the source is the least-error estimate. In
a gap it is invented: the latents run on under the model's dynamics, and the local detail replays the recent
past, so that its sharpness and motion are those of the frames just seen. When the source changes, the offset
takes up the difference and then fades.
"""

import math
from collections import deque

import numpy as np
import torch
from torch import Tensor

from ..filters.linalg import factor
from .estimator import Estimator
from .picture import Pictures

_HISTORY = 48  # frames of detail kept for replay
_SHORTEST_REPLAY = 8
_RECENT = 24  # frames that set the pace
_LONGEST_STEP = 1.2  # of the usual one


class GapFiller:
    def __init__(self, pictures: Pictures, estimator: Estimator, catch_up: int, seed: int) -> None:
        self._pictures, self._estimator, self._catch_up = pictures, estimator, catch_up
        model = pictures.model
        self._A, self._root = (matrix.float().to(model.device) for matrix in (model.A, factor(model.Q)))
        self._random = np.random.default_rng(seed)
        self._history: deque[tuple[int, Tensor]] = deque(maxlen=_HISTORY)
        self._shown: Tensor | None = None
        self._offset = pictures.of_latents(estimator.x)
        self._frame = self._gap = self._fade = self._cursor = 0
        self._usual, self._memory, self._latent_pace = 0.0, 0.0, 1.0
        self._replay: Tensor | None = None  # None while there is too little past to replay

    def step(self, estimate: Tensor, observed: bool) -> Tensor:
        self._frame += 1
        if observed:
            self._history.append((self._frame, estimate))
            self._shown, self._gap = self._follow(estimate), 0
        else:
            self._shown = self._invent()
            self._gap += 1
        return self._shown

    def _follow(self, estimate: Tensor) -> Tensor:
        if self._gap:  # a short gap leaves little to make up, and must be done with before the next one
            self._fade = min(self._catch_up, 2 * self._gap + 1)
        if self._fade <= 1 or self._shown is None:
            self._fade = 0
            return estimate
        offset = self._invent() - estimate if self._gap else self._decayed(self._offset)
        change = estimate + offset * (1 - 1 / self._fade) - self._shown
        # No step is much longer than usual, unless that is the only way to arrive in time.
        allowed = max(_LONGEST_STEP * self._usual, float(self._pictures.size(estimate - self._shown)) / self._fade)
        shown = self._shown + change * min(1, allowed / max(float(self._pictures.size(change)), 1e-9))
        self._offset, self._fade = shown - estimate, self._fade - 1
        return shown

    def _decayed(self, offset: Tensor) -> Tensor:
        """An offset that evolves like the scene adds no motion of its own."""
        x, cells = self._pictures.split(offset)
        return torch.cat([self._A @ x, self._memory * cells])

    def _white(self) -> Tensor:
        return torch.from_numpy(self._random.standard_normal(len(self._A), dtype=np.float32)).to(self._A.device)

    def _take_pace(self) -> None:
        """Measure the recent motion: its usual step, the latents' part in it, and how long detail lasts."""
        self._usual, self._latent_pace, self._replay = float(self._estimator.usual_step), 1.0, None
        if len(self._history) < _SHORTEST_REPLAY:
            self._memory = 0.95
            return
        pictures, past = self._pictures, torch.stack([picture for _, picture in self._history])
        apart = np.diff([frame for frame, _ in self._history])[-_RECENT:]
        changes = past[-_RECENT - 1 :].diff(dim=0)[torch.from_numpy(apart == apart.min()).to(past.device)]
        self._usual = float(pictures.size(changes).mean()) / math.sqrt(apart.min())
        self._replay = pictures.split(past)[1]
        detail = float(pictures.split(changes)[1].square().mean())
        self._memory = min(max(1 - detail / max(2 * float(self._replay.var(0).mean()), 1e-9), 0), 0.97)
        latent = float(pictures.latent_cells(pictures.split(changes)[0]).square().mean())
        self._latent_pace = math.sqrt(latent / max(latent + detail, 1e-12))

    def _invent(self) -> Tensor:
        pictures, gain = self._pictures, max(float(self._estimator.fine_gain), 1e-3)
        if self._gap == 0:
            self._take_pace()
            self._cursor = _HISTORY
        if self._shown is None:  # nothing was ever observed: start from a sample of the model
            x = self._white()
            return pictures.softened(x, gain)
        x, cells = pictures.split(self._shown)
        drift, push = self._A @ x - x, gain * self._root @ self._white()
        reach = float(pictures.latent_cells(drift + push).square().mean().sqrt())
        if self._replay is None:  # the cells then follow the latents, which so move the whole picture
            reach /= gain
        speed = self._latent_pace * self._usual / max(reach, 1e-9)
        # Running the drift faster than the model would be unstable, so extra motion comes from the noise.
        move = min(speed, 1) * drift + min(speed, 2) * push
        if self._replay is None:
            target = (1 / gain - 1) * pictures.latent_cells(x + move)
            before = (1 / gain - 1) * pictures.latent_cells(x)
        else:
            if self._cursor >= len(self._replay) - 1:
                self._cursor = self._splice(self._replay, cells)
            before, target = self._replay[self._cursor], self._replay[self._cursor + 1]
            self._cursor += 1
        change = torch.cat([move, target + self._memory * (cells - before) - cells])
        size = max(float(pictures.size(change)), 1e-9)
        return self._shown + change * min(1, _LONGEST_STEP * self._usual / size)

    def _splice(self, replay: Tensor, cells: Tensor) -> int:
        """Where the replay starts: the best match among a few frames of the older half."""
        candidates = self._random.integers(len(replay) // 2, size=4).tolist()
        return min(candidates, key=lambda index: float((replay[index] - cells).square().sum()))
