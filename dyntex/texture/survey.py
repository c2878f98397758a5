"""The first pass over a training clip: what later stages need of it, and what is wrong with it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._support.errors import DyntexError, warn
from .._support.ranges import format_ranges, runs
from .._support.tensors import checksum
from .camera import CELL

SAMPLED_VALUES = 32768
_SKETCH = 512
_STILL_LEVELS = 1.5


@dataclass(frozen=True)
class Survey:
    sample: np.ndarray  # uint8 (frames, sampled values)
    cells: np.ndarray  # uint8 (frames, 3, height / 4, width / 4)
    sketch: np.ndarray  # (frames, 512): distances between rows estimate RMS distances between frames' cells
    checksums: np.ndarray  # (frames,)


def checksums(frames: np.ndarray) -> np.ndarray:
    return np.array([checksum(frame) for frame in frames], dtype=np.int64)


def _cell_means(frames: np.ndarray) -> np.ndarray:
    count, height, width, _ = frames.shape
    rows = frames.reshape(count, height // CELL, CELL, -1).sum(2, dtype=np.uint16)
    rows = rows.reshape(count, height // CELL, width // CELL, CELL * 3).transpose(0, 3, 1, 2)
    sums = sum(rows[:, 3 * i : 3 * i + 3] for i in range(CELL))
    return np.ascontiguousarray((sums + CELL**2 // 2) // CELL**2, dtype=np.uint8)


def survey(batches: Iterable[np.ndarray], expected: int, size: tuple[int, int], seed: int) -> Survey:
    (width, height), rng = size, np.random.default_rng(seed)
    values, cell_values = 3 * width * height, 3 * width * height // CELL**2
    chosen = np.sort(rng.choice(values, min(values, SAMPLED_VALUES), replace=False))
    signs = rng.choice(np.array([-1, 1], np.float32), cell_values) / np.float32(cell_values**0.5)
    arrays: list[np.ndarray] = [
        np.empty((expected, len(chosen)), np.uint8),
        np.empty((expected, 3, height // CELL, width // CELL), np.uint8),
        np.empty((expected, _SKETCH), np.float32),
        np.empty(expected, np.int64),
    ]
    count = 0
    for frames in batches:
        cells = _cell_means(frames)
        signed = np.pad(cells.reshape(len(cells), -1) * signs, ((0, 0), (0, -cell_values % _SKETCH)))
        sketch = signed.reshape(len(cells), -1, _SKETCH).sum(1)
        parts = frames.reshape(len(frames), -1).take(chosen, 1), cells, sketch, checksums(frames)
        if count + len(frames) > len(arrays[0]):
            arrays = [np.resize(array, (2 * (count + len(frames)), *array.shape[1:])) for array in arrays]
        for array, part in zip(arrays, parts, strict=True):
            array[count : count + len(frames)] = part
        count += len(frames)
    return Survey(*(array[:count] for array in arrays))


def inspect(found: Survey, name: str, first_frame: int) -> int:
    """Refuse a still clip and warn of what spoils a model. Returns the number of distinct frames."""
    some = found.cells[:: max(1, len(found.cells) // 100)]
    spread = max(float(some[:, channel].std(0, dtype=np.float32).max()) for channel in range(3))
    if spread < _STILL_LEVELS and float(np.ptp(found.cells, 0).max()) < 8 * _STILL_LEVELS:
        raise DyntexError(f"{name} is a still clip: nothing in it moves, so there are no dynamics to learn")

    def where(flags: np.ndarray) -> str:
        spans = [(start + first_frame, stop + first_frame) for start, stop in runs(flags)]
        return format_ranges(spans[:4]) + (f" and {len(spans) - 4} more stretches" if len(spans) > 4 else "")

    def advice(bad: np.ndarray, goal: str) -> str:
        start, stop = max(runs(~bad), key=lambda span: span[1] - span[0], default=(0, 0))
        example = f", such as --frames {start + first_frame}:{stop + first_frame}" if stop - start >= 20 else ""
        return f"choose {goal} with --frames{example}"

    steps = np.linalg.norm(np.diff(found.sketch, axis=0), axis=1)
    cuts, fades, moves = _cuts(steps), _fades(found.cells), _camera_moves(found.cells)
    if cuts.any():
        at = ", ".join(str(frame + first_frame) for frame in np.flatnonzero(cuts)[:6])
        warn(f"{name} has a cut at frame {at}; {advice(cuts, 'one shot')}")
    if fades.any():
        warn(f"{name} fades or changes exposure in frames {where(fades)}; {advice(fades, 'a steady stretch')}")
    if moves.any():
        warn(f"the camera moves in frames {where(moves)} of {name}; {advice(moves, 'a fixed stretch')}")
    repeats = _repeats(found.sketch, steps[~cuts[1:]])
    if repeats.mean() > 0.25:
        warn(
            f"{repeats.sum()} of the {len(repeats)} frames of {name} nearly duplicate earlier ones (frames "
            f"{where(repeats)}) and add little; {advice(repeats, 'a stretch that does not repeat')}"
        )
    return int((~repeats).sum())


def _cuts(steps: np.ndarray) -> np.ndarray:
    """Frames that differ from the one before far more than their neighbours do."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 12, mode="reflect"), 25)
    usual = np.sort(around, 1)[:, -4]
    return np.concatenate([[False], (steps > 2.5 * usual) & (steps > 10)])


