"""The natural rendering: a fixed map from the model's Gaussian luma to colours that each pixel really showed.

Foam and flames are not Gaussian, so an affine frame has colours that the scene never had. This is a Gaussian copula,
pixel by pixel. The affine luma, in standard deviations, picks a rank among the pixel's training colours, which are
sorted by luma. The map has no memory and no noise, so equal laws of latents give equal laws of frames.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor
from torch.nn import functional

from .._support.cores import parallel_map
from ..filters.linalg import factor
from .camera import LUMA
from .grids import luma
from .quantiles import KNOTS, KNOTS_PER_DEVIATION, QuantileTable, TablePositions, look_up
from .texture import Texture

_MOST_FRAMES = 100
_MOST_BYTES = 200e6  # of those frames
_LATE_FRAMES = 60
_BAND = 32  # rows; the gains are fitted on some bands of the frame
_FITTED_PIXELS = 2**16
_OCTAVES = 3
TRIED_FRAMES = 16
_FINE_GAINS = (0.0, 0.25, 0.5, 0.75, 1.0)
_DETAIL_GAINS = (0.2, 0.4, 0.6, 0.8, 1.0, 1.25)


def _bands(height: int, width: int) -> np.ndarray:
    """The numbers of the rows in them."""
    every = max(1, round(height * width / _FITTED_PIXELS))
    return np.flatnonzero(np.arange(height) // _BAND % every == min(every, -(-height // _BAND)) // 2)


class Pairs(NamedTuple):
    """Luma (2, rows, width) of frames and their neighbours, in some bands of rows."""

    throughout: list[np.ndarray]
    late: list[np.ndarray]


class FrameSample:
    """Some frames from all through the clip, collected as it is read."""

    def __init__(self, count: int, size: tuple[int, int]) -> None:
        width, height = size
        kept = max(2 * KNOTS, min(_MOST_FRAMES, int(_MOST_BYTES / (3 * width * height))))
        # Random frames, since even steps could keep time with a wave.
        self._wanted = {0, *np.random.default_rng(0).permutation(count)[:kept].tolist()}
        self._rows = _bands(height, width)
        self._frames: list[np.ndarray] = []
        self._late = range(max(0, count - _LATE_FRAMES), count, 3)
        self.pairs = Pairs([], [])

    def collecting(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        start = 0
        for batch in batches:
            for index, frame in enumerate(batch):
                neighbour = index - 1 if index else min(1, len(batch) - 1)
                if start + index in self._wanted:
                    self._frames.append(frame.copy())
                for wanted, pairs in zip((self._wanted, self._late), self.pairs, strict=True):
                    if start + index in wanted:
                        pairs.append(batch[[[index], [neighbour]], self._rows] @ np.array(LUMA, np.float32))
            start += len(batch)
            yield batch

    def take_colours(self) -> Tensor:
        """`QuantileTable.colours`. The frames are then let go."""
        frames, self._frames = self._frames, []
        scores = ndtri((np.arange(len(frames)) + 0.5) / len(frames)) * KNOTS_PER_DEVIATION
        knots = np.clip(np.arange(KNOTS) - KNOTS // 2, scores[0], scores[-1])
        weights = np.maximum(1 - np.abs(scores[:, None] - knots) / np.maximum(1, np.gradient(scores))[:, None], 1e-9)
        weights = (weights / weights.sum(0)).astype(np.float32)
        starts = range(0, len(frames[0]), _BAND // 4)
        return torch.cat(parallel_map(partial(_sorted_colours, frames, weights), starts), 2)


def _sorted_colours(frames: list[np.ndarray], weights: np.ndarray, top: int) -> Tensor:
    """For some rows. A colour and its luma are sorted together, as one integer."""
    red, green, blue = np.stack([frame[top : top + _BAND // 4] for frame in frames]).astype(np.uint32).T
    brightness = (LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue).astype(np.uint32)
    keys = np.sort(np.ascontiguousarray(brightness << 24 | red << 16 | green << 8 | blue))  # (width, rows, frames)
    colours = np.stack([(keys >> shift & 255).astype(np.float32) @ weights for shift in (16, 8, 0)])
    return torch.from_numpy(np.rint(colours).astype(np.uint8)).permute(3, 0, 2, 1)


def _strengths(planes: Tensor) -> Tensor:
    """The mean square of each of the finest octaves of each plane, (octaves, planes)."""
    level = planes[:, None]
    found = []
    for _ in range(_OCTAVES):
        coarser = functional.avg_pool2d(level, 2, ceil_mode=True)
        found.append(
            (level - functional.interpolate(coarser, level.shape[2:], mode="bilinear")).square().mean((1, 2, 3))
        )
        level = coarser
    return torch.stack(found) + 1e-3


def _motion(pairs: Tensor, mean: Tensor) -> Tensor:
    """For a typical frame of luma pairs (count, 2, rows, width), the log strengths of its detail and of its change."""
    detail = _strengths(pairs[:, 0] - mean)
    change = _strengths(pairs[:, 1] - pairs[:, 0])
    typical = detail.sort(1).values[:, len(pairs) // 2]
    return torch.cat([typical, typical * change.mean(1) / detail.mean(1)]).log()


def fit_quantile_table(texture: Texture, colours: Tensor, pairs: Pairs, details: Tensor | None) -> QuantileTable:
    """Choose the gains with which sampled frames have the clip's strength in the finest octaves, in space and time.

    A scene may grow calmer or wilder, and then its latest state counts as much as the whole clip's.
    `details` are `TRIED_FRAMES` + 1 consecutive planes of sampled luma detail, if the model has any.
    """
    device = texture.device
    rows = torch.from_numpy(_bands(*texture.shape)).to(device)
    mean = luma(texture.mean)[rows]
    wanted = torch.stack([_motion(torch.from_numpy(np.stack(some)).to(device), mean) for some in pairs if some]).mean(0)
    table = luma(colours.to(device)[:, :, rows].float(), 1).flatten(1).T.contiguous()
    runs = [(coarse[:, rows].flatten(1), fine[:, rows].flatten(1)) for coarse, fine in texture.luma_loading_chunks()]
    coarse, fine = (torch.cat(parts).T for parts in zip(*runs, strict=True))
    A = texture.A.cpu()
    x, white = torch.randn(2, TRIED_FRAMES, len(A), generator=torch.Generator().manual_seed(0), dtype=A.dtype)
    latents = torch.stack([x, x @ A.T + white @ factor(texture.Q.cpu()).T], 1).flatten(0, 1).float().to(device)
    if details is not None:
        details = torch.stack([details[:-1, rows], details[1:, rows]], 1).flatten(0, 1).flatten(1)

    def errors(fine_gain: float) -> list[float]:
        scores = TablePositions.of(coarse + fine_gain * fine, luma(texture.noise_variance)[rows])
        plain = scores.at(latents)
        added = [plain] if details is None else (plain + gain * scores.scale * details.T for gain in _DETAIL_GAINS)
        frames = (look_up(table, places).T.reshape(-1, 2, *mean.shape) for places in added)
        return [float((_motion(some, mean) - wanted).square().sum()) for some in frames]

    tried = product(_FINE_GAINS, _DETAIL_GAINS[: 1 if details is None else None])
    _, gains = min(zip(np.ravel(parallel_map(errors, _FINE_GAINS, device)), tried, strict=True))
    return QuantileTable(colours.to(device), *gains)
