"""What is wrong with a training clip: cuts, fades, a moving camera, repeated frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support.errors import DyntexError, warn
from .._support.ranges import format_ranges, runs
from .summary import ClipSummary

_STILL_LEVELS = 1.5
_REGIONS = 4  # across a picture, in the vote on whether it has shifted
_CLEARLY = 0.6  # the share of one misfit that the other must stay under


class Findings(NamedTuple):
    distinct_frames: int
    breaks: np.ndarray  # the frames that follow a cut or a join


def inspect(found: ClipSummary, name: str, first_frame: int, joins: Sequence[int]) -> Findings:
    """Refuse a still clip and warn of what spoils a model. `joins` are the frames that start another clip."""
    some = found.quarter_frames[:: max(1, len(found.quarter_frames) // 100)]
    spread = max(float(some[:, channel].std(0, dtype=np.float32).max()) for channel in range(3))
    if spread < _STILL_LEVELS and float(np.ptp(found.quarter_frames, 0).max()) < 8 * _STILL_LEVELS:
        raise DyntexError(f"{name} is a still clip: nothing in it moves, so there are no dynamics to learn")

    def where(flags: np.ndarray) -> str:
        spans = [(start + first_frame, stop + first_frame) for start, stop in runs(flags)]
        return format_ranges(spans[:4]) + (f" and {len(spans) - 4} more stretches" if len(spans) > 4 else "")

    def advice(bad: np.ndarray, goal: str) -> str:
        start, stop = max(runs(~bad), key=lambda span: span[1] - span[0], default=(0, 0))
        example = f", such as --frames {start + first_frame}:{stop + first_frame}" if stop - start >= 20 else ""
        return f"choose {goal} with --frames{example}"

    steps = np.linalg.norm(np.diff(found.sketch, axis=0), axis=1)
    joined = np.isin(np.arange(len(found.quarter_frames)), joins)
    if joined[1:].all():
        raise DyntexError(f"each clip of {name} is a single frame, so there are no dynamics to learn")
    cuts = _cuts(steps) & ~joined
    fades = _fades(found.quarter_frames)
    moves = _camera_moves(found.quarter_frames)
    if cuts.any():
        at = ", ".join(str(frame + first_frame) for frame in np.flatnonzero(cuts)[:6])
        warn(f"{name} has a cut at frame {at}; {advice(cuts, 'one shot')}")
    if fades.any():
        warn(f"{name} fades or changes exposure in frames {where(fades)}; {advice(fades, 'a steady stretch')}")
    if moves.any():
        warn(f"the camera moves in frames {where(moves)} of {name}; {advice(moves, 'a fixed stretch')}")
    repeats = _repeats(found.sketch, steps[~(cuts | joined)[1:]])
    if repeats.mean() > 0.25:
        warn(
            f"{repeats.sum()} of the {len(repeats)} frames of {name} nearly duplicate earlier ones (frames "
            f"{where(repeats)}) and add little; {advice(repeats, 'a stretch that does not repeat')}"
        )
    return Findings(int((~repeats).sum()), np.flatnonzero(cuts | joined))


def _cuts(steps: np.ndarray) -> np.ndarray:
    """Frames that differ from the one before far more than their neighbours do."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 12, mode="reflect"), 25)
    usual = np.sort(around, 1)[:, -4]
    return np.concatenate([[False], (steps > 2.5 * usual) & (steps > 10)])


def _fades(cells: np.ndarray) -> np.ndarray:
    """Runs of frames whose overall brightness is far from the clip's, and is reached gradually."""
    brightness = cells.reshape(len(cells), -1)[:, ::7].mean(1)
    typical = float(np.median(brightness))
    away = np.abs(brightness - typical)
    flags = np.zeros(len(cells), bool)
    for start, stop in runs(away > max(0.08 * typical, 4)):
        change = np.abs(np.diff(brightness[max(start - 1, 0) : stop + 1]))
        peak = away[start:stop].max()
        flags[start:stop] = stop - start >= 4 and peak > max(0.3 * typical, 15) and change.max() < 0.6 * peak
    return flags


def _camera_moves(cells: np.ndarray) -> np.ndarray:
    """Frames over which the whole picture shifts. Phase correlation proposes a shift, and its regions must agree."""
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
                shift = _likely_shift(np.fft.irfft2(spectra[index + lag] * spectra[index].conj(), (rows, columns)))
                flags[span] |= shift is not None and _shifts_throughout(grey[index], grey[index + lag], shift)
    return flags


def _likely_shift(match: np.ndarray) -> np.ndarray | None:
    """(down, right), if the correlation peaks clearly anywhere but at no shift."""
    sides = np.array(match.shape)
    shift = (np.array(np.unravel_index(match.argmax(), match.shape)) + sides // 2) % sides - sides // 2
    # Foliage sways together too, but by little, and its match is weak.
    least = 0.2 if np.abs(shift).max() > 2 else 0.5
    return shift if match.max() > max(least, 8 / match.size**0.5, 2 * match[0, 0]) else None


def _shifts_throughout(before: np.ndarray, after: np.ndarray, shift: np.ndarray) -> bool:
    """A wave that rolls in can win the correlation, but leaves the horizon and the shore where they were."""
    inside = tuple(slice(max(by, 0), side + min(by, 0)) for by, side in zip(shift, before.shape, strict=True))

    def misfit(candidate: np.ndarray) -> np.ndarray:
        bands = np.array_split((after - candidate)[inside], _REGIONS)
        return np.array([part.var() for band in bands for part in np.array_split(band, _REGIONS, 1)]) + 0.3

    still = misfit(before)
    moved = misfit(np.roll(before, shift, (0, 1)))
    shifted = np.count_nonzero(moved < _CLEARLY * still)
    stayed = np.count_nonzero(still < _CLEARLY * moved)
    return bool(shifted >= _REGIONS**2 / 4 and shifted > 6 * stayed)


def _repeats(sketch: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Frames much closer to an earlier distinct frame than one step of ordinary motion."""
    ordered = np.sort(steps)
    limit = 1e-3
    if len(steps):  # the median step, leaving out those that are nothing beside the median by distance covered
        brisk = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
        limit = max(0.4 * float(np.median(steps[steps >= 0.15 * brisk])), limit)
    points = sketch.astype(np.float64) - sketch.mean(0)
    lengths = np.square(points).sum(1)
    repeats = np.zeros(len(points), bool)
    for start in range(0, len(points), 256):
        stop = start + 256
        near = lengths[start:stop, None] + lengths[:stop] - 2 * points[start:stop] @ points[:stop].T < limit**2
        for frame, row in enumerate(near, start):
            repeats[frame] = (row[:frame] & ~repeats[:frame]).any()
    return repeats
