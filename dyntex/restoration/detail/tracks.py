"""Patch matching: choosing, for each tile, the stretch of training footage that it borrows its detail from.

Tiles are centred on the corners of blocks, and overlap by half. Each follows a track: a run of the bank at the tile's
own place, and a time in it that advances by one frame at each step. The best match among all the bank's frames takes
over, by a crossfade, when it is clearly better or the track's run is ending.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..parameters import DetailParameters

_WINDOW = (0.4, 1.0, 1.0, 0.4)  # the weights of the blocks across a tile and its surroundings
_CLEARLY_BETTER = 0.6  # at 1, tiles would never stop fading
_SLIGHT = 4.0  # a mismatch that is not worth a switch
_CHANCE = 0.3  # the most that a match is marked down at random, so that footage does not loop and seeds differ
_DRAWS = 4099  # different sets of such marks
_SEARCH_PERIODS = (3, 2)  # frames; a crossfade takes longer than that


class Tracks(NamedTuple):
    """Integers (tile rows, tile columns)."""

    start: Tensor  # the bank's frame at which the run starts
    time: Tensor

    def advanced(self) -> "Tracks":
        return Tracks(self.start, self.time + 1)

    def where(self, keep: Tensor, other: "Tracks") -> "Tracks":
        return Tracks(torch.where(keep, self.start, other.start), torch.where(keep, self.time, other.time))


def _by_block(guides: Tensor) -> Tensor:
    """(..., planes, 2 rows, 2 columns) to (blocks, 4 planes, ...)."""
    values = functional.pixel_unshuffle(guides, 2).flatten(-2)
    return values.movedim((-1, -2), (0, 1))


def _windows(blocks: int) -> Tensor:
    """(tiles, blocks) along one side."""
    matrix = sum(weight * np.eye(blocks + 1, blocks, k) for k, weight in enumerate(_WINDOW, -2))
    return functional.normalize(torch.tensor(matrix).float(), 1, 1)


class Follower:
    """A tile shows sin(angle) of `current` and cos(angle) of `previous`."""

    def __init__(self, bank: DetailParameters, seed: int) -> None:
        runs, self._length, rows, columns, _, _ = bank.patches.shape
        device = bank.descriptors.device
        self._fade = max(float(bank.crossfade_frames), 1.0)
        # A search should come just as a crossfade ends, or a tile would sit idle on a track that no longer fits.
        self._period = min(_SEARCH_PERIODS, key=lambda period: -math.ceil(self._fade) % period)
        # A track leaves time to fade in and out. In a slow scene it cannot, and is let run past the end.
        self._margin = min(self._fade, self._length / 4)
        latest = max(0, int(self._length - 2 * self._margin - self._period))
        too_late = torch.arange(runs * self._length) % self._length > latest
        self._barred = torch.where(too_late, torch.inf, 0).to(device)

        guides = _by_block(bank.descriptors.flatten(0, 1)).contiguous()  # (blocks, values, frames)
        self._table = guides.flatten(0, 1).float()
        self._bags = torch.arange(len(self._table), device=device).view(guides.shape[:2])
        self._energies = torch.linalg.vector_norm(self._table.view(guides.shape), dim=1).square() / guides.shape[1]
        self._down = _windows(rows).to(device)
        self._across = _windows(columns).to(device)

        self._random = np.random.default_rng([seed, 1])
        marks = self._random.uniform(1, 1 + _CHANCE, (rows + 1) * (columns + 1) * len(too_late) + _DRAWS)
        self._marks = torch.from_numpy(marks).float().to(device)
        self.angle = torch.full((rows + 1, columns + 1), math.pi / 2, device=device)
        self.current = self.previous = Tracks(*[torch.zeros_like(self.angle, dtype=torch.int64)] * 2)
        self._steps = 0

    def frames(self, tracks: Tracks) -> Tensor:
        """Their places in the bank. Past its end, a run plays backwards."""
        last = max(self._length - 1, 1)
        return tracks.start + (last - (tracks.time % (2 * last) - last).abs()).clamp_max(self._length - 1)

    def match(self, guide: Tensor) -> None:
        """Consider other tracks for the present frame, whose guide is (planes, 2 rows, 2 columns)."""
        if self._steps % self._period == 0:
            self._search(guide)
        self._steps += 1

    def advance(self) -> None:
        self.current = self.current.advanced()
        self.previous = self.previous.advanced()
        self.angle = (self.angle + math.pi / 2 / self._fade).clamp_max(math.pi / 2)

    def _mismatches(self, guide: Tensor) -> Tensor:
        """The mean square difference of each tile from each frame of the bank, (tile rows, tile columns, frames)."""
        wanted = _by_block(guide).contiguous()
        weights = wanted * (-2 / wanted.shape[1])
        blocks = functional.embedding_bag(self._bags, self._table, per_sample_weights=weights, mode="sum")
        blocks.add_(self._energies).add_(wanted.square().mean(1, keepdim=True))
        return self._across @ (self._down @ blocks.view(self._down.shape[1], -1)).unflatten(1, (-1, blocks.shape[1]))

    def _search(self, guide: Tensor) -> None:
        mismatches = self._mismatches(guide)
        draw = int(self._random.integers(_DRAWS))
        marks = self._marks[draw : draw + mismatches.numel()].view_as(mismatches)
        best = torch.addcmul(self._barred, mismatches, marks).argmin(-1)
        challenger = Tracks(best - best % self._length, best % self._length)
        if not self._steps:
            self.current = self.previous = challenger
            return
        challenge, present = mismatches.gather(-1, torch.stack([best, self.frames(self.current)], -1)).unbind(-1)
        beaten = challenge + _SLIGHT < _CLEARLY_BETTER * present
        ending = self.current.time >= self._length - self._margin - self._period + 1
        switch = (beaten | ending) & (self.angle > math.pi / 2 - 1e-3)
        self.previous = self.current.where(switch, self.previous)
        self.current = challenger.where(switch, self.current)
        self.angle = self.angle * ~switch
