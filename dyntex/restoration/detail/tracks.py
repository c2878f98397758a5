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
_SPREAD = 8.0  # cells: the standard deviation of a random shift
_SHIFTED = 0.25  # how much worse a match from another place counts: perspective and background differ there
_CLEARLY_BETTER = 0.7
_SLIGHT = 4.0  # a mismatch that is not worth a switch
_FIRST_SEARCHES = 12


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
    return Tracks(*(torch.stack(fields) for fields in zip(*several, strict=True)))


class Follower:
    """After each `step`, a tile shows sin(angle) of `current` and cos(angle) of `previous`."""

    def __init__(self, bank: Bank, seed: int) -> None:
        self._runs, self._length, self._rows, self._columns, _ = bank.guides.shape
        self._guides = bank.guides
        self._device = bank.guides.device
        self._fade = max(float(bank.fade_frames), 1.0)
        # A track leaves time to fade in and out. In a slow scene it cannot, and is let run past the end.
        self._margin = min(self._fade, self._length / 4)
        self._latest = max(0, int(self._length - 2 * self._margin - 1))
        self._random = np.random.default_rng([seed, 1])
        offsets = torch.arange(-_REACH, _REACH + 1, _SPACING, device=self._device)
        rows, columns = (
            (torch.arange(0, side + HOP, HOP, device=self._device)[:, None] + offsets).clamp(0, side - 1)
            for side in (self._rows, self._columns)
        )
        # The flat numbers of the cells on which each tile is matched, (tile rows, tile columns, samples).
        self._samples = (rows[:, None, :, None] * self._columns + columns[None, :, None, :]).flatten(2).int()
        # The shifts that keep a tile's source inside the frame.
        self._downs = -rows[:, :1], self._rows - 1 - rows[:, -1:]
        self._rights = -columns[:, 0], self._columns - 1 - columns[:, -1]
        self.angle = torch.full(self._samples.shape[:2], math.pi / 2, device=self._device)
        self.current = self.previous = self._challenger = self._allowed(self._at_random(0))
        self._searches = 0

    def origin(self, tracks: Tracks) -> Tensor:
        """What to add to a cell's flat number to find its source in the bank. Past its end, a run plays backwards."""
        last = max(self._length - 1, 1)
        time = (last - (tracks.time % (2 * last) - last).abs()).clamp_max(self._length - 1)
        return ((tracks.run * self._length + time) * self._rows + tracks.down) * self._columns + tracks.right

    def step(self, guide: Tensor) -> None:
        """Advance by one frame, whose guide is int8 (cell rows, cell columns, 4)."""
        wanted = _gathered(guide, self._samples)
        if not self._searches:
            for _ in range(_FIRST_SEARCHES):
                self._search(wanted)
            self.current = self.previous = self._challenger
            return
        self.current = self.current.advanced()
        self.previous = self.previous.advanced()
        self._challenger = self._challenger.advanced()
        challenge = self._search(wanted)
        beaten = challenge + _SLIGHT < _CLEARLY_BETTER * self._mismatch(self.current, wanted)
        ending = self.current.time >= self._length - self._margin
        switch = (beaten | ending) & (self.angle > math.pi / 2 - 1e-3)
        self.previous = self.current.where(switch, self.previous)
        self.current = self._challenger.where(switch, self.current)
        self.angle = (self.angle * ~switch + math.pi / 2 / self._fade).clamp_max(math.pi / 2)

    def _search(self, wanted: Tensor) -> Tensor:
        """Improve the challenger, and return its mismatch."""
        self._searches += 1
        side = 1 if self._searches % 2 else -1
        neighbours = [Tracks(*(field.roll(side, dim) for field in self._challenger)) for dim in (0, 1)]
        tries = [self._challenger, *neighbours, self._nearby(), self._at_random(0), self._at_random(_SPREAD)]
        candidates = self._allowed(_joined(*tries))
        mismatch, best = self._mismatch(candidates, wanted).min(0)
        self._challenger = candidates.pick(best)
        return mismatch

    def _mismatch(self, tracks: Tracks, wanted: Tensor) -> Tensor:
        difference = _gathered(self._guides, self._samples + self.origin(tracks).int()[..., None]).sub_(wanted)
        shifted = (tracks.down != 0) | (tracks.right != 0)
        return torch.linalg.vector_norm(difference, dim=-1).square_() * (1 + _SHIFTED * shifted) / wanted.shape[-1]

    def _allowed(self, tracks: Tracks) -> Tracks:
        time = tracks.time.clamp(0, self._latest)
        return Tracks(tracks.run, time, tracks.down.clamp(*self._downs), tracks.right.clamp(*self._rights))

    def _placed(self, numbers: np.ndarray) -> Tensor:
        return torch.from_numpy(numbers.astype(np.int64)).to(self._device)

    def _at_random(self, spread: float) -> Tracks:
        shape = self.angle.shape
        down, right = self._placed(np.rint(spread * self._random.standard_normal((2, *shape))))
        run = self._placed(self._random.integers(self._runs, size=shape))
        time = self._placed(self._random.integers(self._latest + 1, size=shape))
        return Tracks(run, time, down, right)

    def _nearby(self) -> Tracks:
        best = self._challenger
        later, down, right = self._placed(self._random.integers(-1, 2, (3, *self.angle.shape)))
        return Tracks(best.run, best.time + later, best.down + down, best.right + right)


def _gathered(guides: Tensor, cells: Tensor) -> Tensor:
    """(..., samples) cell numbers give (..., samples x 4). A cell's four planes move as one 32-bit number."""
    packed = guides.view(torch.int32).flatten().index_select(0, cells.flatten())
    return packed.view(cells.shape).view(torch.int8).float()
