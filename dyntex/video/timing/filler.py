"""Recognising filler: the placeholder frames, flat or frozen, that a recorder writes while its camera is away.

Hiding a real frame is far worse than showing a frozen one. So a frame counts as filler only if it cannot be the
camera's: it is flat to the last grey level, or it repeats the frame before although the scene's texture has just been
seen to move in every frame. Some cameras repeat each frame a few times to reach their stated rate. The length of such
a run of repeats is called the camera's cadence, and only a longer run is a freeze.

The texture is the part of the scene that always moves, such as water or leaves, and the scene's trained model says
where it is. Filler is treated as a gap, which is a run of frames that the restoration invents because it has no
observation of them.
"""

from collections import deque
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..._support.errors import warn

FLAT = "flat"
FROZEN = "frozen"

# No cadence is longer than this many repeats. With a smaller number a slow camera would seem to freeze, and with a
# larger one short freezes would be missed.
_LONGEST_CADENCE = 5
# A flat frame varies by less than this many grey levels, which allows one step of limited-range video, 1.16. A larger
# limit would hide real frames in fog or at night.
_FLAT_LEVELS = 1.5
# Frames are compared on about this many columns of pixels. More cost time, and fewer could miss a small moving object.
_SAMPLES_ACROSS = 96
# A frame is a repeat if its RMS change is under this share of the texture's usual change, and under this many grey
# levels. With smaller limits a codec's last refinements of a frozen picture count as motion; with larger ones a calm
# moment counts as a freeze.
_REPEAT_SHARE = 0.2
_REPEAT_LEVELS = 0.5
# A texture that usually changes by less than this many grey levels cannot be told from a freeze, so none is looked
# for. A smaller limit would report still scenes, and a larger one would miss freezes of gentle ones.
_LEAST_MOTION = 0.3
# The usual change is this quantile of the recent changes. A higher one would let a few lively frames set the standard.
_USUAL_QUANTILE = 0.25
# A change this many times the largest recent one means another light or view, and the history is dropped. With a
# smaller factor a gust would drop it; with a larger one, a cut to a still scene would be taken for a freeze.
_SCENE_CHANGE_FACTOR = 5.0
# So many changes and cadences are remembered. A longer history follows a calming scene too slowly, and a shorter one
# forgets an irregular cadence.
_HISTORY = 30


class ExpectedScene(NamedTuple):
    """What the model knows of the scene."""

    contrast: float  # This is the standard deviation of its mean frame, in grey levels.
    moving: np.ndarray  # This mask (rows, columns), at any resolution, is true where the texture always moves.


class FillerDetector:
    """Judges the frames of one stream in order.

    Attributes:
        repeats: So many frames in a row, up to the latest, have repeated the frame before them.
    """

    def __init__(self, expected: ExpectedScene) -> None:
        self._expected = expected
        self._last: np.ndarray | None = None
        self._changes: deque[float] = deque(maxlen=_HISTORY)  # Each is the texture's median change in a new frame.
        self._cadences: deque[int] = deque([1], maxlen=_HISTORY)
        self.repeats = 0

    def judge(self, frame: np.ndarray, patient: bool) -> str | None:
        """Return FLAT, FROZEN or None for the next frame, which is grey or RGB in grey levels.

        A run of repeats is a freeze once it outlasts the camera's recent cadence by more than one frame. If `patient`,
        as for a file, where the caller can hold frames back, it must outlast the longest possible cadence.
        """
        stride = max(1, frame.shape[1] // _SAMPLES_ACROSS)
        samples = np.atleast_3d(frame)[::stride, ::stride].astype(np.float32)
        if self._expected.contrast > _FLAT_LEVELS and _is_flat(samples) and _is_flat(frame):
            self.repeats = 0
            return FLAT
        self._count_repeats(samples.mean(2))
        allowed = _LONGEST_CADENCE if patient else min(max(self._cadences) + 1, _LONGEST_CADENCE)
        return FROZEN if self.repeats > allowed else None

    def _count_repeats(self, levels: np.ndarray) -> None:
        """Compare a frame's grey levels (rows, columns) with the last frame's, and update `repeats` and the history."""
        last = self._last
        self._last = levels
        if last is None or last.shape != levels.shape:
            return
        change = np.abs(levels - last)
        has_history = len(self._changes) > _LONGEST_CADENCE
        usual = float(np.quantile(self._changes, _USUAL_QUANTILE)) if has_history else 0.0
        if usual > _LEAST_MOTION and np.sqrt(np.square(change).mean()) < min(_REPEAT_LEVELS, _REPEAT_SHARE * usual):
            self.repeats += 1
            return
        if self.repeats <= _LONGEST_CADENCE:  # The jump at the end of a freeze says nothing of the usual change.
            self._cadences.append(self.repeats)
            self._remember_change(change)
        self.repeats = 0

    def _remember_change(self, change: np.ndarray) -> None:
        """Add to the history the median of a frame's absolute change (rows, columns) over the moving texture."""
        moving = self._expected.moving
        rows, columns = (np.arange(new) * old // new for new, old in zip(change.shape, moving.shape, strict=True))
        of_texture = change[moving[rows][:, columns]]  # The mask is resized to the frame by nearest neighbours.
        if not of_texture.size:
            return
        median = float(np.median(of_texture))
        if median > _SCENE_CHANGE_FACTOR * max(self._changes, default=np.inf) > 0:
            self._changes.clear()
        elif median or change.any():  # A frame that was sent twice says nothing of the scene.
            self._changes.append(median)


def _is_flat(frame: np.ndarray) -> bool:
    """Return whether every channel has the same value all over the frame."""
    return bool(np.ptp(frame, (0, 1)).max() < _FLAT_LEVELS)


class FillerLimit:
    """Lets a run of filler count as a gap for at most `seconds`, and warns when the run starts and when that ends.

    The limit bounds the harm of a wrong judgement, after which the stream is shown as it is.
    """

    def __init__(self, seconds: float, fps: Fraction) -> None:
        self._seconds = seconds
        self._most_frames = round(seconds * fps)
        self._run = 0

    def allows(self, kind: str | None, number: int) -> bool:
        """Return whether frame `number`, which was judged to be FLAT, FROZEN or None, is taken for a gap."""
        self._run = self._run + 1 if kind else 0
        if self._most_frames and self._run == 1:
            warn(
                f"the picture is {kind} from frame {number}, which is taken for an outage, for at most "
                f"{self._seconds:g} s; see --filler-limit and --keep-filler"
            )
        elif self._most_frames and self._run == self._most_frames + 1:
            warn(f"the picture is still {kind} after {self._seconds:g} s, and is shown as it is from frame {number}")
        return 0 < self._run <= self._most_frames
