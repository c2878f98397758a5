"""Choosing, for each tile, the stretch of training footage that it borrows its detail from.

Tiles overlap by half. Each follows a track: a run of the bank, a time in it that advances by one frame at each
step, and a shift. A challenger is improved at each step by random search and from the neighbours, as in PatchMatch
(Barnes et al., 2009). It takes over, by a crossfade, when it matches clearly better or the track's run is ending.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..learned import Bank

HOP = 4  # cells between tiles, which are twice as wide
_REACH = 5  # cells from a tile's centre over which it is matched
_SPACING = 2  # cells between the matched samples
_RANDOM_TRIES = 4
_NEARBY_TRIES = 3
_SPREAD = 8.0  # cells: the standard deviation of a random shift
_CLEARLY_BETTER = 0.7
_SLIGHT = 4.0  # a mismatch that is not worth a switch
_FIRST_SEARCHES = 6


class Tracks(NamedTuple):
    """Integers (..., tile rows, tile columns). Shifts are in cells."""

    run: Tensor
    time: Tensor
    down: Tensor
    right: Tensor

    def advanced(self) -> "Tracks":
        return self._replace(time=self.time + 1)

    def where(self, keep: Tensor, other: "Tracks") -> "Tracks":
        return Tracks(*(torch.where(keep, mine, theirs) for mine, theirs in zip(self, other, strict=True)))

    def pick(self, index: Tensor) -> "Tracks":
        return Tracks(*(field.gather(0, index[None])[0] for field in self))


def _joined(*several: Tracks) -> Tracks:
    """Along a first dimension of candidates."""
    return Tracks(
        *(torch.cat([part.reshape(-1, *part.shape[-2:]) for part in parts]) for parts in zip(*several, strict=True))
    )


class Follower:
    """After each `step`, a tile shows sin(angle) of `current` and cos(angle) of `previous`."""

    def __init__(self, bank: Bank, seed: int) -> None:
        self._runs, self._length, self._rows, self._columns, _ = bank.guides.shape
        self._device = bank.guides.device
        self._guides = bank.guides.view(torch.int32).flatten()  # a cell's four planes move as one number
        self._fade = min(max(float(bank.fade_frames), 1.0), max(self._length / 3, 1.0))
        self._random = np.random.default_rng([seed, 1])
        down, right = (torch.arange(0, side + HOP, HOP, device=self._device) for side in (self._rows, self._columns))
        self._centre_down, self._centre_right = torch.meshgrid(down, right, indexing="ij")
        self._samples = self._sample_cells()
        self.current = self.previous = self._challenger = self._at_random(1).pick(torch.zeros_like(self._centre_down))
        self.angle = torch.full(self._centre_down.shape, math.pi / 2, device=self._device)
        self._started = False

    def _sample_cells(self) -> Tensor:
        """The flat cell numbers on which each tile is matched, (tile rows, tile columns, samples)."""
        offsets = torch.arange(-_REACH, _REACH + 1, _SPACING, device=self._device)
        rows = (self._centre_down[..., None] + offsets).clamp(0, self._rows - 1)
        columns = (self._centre_right[..., None] + offsets).clamp(0, self._columns - 1)
        return (rows[..., :, None] * self._columns + columns[..., None, :]).flatten(2).int()

    def origin(self, tracks: Tracks) -> Tensor:
        """What to add to a cell's flat number to find its source in the bank. Past its end, a run plays backwards."""
        last = max(self._length - 1, 1)
        time = (last - (tracks.time % (2 * last) - last).abs()).clamp_max(self._length - 1)
        return ((tracks.run * self._length + time) * self._rows + tracks.down) * self._columns + tracks.right

    def step(self, guide: Tensor) -> None:
        """Advance by one frame, whose guide is int8 (cell rows, cell columns, 4)."""
        wanted = self._gather(guide.view(torch.int32).flatten(), self._samples)
        if not self._started:
            for _ in range(_FIRST_SEARCHES):
                self._search(wanted)
                self.current = self.previous = self._challenger
            self._started = True
            return
        self.current = self.current.advanced()
        self.previous = self.previous.advanced()
        self._challenger = self._challenger.advanced()
        challenge = self._search(wanted)
        beaten = challenge + _SLIGHT < _CLEARLY_BETTER * self._mismatch(self.current, wanted)
        ending = self.current.time >= self._length - self._fade
        switch = (beaten | ending) & (self.angle > math.pi / 2 - 1e-3)
        self.previous = self.current.where(switch, self.previous)
        self.current = self._challenger.where(switch, self.current)
        self.angle = (self.angle * ~switch + math.pi / 2 / self._fade).clamp_max(math.pi / 2)

    def _search(self, wanted: Tensor) -> Tensor:
        """Improve the challenger, and return its mismatch."""
        candidates = _joined(self._challenger, self._neighbours(), self._nearby(), self._at_random(_RANDOM_TRIES))
        candidates = self._allowed(candidates)
        mismatch, best = self._mismatch(candidates, wanted).min(0)
        self._challenger = candidates.pick(best)
        return mismatch

    def _gather(self, guides: Tensor, cells: Tensor) -> Tensor:
        return guides.index_select(0, cells.flatten()).view(cells.shape).view(torch.int8).float()

    def _mismatch(self, tracks: Tracks, wanted: Tensor) -> Tensor:
        origin = self.origin(tracks)
        cells = self._samples + (origin.int() if len(self._guides) < 2**31 else origin)[..., None]
        difference = self._gather(self._guides, cells).sub_(wanted)
        return torch.linalg.vector_norm(difference, dim=-1).square_() / wanted.shape[-1]

    def _allowed(self, tracks: Tracks) -> Tracks:
        """Keep a tile's source inside the frame, with time left to fade in and out."""
        first, last = self._samples[..., 0], self._samples[..., -1]
        return Tracks(
            run=tracks.run,
            time=tracks.time.clamp(0, max(0, int(self._length - 2 * self._fade - 1))),
            down=tracks.down.clamp(-(first // self._columns), self._rows - 1 - last // self._columns),
            right=tracks.right.clamp(-(first % self._columns), self._columns - 1 - last % self._columns),
        )

    def _placed(self, numbers: np.ndarray) -> Tensor:
        return torch.from_numpy(numbers.astype(np.int64)).to(self._device)

    def _at_random(self, count: int) -> Tracks:
        shape = (count, *self._centre_down.shape)
        spread = _SPREAD * (self._random.random(shape) < 0.6)  # the same place is the likeliest of all
        down, right = self._placed(np.rint(spread * self._random.standard_normal((2, *shape))))
        run = self._placed(self._random.integers(self._runs, size=shape))
        time = self._placed(self._random.integers(max(1, int(self._length - 2 * self._fade)), size=shape))
        return Tracks(run, time, down, right)

    def _nearby(self) -> Tracks:
        best = self._challenger
        sooner, down, right = self._placed(self._random.integers(-1, 2, (3, _NEARBY_TRIES, *best.run.shape)))
        return Tracks(best.run.expand_as(down), best.time + sooner, best.down + down, best.right + right)

    def _neighbours(self) -> Tracks:
        sides = [(1, 0), (-1, 0), (0, 1), (0, -1)]
        return Tracks(*(torch.stack([field.roll(side, (0, 1)) for side in sides]) for field in self._challenger))
