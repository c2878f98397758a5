"""Finding what spoils a training clip: stillness, cuts, fades, a moving camera and repeated frames.

The tests read a `ClipSummary`, which holds each frame at quarter resolution and a short random sketch of it. A *step*
is the RMS difference between a frame and the next, in grey levels, as their sketches estimate it.

*Quarter resolution* has one sample for each 4x4 pixels, which is their mean. A *sketch* is a random projection that
keeps distances. A *join* is where one clip ends and the next begins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support.errors import DyntexError, warn
from .._support.ranges import format_ranges, runs
from .camera_motion import moving_frames
from .summary import ClipSummary

# A clip is still if no sample has a larger standard deviation than the first number of grey levels, nor a larger range
# than the second. Compression alone reaches lower limits, and a faint texture would not reach higher ones.
_STILL_DEVIATION = 1.5
_STILL_RANGE = 12
_STILL_TESTED_FRAMES = 100  # The deviation is measured on about this many frames, to bound the memory.

# A cut is a step of more than `_MIN_CUT_LEVELS` grey levels that also exceeds `_MIN_CUT_RATIO` times the fourth largest
# (`_CUT_RANK`) of itself and its neighbours. The largest three are passed over, so that cuts in quick succession do not
# hide each other. Lower limits would take a splash for a cut, and higher ones would miss a cut between similar shots.
_MIN_CUT_LEVELS = 10
_MIN_CUT_RATIO = 2.5
_CUT_NEIGHBOURS = 12  # on each side
_CUT_RANK = 4

# A fade starts where the mean brightness differs from the clip's median by more than `_FADE_ONSET`, and that difference
# must peak beyond `_FADE_PEAK`. Each limit is a pair (share of the median, grey levels), of which the larger applies.
# Lower limits would take surf, whose foam comes and goes, for a change of exposure.
_FADE_ONSET = (0.08, 4)
_FADE_PEAK = (0.3, 15)
# A fade takes at least this many frames, none of which makes more than this share of it. The rest are flashes and cuts.
_MIN_FADE_FRAMES = 4
_MAX_FADE_STEP = 0.6
_BRIGHTNESS_STRIDE = 7  # Every so many values are averaged, which is quicker and accurate enough.

# A frame repeats an earlier one if it is nearer to it than this share of an ordinary step. A larger share would count
# slow motion as repetition, and a smaller one would miss a repeat that was compressed again.
_REPEAT_STEP_SHARE = 0.4
# The *ordinary* step is the median step, and the *brisk* step is the median weighted by size. Steps below this share of
# the brisk step are themselves repeats, and are left out of the ordinary step.
_NEGLIGIBLE_STEP_SHARE = 0.15
_EQUAL_LEVELS = 1e-3  # Frames that are this near are equal but for round-off.
_MAX_REPEATED_SHARE = 0.25  # Fewer repeats than this do little harm, and get no warning.
_FRAMES_AT_ONCE = 256  # So many frames are compared with all earlier frames at a time, to bound the memory.

_MIN_ADVISED_FRAMES = 20  # A shorter stretch is not worth training on.
# A camera that moves in more than this share of the frames is said to move throughout. What is left between its moves
# is then more likely a miss of the test than a steady stretch, unless it is longer than the second share of the clip.
_THROUGHOUT_SHARE = 0.5
_TRUSTED_STEADY_SHARE = 0.25
# A warning lists at most this many stretches of frames, or this many cuts, to stay short.
_LISTED_STRETCHES = 4
_LISTED_CUTS = 6


class Findings(NamedTuple):
    """What training needs to know of the inspection."""

    distinct_frames: int  # the number of frames that repeat no earlier one
    breaks: np.ndarray  # the indices of the frames that follow a cut, or start another clip


def inspect(summary: ClipSummary, name: str, first_frame: int, joins: Sequence[int]) -> Findings:
    """Refuse a clip without motion, and warn of whatever else would spoil its model.

    Args:
        summary: The frames to inspect.
        name: What messages call the clip.
        first_frame: The number of the summary's first frame in the clip. Messages count frames as the clip does.
        joins: The indices of the frames that start another clip. They are not reported as cuts.
    """
    frames = summary.quarter_frames
    if _is_still(frames):
        raise DyntexError(f"{name} is a still clip: nothing in it moves, so there are no dynamics to learn")
    joined = np.isin(np.arange(len(frames)), joins)
    if joined[1:].all():
        raise DyntexError(f"each clip of {name} is a single frame, so there are no dynamics to learn")

    steps = np.linalg.norm(np.diff(summary.sketch, axis=0), axis=1)
    cuts = _cuts(steps) & ~joined
    fades = _fades(frames)
    moves = moving_frames(frames)
    repeats = _repeats(summary.sketch, steps[~(cuts | joined)[1:]])

    def where(flags: np.ndarray) -> str:
        spans = [(start + first_frame, stop + first_frame) for start, stop in runs(flags)]
        more = len(spans) - _LISTED_STRETCHES
        return format_ranges(spans[:_LISTED_STRETCHES]) + (f" and {more} more stretches" if more > 0 else "")

    def advice(flags: np.ndarray, goal: str) -> str:
        good = _longest_stretch(~flags)
        example = f", such as --frames {good.start + first_frame}:{good.stop + first_frame}"
        return f"choose {goal} with --frames{example if len(good) >= _MIN_ADVISED_FRAMES else ''}"

    if cuts.any():
        at = ", ".join(str(frame + first_frame) for frame in np.flatnonzero(cuts)[:_LISTED_CUTS])
        warn(f"{name} has a cut at frame {at}; {advice(cuts, 'one shot')}")
    if fades.any():
        warn(f"{name} fades or changes exposure in frames {where(fades)}; {advice(fades, 'a steady stretch')}")
    if moves.mean() > _THROUGHOUT_SHARE and len(_longest_stretch(~moves)) < _TRUSTED_STEADY_SHARE * len(moves):
        warn(
            f"the camera moves or shakes throughout {name}, and the model will learn that as motion of the scene; "
            "stabilise the clip first, or use one from a fixed camera"
        )
    elif moves.any():
        warn(f"the camera moves in frames {where(moves)} of {name}; {advice(moves, 'a fixed stretch')}")
    if repeats.mean() > _MAX_REPEATED_SHARE:
        warn(
            f"{repeats.sum()} of the {len(repeats)} frames of {name} nearly duplicate earlier ones (frames "
            f"{where(repeats)}) and add little; {advice(repeats, 'a stretch that does not repeat')}"
        )
    return Findings(int((~repeats).sum()), np.flatnonzero(cuts | joined))


def _longest_stretch(flags: np.ndarray) -> range:
    """Return the longest run of set flags, which is empty if there is none."""
    return max((range(*run) for run in runs(flags)), key=len, default=range(0))


def _is_still(frames: np.ndarray) -> bool:
    """Return whether no sample of uint8 (frames, 3, rows, columns) varies more than compression would make it."""
    some = frames[:: max(1, len(frames) // _STILL_TESTED_FRAMES)]
    deviation = max(float(some[:, channel].std(0, dtype=np.float32).max()) for channel in range(3))
    return deviation < _STILL_DEVIATION and float(np.ptp(frames, 0).max()) < _STILL_RANGE


def _cuts(steps: np.ndarray) -> np.ndarray:
    """Flag the frames that differ from the one before far more than their neighbours do."""
    padded = np.pad(steps, _CUT_NEIGHBOURS, mode="reflect")
    neighbours = np.lib.stride_tricks.sliding_window_view(padded, 2 * _CUT_NEIGHBOURS + 1)
    ordinary = np.sort(neighbours, 1)[:, -_CUT_RANK]
    return np.concatenate([[False], (steps > _MIN_CUT_RATIO * ordinary) & (steps > _MIN_CUT_LEVELS)])


def _fades(frames: np.ndarray) -> np.ndarray:
    """Flag the runs of frames whose mean brightness moves gradually to far from the clip's median."""
    brightness = frames.reshape(len(frames), -1)[:, ::_BRIGHTNESS_STRIDE].mean(1)
    median = float(np.median(brightness))
    onset, least_peak = (max(share * median, levels) for share, levels in (_FADE_ONSET, _FADE_PEAK))
    deviation = np.abs(brightness - median)
    flags = np.zeros(len(frames), bool)
    for start, stop in runs(deviation > onset):
        largest_step = np.abs(np.diff(brightness[max(start - 1, 0) : stop + 1])).max()
        peak = deviation[start:stop].max()
        is_gradual = stop - start >= _MIN_FADE_FRAMES and largest_step < _MAX_FADE_STEP * peak
        flags[start:stop] = is_gradual and peak > least_peak
    return flags


def _ordinary_step(steps: np.ndarray) -> float:
    """Return the median step, leaving out the tiny steps between duplicates, which may be the majority.

    A brisk step is the median by distance covered: half of all motion happens in larger steps.
    """
    if not len(steps):
        return 0.0
    ordered = np.sort(steps)
    brisk = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
    return float(np.median(steps[steps >= _NEGLIGIBLE_STEP_SHARE * brisk]))


def _repeats(sketch: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Flag the frames that are much nearer than an ordinary step to an earlier frame, which is not itself a repeat."""
    limit = max(_REPEAT_STEP_SHARE * _ordinary_step(steps), _EQUAL_LEVELS)
    points = sketch.astype(np.float64) - sketch.mean(0)
    norms = np.square(points).sum(1)
    repeats = np.zeros(len(points), bool)
    for start in range(0, len(points), _FRAMES_AT_ONCE):
        stop = start + _FRAMES_AT_ONCE
        squared_distances = norms[start:stop, None] + norms[:stop] - 2 * points[start:stop] @ points[:stop].T
        for frame, near in enumerate(squared_distances < limit**2, start):
            repeats[frame] = (near[:frame] & ~repeats[:frame]).any()
    return repeats
