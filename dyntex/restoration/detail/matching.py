"""Patch matching: choosing, for each tile of the frame, the training frames from which it borrows its detail.

The exemplar dictionary holds a few *runs* of consecutive training frames. A *tile* is 32x32 pixels, centred on a corner
of the 16x16 *blocks*, so tiles overlap by half. A tile borrows only from its own place in the frame, and plays a run
forwards, so its detail moves as it really moved. Together the tiles' positions form a nearest-neighbour field over
time. As in video textures (Schoedl et al., 2000), a tile crossfades to the best match when that is clearly better, or
when its run is about to end.

Frames are compared on their *descriptors*: planes of brightness, local contrast, change over time and log variance,
scaled to about one unit for a grey level. Each has 2x2 samples in a block, which makes 16 values. A *patch* is a
block's detail in one exemplar frame. `rows` and `columns` count the blocks.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..parameters import DetailParameters

# Each search takes its random factors from one table, at one of this many offsets. That saves drawing and uploading.
# The number is prime, so that the offsets do not line up with the dictionary's length.
_RANDOM_OFFSETS = 4099
# A crossfade's angle runs from 0 to this.
_FADED = math.pi / 2


@dataclass(frozen=True)
class MatchingConfig:
    """The switch and the constants of `PatchMatcher`. When it is off, a tile picks a random frame as each run ends."""

    enabled: bool = True
    # These weigh the four blocks along each side of a tile's window: its own two, and a neighbour on either side.
    # Without the neighbours, adjacent tiles choose unrelated frames. A wider window matches each tile's own content
    # less well.
    window: tuple[float, ...] = (0.4, 1.0, 1.0, 0.4)
    # A tile switches if best distance + min_improvement < switch_ratio * present distance. With a ratio near 1, or no
    # minimum, tiles never stop fading. With a low ratio or a high minimum, they keep detail that no longer fits.
    switch_ratio: float = 0.6
    min_improvement: float = 4.0
    # Each distance is raised by a random share of up to this, so that footage does not loop and seeds differ. A larger
    # share picks worse matches.
    randomness: float = 0.3
    # A search runs every so many frames. Searches are slow, and in most scenes a crossfade takes about this long. Of
    # these periods, the one is used that wastes least time between the end of a crossfade and the next search.
    search_periods: tuple[int, ...] = (3, 2)
    # A crossfade at either end may take up at most this share of a run. With more, too few frames are left to start at.
    max_fade_share: float = 0.25


class Playheads(NamedTuple):
    """Where each tile is in the dictionary. Both are integers (tile rows, tile columns).

    Attributes:
        run_start: The index of the run's first frame, among all frames of the dictionary.
        time: The number of frames since the start of the run.
    """

    run_start: Tensor
    time: Tensor

    def advanced(self) -> "Playheads":
        """Return the positions one frame later."""
        return Playheads(self.run_start, self.time + 1)

    def where(self, keep: Tensor, other: "Playheads") -> "Playheads":
        """Return these positions where `keep` is true, and those of `other` elsewhere."""
        return Playheads(torch.where(keep, self.run_start, other.run_start), torch.where(keep, self.time, other.time))


class PatchChoice(NamedTuple):
    """What each tile shows: sin(angle) of one frame of the dictionary, and cos(angle) of the one that it is leaving.

    The squares of those weights sum to 1, so a crossfade between independent patches keeps their variance.

    Attributes:
        frames: Integers (2, tile rows, tile columns). The indices of the new frame and of the old one.
        angle: (tile rows, tile columns). It is 0 when a crossfade starts, and pi / 2 once it has ended.
    """

    frames: Tensor
    angle: Tensor


def _by_block(descriptors: Tensor) -> Tensor:
    """Rearrange descriptors (..., 4, 2 * rows, 2 * columns) as (blocks, 16, ...)."""
    return functional.pixel_unshuffle(descriptors, 2).flatten(-2).movedim((-1, -2), (0, 1))


def _window_matrix(window: tuple[float, ...], blocks: int) -> Tensor:
    """Return the matrix (blocks + 1, blocks) that averages the blocks of each tile's window, along one side."""
    matrix = sum(weight * np.eye(blocks + 1, blocks, k) for k, weight in enumerate(window, -(len(window) // 2)))
    return functional.normalize(torch.tensor(matrix).float(), 1, 1)


class PatchMatcher:
    """Keeps each tile's position in the dictionary from frame to frame."""

    def __init__(self, detail: DetailParameters, seed: int, config: MatchingConfig) -> None:
        runs, self._length, rows, columns, _, _ = detail.patches.shape
        device = detail.descriptors.device
        self._config = config
        self._fade_frames = max(float(detail.crossfade_frames), 1.0)
        self._period = min(config.search_periods, key=lambda period: -math.ceil(self._fade_frames) % period)
        # A tile may start only where its run leaves time to fade in and out. In a slow scene no run is long enough for
        # that, so the margin is capped, and the tile plays on past the end.
        self._margin = min(self._fade_frames, config.max_fade_share * self._length)
        latest_start = max(0, int(self._length - 2 * self._margin - self._period))
        is_too_late = torch.arange(runs * self._length) % self._length > latest_start
        self._start_penalty = is_too_late.float().masked_fill(is_too_late, torch.inf).to(device)

        descriptors = _by_block(detail.descriptors.flatten(0, 1)).contiguous()  # (blocks, 16, frames)
        self._table = descriptors.flatten(0, 1).float()
        self._table_rows = torch.arange(len(self._table), device=device).view(descriptors.shape[:2])
        norms = torch.linalg.vector_norm(self._table.view(descriptors.shape), dim=1)
        self._mean_squares = norms.square() / descriptors.shape[1]  # (blocks, frames)
        self._window_down = _window_matrix(config.window, rows).to(device)
        self._window_across = _window_matrix(config.window, columns).to(device)

        self._random = np.random.default_rng([seed, 1])
        count = (rows + 1) * (columns + 1) * len(is_too_late) + _RANDOM_OFFSETS
        self._random_factors = (
            torch.from_numpy(self._random.uniform(1, 1 + config.randomness, count)).float().to(device)
        )
        self._angle = torch.full((rows + 1, columns + 1), _FADED, dtype=torch.float32, device=device)
        start = torch.zeros_like(self._angle, dtype=torch.int64)
        self._current = self._leaving = Playheads(start, start)
        self._frame_count = 0

    def next_choice(self, descriptors: Tensor) -> PatchChoice:
        """Return the next frame's patches.

        `descriptors` (4, 2 * rows, 2 * columns) are those of the frame *before*. They are compared with where each tile
        was in that frame, and the tiles then advance. Only the very first call takes its own frame's, and does not
        advance.
        """
        if self._frame_count % self._period == 0:
            self._search(descriptors)
        if self._frame_count:
            self._current, self._leaving = self._current.advanced(), self._leaving.advanced()
            self._angle = (self._angle + _FADED / self._fade_frames).clamp_max(_FADED)
        self._frame_count += 1
        return PatchChoice(torch.stack([self._frames_at(self._current), self._frames_at(self._leaving)]), self._angle)

    def _frames_at(self, playheads: Playheads) -> Tensor:
        """Return the index of each tile's frame in the dictionary. Past its end, a run plays backwards and forwards."""
        last = max(self._length - 1, 1)
        return playheads.run_start + (last - (playheads.time % (2 * last) - last).abs()).clamp_max(self._length - 1)

    def _distances(self, descriptors: Tensor) -> Tensor:
        """Return the mean square difference of each tile from each exemplar frame, (tile rows, tile columns, frames).

        For each block it is |a|^2 - 2 a'b + |b|^2, over 16. An embedding bag is the quickest way to all the a'b.
        """
        if not self._config.enabled:
            return self._angle.new_ones(*self._angle.shape, len(self._start_penalty))
        wanted = _by_block(descriptors).contiguous()  # (blocks, 16)
        weights = wanted * (-2 / wanted.shape[1])
        of_blocks = functional.embedding_bag(self._table_rows, self._table, per_sample_weights=weights, mode="sum")
        of_blocks.add_(self._mean_squares).add_(wanted.square().mean(1, keepdim=True))
        of_tile_rows = self._window_down @ of_blocks.view(self._window_down.shape[1], -1)
        return self._window_across @ of_tile_rows.unflatten(1, (-1, of_blocks.shape[1]))

    def _search(self, descriptors: Tensor) -> None:
        """Find each tile's best match, and start a crossfade to it where that is called for and none is under way."""
        config = self._config
        distances = self._distances(descriptors)
        offset = int(self._random.integers(_RANDOM_OFFSETS))
        factors = self._random_factors[offset : offset + distances.numel()].view_as(distances)
        best = torch.addcmul(self._start_penalty, distances, factors).argmin(-1)
        candidate = Playheads(best - best % self._length, best % self._length)
        if not self._frame_count:
            self._current = self._leaving = candidate
            return
        of_best, of_current = distances.gather(-1, torch.stack([best, self._frames_at(self._current)], -1)).unbind(-1)
        is_beaten = of_best + config.min_improvement < config.switch_ratio * of_current
        is_ending = self._current.time >= self._length - self._margin - self._period + 1
        switches = (is_beaten | is_ending) & (self._angle > _FADED - 1e-3)
        self._leaving = self._current.where(switches, self._leaving)
        self._current = candidate.where(switches, self._current)
        self._angle = self._angle * ~switches
