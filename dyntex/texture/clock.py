"""Finding a clock that the camera has burnt into the picture."""

from fractions import Fraction

import numpy as np
from scipy import ndimage

from .regions import Region

_FEWEST_SECONDS = 3
_TICK = 8  # grey levels by which a changing digit moves a cell
_PUNCTUAL = 0.7  # of all a cell's change, that comes with the ticks
_TALLEST = 0.15  # of the frame; a key frame in each second changes more than a line of text
_LINE = 16  # heights of a digit, to each side: a date and a time are about that long


def find_clock(cells: np.ndarray, fps: Fraction, size: tuple[int, int]) -> Region | None:
    """A small place that changes sharply once a second. `cells` are uint8 (frames, 3, rows, columns)."""
    phases = round(fps)
    seconds = min(int((len(cells) - 1) / fps), 20)
    if phases < 4 or seconds < _FEWEST_SECONDS:
        return None
    green = cells[: int(seconds * fps) + 1, 1].astype(np.int16)
    steps = np.abs(np.diff(green, axis=0))
    near = max(1, phases // 5)  # a tick comes a frame or two early or late
    ticked = ndimage.maximum_filter1d(steps > _TICK, near, 0)  # so one burst of change is one tick
    energy = np.zeros((phases, *green.shape[1:]), np.float32)
    ticks = np.zeros_like(energy)
    for frame, step in enumerate(steps):
        phase = int(frame / fps % 1 * phases)
        energy[phase] += step.astype(np.float32) ** 2
        ticks[phase] += ticked[frame]
    on_time = near * ndimage.uniform_filter1d(energy, near, 0, mode="wrap")
    ticking = ((on_time > _PUNCTUAL * energy.sum(0)) & (ticks > max(2.5, 0.4 * seconds))).any(0)

    labels, found = ndimage.label(ndimage.binary_dilation(ticking))
    if not found:
        return None
    sizes = np.bincount(labels[ticking])
    down, across = ndimage.find_objects(labels)[int(sizes.argmax()) - 1]
    rows, columns = ticking.shape
    tall = down.stop - down.start
    if sizes.max() < max(2, ticking.sum() / 2) or tall > max(_TALLEST * rows, 6):
        return None
    width, height = size
    left = max(0, across.start - _LINE * tall) * width // columns
    right = min(columns, across.stop + _LINE * tall) * width // columns
    top = max(0, down.start - 1) * height // rows
    bottom = min(rows, down.stop + 1) * height // rows
    return Region(left, top, right - left, bottom - top)
