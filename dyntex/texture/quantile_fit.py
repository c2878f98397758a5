"""Making the quantile table of the natural rendering, and choosing its two gains.

The texture model is frame = mean + W x + noise, with *loadings* W and *latents* x. Its natural rendering turns each
pixel's luma into a standard score, and looks up the training colour that has this score. The *quantile table* holds
those colours at evenly spaced scores, its *knots*. A *position* is a score in units of knots.

The luma of W is a *coarse* part, which quarter resolution can hold, plus a *fine* rest. Synthesis also adds *detail*,
which is fine luma sampled from training residuals. The two *gains* are plain factors on the fine part and on the
detail. They are chosen so that rendered video varies as much as the clip does, in space and in time, in the finest
octaves.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from .._support.cores import parallel_map
from ..filters.linalg import factor
from .camera import LUMA
from .grids import luma
from .quantiles import KNOTS, KNOTS_PER_DEVIATION, MIDDLE_KNOT, QuantileTable, TablePositions, look_up
from .resampling import laplacian_octaves
from .texture import Texture

# The table is made from this many frames, or from as many as fit in so many bytes, but from at least two for each knot.
# With fewer frames the table is noisy, and does not reach a pixel's rare colours.
_MAX_FRAMES = 100
_MAX_BYTES = 200e6
_SORTED_ROWS = 8  # Colours are sorted in strips of this many rows, which stay in the cache.

# A scene may grow calmer or wilder. So the clip's end counts as much as the whole clip. The end is this many frames, of
# which every third is used.
_LATE_FRAMES = 60
_LATE_STRIDE = 3
# The gains are fitted on bands of this many rows, with about this many pixels in all. Thinner bands would have too many
# false edges between them, and more pixels would cost time.
_BAND_ROWS = 32
_FITTED_PIXELS = 2**16
_OCTAVES = 3  # The gains are judged on this many octaves, from the finest. They hardly affect coarser ones.
# This is added to each octave's mean square, in squared grey levels, so that its logarithm is finite.
_ENERGY_FLOOR = 1e-3
TRIAL_PAIRS = 16  # Each choice of gains is tried on this many pairs of sampled frames. Fewer make the choice noisy.
_FINE_GAINS = (0.0, 0.25, 0.5, 0.75, 1.0)
_DETAIL_GAINS = (0.2, 0.4, 0.6, 0.8, 1.0, 1.25)


def _fitted_rows(height: int, width: int) -> np.ndarray:
    """Return the indices of the rows on which the gains are fitted, which form evenly spaced bands."""
    stride = max(1, round(height * width / _FITTED_PIXELS))
    first = min(stride, height // _BAND_ROWS) // 2
    return np.flatnonzero(np.arange(height) // _BAND_ROWS % stride == first)


class FramePairs(NamedTuple):
    """Pairs of consecutive training frames. Each pair is luma (2, fitted rows, width)."""

    throughout: list[np.ndarray]  # from all of the clip
    late: list[np.ndarray]  # from its end


class FrameSample:
    """Collects the frames that the table and its gains are fitted to, while the clip is read for another purpose.

    Args:
        count: The number of frames in the clip.
        size: Their (width, height).
    """

    def __init__(self, count: int, size: tuple[int, int]) -> None:
        width, height = size
        kept = max(2 * KNOTS, min(_MAX_FRAMES, int(_MAX_BYTES / (3 * width * height))))
        # The frames are random, because even steps could keep time with a wave.
        self._wanted = {0, *np.random.default_rng(0).permutation(count)[:kept].tolist()}
        self._late = range(max(0, count - _LATE_FRAMES), count, _LATE_STRIDE)
        self._rows = _fitted_rows(height, width)
        self._frames: list[np.ndarray] = []
        self.pairs = FramePairs([], [])

    def collecting(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Pass uint8 batches (frames, height, width, 3) on unchanged, and keep what is wanted of them."""
        start = 0
        before: np.ndarray | None = None
        for batch in batches:
            for index, frame in enumerate(batch):
                # A batch may start another clip, so a pair leaves its batch only if that is a single frame.
                neighbour = batch[index - 1 if index else 1] if len(batch) > 1 else before
                if start + index in self._wanted:
                    self._frames.append(frame.copy())
                for wanted, pairs in zip((self._wanted, self._late), self.pairs, strict=True):
                    if start + index in wanted and neighbour is not None:
                        pairs.append(np.stack([frame[self._rows], neighbour[self._rows]]) @ np.array(LUMA, np.float32))
            before = batch[-1].copy()
            start += len(batch)
            yield batch

    def take_colours(self) -> Tensor:
        """Return the table's colours, uint8 (knots, 3, height, width), and free the collected frames.

        The i-th darkest of a pixel's N colours has the standard score Phi^-1((i + 1/2) / N). A knot's colour is the
        mean of those around its score, under a triangular window that is at least one knot and one rank wide.
        """
        frames, self._frames = self._frames, []
        scores = ndtri((np.arange(len(frames)) + 0.5) / len(frames)) * KNOTS_PER_DEVIATION  # in knots
        knots = np.clip(np.arange(KNOTS) - MIDDLE_KNOT, scores[0], scores[-1])
        widths = np.maximum(1, np.gradient(scores)) if len(scores) > 1 else np.ones(1)
        weights = np.maximum(1 - np.abs(scores[:, None] - knots) / widths[:, None], 1e-9)
        weights = (weights / weights.sum(0)).astype(np.float32)
        tops = range(0, len(frames[0]), _SORTED_ROWS)
        return torch.cat(parallel_map(partial(_colours_of_strip, frames, weights), tops), 2)