def _fades(cells: np.ndarray) -> np.ndarray:
    """Runs of frames whose overall brightness is far from the clip's, and is reached gradually."""
    brightness = cells.reshape(len(cells), -1)[:, ::7].mean(1)
    typical = float(np.median(brightness))
    away, flags = np.abs(brightness - typical), np.zeros(len(cells), bool)
    for start, stop in runs(away > max(0.08 * typical, 4)):
        change = np.abs(np.diff(brightness[max(start - 1, 0) : stop + 1]))
        peak = away[start:stop].max()
        flags[start:stop] = stop - start >= 4 and peak > max(0.3 * typical, 15) and change.max() < 0.6 * peak
    return flags


def _camera_moves(cells: np.ndarray) -> np.ndarray:
    """Frames over which the whole picture shifts, by phase correlation. A fixed scene peaks at no shift."""
    count, _, rows, columns = cells.shape
    flags = np.zeros(count, bool)
    if min(rows, columns) < 16:
        return flags
    marks = np.arange(0, count, max(2, count // 100))
    grey = cells[marks, 1].astype(np.float32)
    window = np.outer(np.hanning(rows), np.hanning(columns)).astype(np.float32) ** 0.5
    spectra = np.fft.rfft2((grey - grey.mean((1, 2), keepdims=True)) * window)
    spectra /= np.abs(spectra) + 1e-3
    for lag in (1, 4, 16):  # the longer lags catch slow drift
        for index in range(len(marks) - lag):
            span = slice(marks[index], marks[index + lag] + 1)
            if not flags[span.start + 1 : span.stop - 1].any():
                match = np.fft.irfft2(spectra[index + lag] * spectra[index].conj(), (rows, columns))
                # Foliage sways together too, but by little, and its match is weak.
                shift = np.array(np.unravel_index(match.argmax(), match.shape))
                far = np.minimum(shift, np.array(match.shape) - shift).max() > 2
                flags[span] |= match.max() > max(0.2 if far else 0.5, 8 / match.size**0.5, 2 * match[0, 0])
    return flags


def _repeats(sketch: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Frames much closer to an earlier distinct frame than one step of ordinary motion."""
    ordered, limit = np.sort(steps), 1e-3
    if len(steps):  # the median step, leaving out those that are nothing beside the median by distance covered
        brisk = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
        limit = max(0.4 * float(np.median(steps[steps >= 0.15 * brisk])), limit)
    points = sketch.astype(np.float64) - sketch.mean(0)
    lengths, repeats = np.square(points).sum(1), np.zeros(len(points), bool)
    for start in range(0, len(points), 256):
        stop = start + 256
        near = lengths[start:stop, None] + lengths[:stop] - 2 * points[start:stop] @ points[:stop].T < limit**2
        for frame, row in enumerate(near, start):
            repeats[frame] = (row[:frame] & ~repeats[:frame]).any()
    return repeats
