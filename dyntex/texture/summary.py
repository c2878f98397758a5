"""The first pass over a training clip, which keeps three small versions of each frame for the later steps.

A *value* is one colour of one pixel, and the *latents* are the weights of the model's factors in each frame. A *block*
is 16x16 pixels.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch

from .._support.names import BLOCK
from .grids import QUARTER_SCALE, quarter_shape, to_quarter

# The latents are found from this many of a frame's values. Fewer would make the weak factors noisy, and more would cost
# time and memory in proportion.
SAMPLED_VALUES = 32768
# A sketch has this many entries, which gives distances to about 3%. With fewer, near duplicates would be missed.
_SKETCH_LENGTH = 512
_FRAMES_AT_ONCE = 4  # So many frames are converted to float at a time, to bound the memory.


@dataclass(frozen=True)
class ClipSummary:
    """What is kept of each frame of a clip.

    Attributes:
        sample: The same random choice of values from every frame, uint8 (frames, sampled values).
        quarter_frames: The frames at quarter resolution, as means of 4x4 pixels, uint8 (frames, 3, rows, columns).
        sketch: A count sketch of `quarter_frames`, float32 (frames, 512). Each entry sums some of the values with
            random signs. The distance between two rows estimates the RMS difference of their frames, in grey levels.
    """

    sample: np.ndarray
    quarter_frames: np.ndarray
    sketch: np.ndarray


def _quarter_bytes(frames: np.ndarray) -> np.ndarray:
    """Return `to_quarter` of uint8 frames, rounded to uint8.

    Frames of whole blocks are summed as integers, on one thread, which leaves a core to the video decoder.
    """
    count, height, width, _ = frames.shape
    if height % BLOCK or width % BLOCK:
        chunks = torch.from_numpy(frames).split(_FRAMES_AT_ONCE)
        return torch.cat([to_quarter(chunk) for chunk in chunks]).round().byte().numpy()
    side = QUARTER_SCALE
    rows = frames.reshape(count, height // side, side, -1).sum(2, dtype=np.uint16)
    # The new second dimension runs over the 4 columns of a square, and within each over the 3 colours.
    rows = rows.reshape(count, height // side, width // side, side * 3).transpose(0, 3, 1, 2)
    sums = sum(rows[:, 3 * column : 3 * column + 3] for column in range(side))
    return np.ascontiguousarray((sums + side**2 // 2) // side**2, dtype=np.uint8)


def summarise(batches: Iterable[np.ndarray], expected: int, size: tuple[int, int], seed: int) -> ClipSummary:
    """Summarise uint8 batches (frames, height, width, 3), whose (width, height) is `size`.

    `expected` is the likely number of frames, for which room is made at once. A clip may turn out longer or shorter.
    """
    width, height = size
    rows, columns = quarter_shape((height, width))
    values = 3 * width * height
    quarter_values = 3 * rows * columns
    random = np.random.default_rng(seed)
    chosen = np.sort(random.choice(values, min(values, SAMPLED_VALUES), replace=False))
    signs = random.choice(np.array([-1, 1], np.float32), quarter_values) / np.float32(quarter_values**0.5)
    kept: dict[str, np.ndarray] = {}
    count = 0
    for frames in batches:
        quarter = _quarter_bytes(frames)
        signed = np.pad(quarter.reshape(len(frames), -1) * signs, ((0, 0), (0, -quarter_values % _SKETCH_LENGTH)))
        part = ClipSummary(
            sample=frames.reshape(len(frames), -1).take(chosen, 1),
            quarter_frames=quarter,
            sketch=signed.reshape(len(frames), -1, _SKETCH_LENGTH).sum(1),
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