def _colours_of_strip(frames: list[np.ndarray], weights: np.ndarray, top: int) -> Tensor:
    """Sort each pixel's colours by luma in the strip from row `top`, and average them with `weights` (frames, knots).

    A colour is packed into one integer with its luma in the top byte, because sorting is quicker than ranking.
    """
    red, green, blue = np.stack([frame[top : top + _SORTED_ROWS] for frame in frames]).astype(np.uint32).T
    brightness = (LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue).astype(np.uint32)
    keys = np.sort(np.ascontiguousarray(brightness << 24 | red << 16 | green << 8 | blue))  # (width, rows, frames)
    colours = np.stack([(keys >> shift & 255).astype(np.float32) @ weights for shift in (16, 8, 0)])
    return torch.from_numpy(np.rint(colours).astype(np.uint8)).permute(3, 0, 2, 1)


def _octave_energies(planes: Tensor) -> Tensor:
    """Return the mean square of each of the finest octaves of planes (count, rows, width), as (octaves, count)."""
    octaves = laplacian_octaves(planes, _OCTAVES)
    return torch.stack([octave.square().mean((1, 2)) for octave in octaves]) + _ENERGY_FLOOR


def _log_energies(pairs: Tensor, mean: Tensor) -> Tensor:
    """Describe luma pairs (count, 2, rows, width) by log energies: each octave's variation, then its flicker.

    Variation is a frame less the `mean` frame. Its energy is the median over the pairs, so that a rare splash does not
    count. Flicker is the difference within a pair. Its energy is that median, times mean flicker over mean variation.
    """
    variation = _octave_energies(pairs[:, 0] - mean)
    flicker = _octave_energies(pairs[:, 1] - pairs[:, 0])
    median = variation.sort(1).values[:, len(pairs) // 2]
    return torch.cat([median, median * flicker.mean(1) / variation.mean(1)]).log()


def _trial_latents(texture: Texture) -> Tensor:
    """Draw pairs of consecutive latents x ~ N(0, I) and A x + N(0, Q), as adjacent rows of (2 * pairs, factors)."""
    A = texture.A.cpu()
    x, white = torch.randn(2, TRIAL_PAIRS, len(A), generator=torch.Generator().manual_seed(0), dtype=A.dtype)
    return torch.stack([x, x @ A.T + white @ factor(texture.Q.cpu()).T], 1).flatten(0, 1).float().to(texture.device)


def fit_quantile_table(texture: Texture, colours: Tensor, pairs: FramePairs, details: Tensor | None) -> QuantileTable:
    """Search a grid for the two gains with which sampled frames come nearest to the clip's log energies.

    Args:
        texture: The trained model.
        colours: The result of `FrameSample.take_colours`.
        pairs: The pairs that `FrameSample` collected.
        details: Consecutive frames of sampled luma detail at full strength, (`TRIAL_PAIRS` + 1, height, width), or None
            if the model has no detail.
    """
    device = texture.device
    rows = torch.from_numpy(_fitted_rows(*texture.shape)).to(device)
    mean = luma(texture.mean)[rows]
    noise_variance = luma(texture.noise_variance)[rows]
    real = (torch.from_numpy(np.stack(some)).to(device) for some in pairs if some)
    wanted = torch.stack([_log_energies(some, mean) for some in real]).mean(0)
    table = luma(colours.to(device)[:, :, rows].float(), 1).flatten(1).T.contiguous()  # (pixels, knots)
    chunks = [[part[:, rows].flatten(1) for part in parts] for parts in texture.luma_loading_chunks()]
    coarse, fine = (torch.cat(parts).T for parts in zip(*chunks, strict=True))  # each (pixels, factors)
    latents = _trial_latents(texture)
    if details is not None:
        details = torch.stack([details[:-1, rows], details[1:, rows]], 1).flatten(0, 1).flatten(1).T
    detail_gains = _DETAIL_GAINS[:1] if details is None else _DETAIL_GAINS

    def errors(fine_gain: float) -> list[float]:
        """Return the squared error of the log energies for each detail gain."""
        positions = TablePositions.of(coarse + fine_gain * fine, noise_variance)
        plain = positions.at(latents)
        trials = [plain] if details is None else (plain + gain * positions.scale * details for gain in detail_gains)
        videos = (look_up(table, trial).T.reshape(-1, 2, *mean.shape) for trial in trials)
        return [float((_log_energies(video, mean) - wanted).square().sum()) for video in videos]

    all_errors = np.ravel(parallel_map(errors, _FINE_GAINS, device))
    _, gains = min(zip(all_errors, product(_FINE_GAINS, detail_gains), strict=True))
    return QuantileTable(colours.to(device), *gains)
