"""The first pass over a training clip, which keeps what later stages need of it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch

from .._support.names import BLOCK
from .grids import QUARTER_SCALE, quarter_shape, to_quarter

SAMPLED_VALUES = 32768
_SKETCH = 512


@dataclass(frozen=True)
class ClipSummary:
    sample: np.ndarray  # uint8 (frames, sampled values)
    quarter_frames: np.ndarray  # uint8 (frames, 3, cell rows, cell columns)
    sketch: np.ndarray  # (frames, 512): distances between rows estimate RMS distances between frames' cells
    cells = property(lambda self: self.quarter_frames)  # TRANSITIONAL


def _cell_means(frames: np.ndarray) -> np.ndarray:
    """`to_quarter`, rounded to uint8. Whole blocks are summed as integers, which leaves a core to the decoder."""
    count, height, width, _ = frames.shape
    if height % BLOCK or width % BLOCK:
        return torch.cat([to_quarter(some) for some in torch.from_numpy(frames).split(4)]).round().byte().numpy()
    bands = frames.reshape(count, height // QUARTER_SCALE, QUARTER_SCALE, -1).sum(2, dtype=np.uint16)
    bands = bands.reshape(count, height // QUARTER_SCALE, width // QUARTER_SCALE, QUARTER_SCALE * 3)
    bands = bands.transpose(0, 3, 1, 2)  # (frames, pixel in the cell x colour, cell rows, cell columns)
    sums = sum(bands[:, 3 * pixel : 3 * pixel + 3] for pixel in range(QUARTER_SCALE))
    return np.ascontiguousarray((sums + QUARTER_SCALE**2 // 2) // QUARTER_SCALE**2, dtype=np.uint8)


def summarise(batches: Iterable[np.ndarray], expected: int, size: tuple[int, int], seed: int) -> ClipSummary:
    width, height = size
    rows, columns = quarter_shape((height, width))
    values = 3 * width * height
    cell_values = 3 * rows * columns
    random = np.random.default_rng(seed)
    chosen = np.sort(random.choice(values, min(values, SAMPLED_VALUES), replace=False))
    signs = random.choice(np.array([-1, 1], np.float32), cell_values) / np.float32(cell_values**0.5)
    kept: dict[str, np.ndarray] = {}
    count = 0
    for frames in batches:
        cells = _cell_means(frames)
        signed = np.pad(cells.reshape(len(cells), -1) * signs, ((0, 0), (0, -cell_values % _SKETCH)))
        part = ClipSummary(
            sample=frames.reshape(len(frames), -1).take(chosen, 1),
            quarter_frames=cells,
            sketch=signed.reshape(len(cells), -1, _SKETCH).sum(1),
        )
        stop = count + len(frames)
        for name, array in vars(part).items():
            if name not in kept:
                kept[name] = np.empty((expected, *array.shape[1:]), array.dtype)
            if stop > len(kept[name]):
                kept[name] = np.resize(kept[name], (2 * stop, *array.shape[1:]))
            kept[name][count:stop] = array
        count = stop
    return ClipSummary(**{name: array[:count] for name, array in kept.items()})
