"""Recognising the placeholder frames that a recorder writes in an outage.

Hiding a real frame is far worse than showing a frozen one. So a frame counts only if it cannot be the camera's: it is
flat to the last grey level, or it repeats although the scene's texture has just been seen to move in every frame.
"""

from collections import deque
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..._support.errors import warn

FLAT = "flat"
FROZEN = "frozen"
LONGEST_CADENCE = 5  # repeats in a row that a camera may send as a matter of course

_ONE_LEVEL = 1.5  # grey levels; one step of limited-range video is 1.16
_SAMPLES_ACROSS = 96
_FROZEN_SHARE = 0.2  # of the texture's usual change, which a codec's last refinements stay under
_FROZEN_LEVELS = 0.5
_LEAST_MOTION = 0.3  # grey levels; a texture that changes by less cannot be told from a freeze
_SUDDEN = 5.0  # times the usual change: the light or the view is another, and the past says nothing
_REMEMBERED = 30  # frames


class ExpectedScene(NamedTuple):
    """What the model knows of the scene."""

    contrast: float  # of its mean frame, in grey levels
    moving: np.ndarray  # (rows, columns), on any grid: true where its texture always moves


class FillerDetector:
    def __init__(self, expected: ExpectedScene) -> None:
        self._expected = expected
        self._last: np.ndarray | None = None
        self._motion: deque[float] = deque(maxlen=_REMEMBERED)  # the texture's median change in each new frame
        self._cadences: deque[int] = deque([1], maxlen=_REMEMBERED)
        self.repeats = 0  # in a row, up to the last frame

    def judge(self, frame: np.ndarray, patient: bool) -> str | None:
        """FLAT, FROZEN or None. A freeze counts once it outlasts the camera's cadence or, if `patient`, any cadence."""
        stride = max(1, frame.shape[1] // _SAMPLES_ACROSS)
        samples = np.atleast_3d(frame)[::stride, ::stride].astype(np.float32)
        if self._expected.contrast > _ONE_LEVEL and _is_flat(samples) and _is_flat(frame):
            self.repeats = 0
            return FLAT
        self._count_repeats(samples.mean(2))
        allowed = LONGEST_CADENCE if patient else min(max(self._cadences) + 1, LONGEST_CADENCE)
        return FROZEN if self.repeats > allowed else None

    def _count_repeats(self, levels: np.ndarray) -> None:
        last = self._last
        self._last = levels
        if last is None or last.shape != levels.shape:
            return
        change = np.abs(levels - last)
        usual = float(np.quantile(self._motion, 0.25)) if len(self._motion) > LONGEST_CADENCE else 0.0
        if usual > _LEAST_MOTION and np.sqrt(np.square(change).mean()) < min(_FROZEN_LEVELS, _FROZEN_SHARE * usual):
            self.repeats += 1
            return
        if self.repeats <= LONGEST_CADENCE:
            self._cadences.append(self.repeats)
            self._note_motion(change)
        self.repeats = 0

    def _note_motion(self, change: np.ndarray) -> None:
        moving = self._expected.moving
        rows, columns = (np.arange(new) * old // new for new, old in zip(change.shape, moving.shape, strict=True))
        of_texture = change[moving[rows][:, columns]]
        if not of_texture.size:
            return
        motion = float(np.median(of_texture))
        if motion > _SUDDEN * max(self._motion, default=np.inf) > 0:
            self._motion.clear()
        elif motion or change.any():  # a frame that was sent twice says nothing of the scene
            self._motion.append(motion)


def _is_flat(frame: np.ndarray) -> bool:
    return bool(np.ptp(frame, (0, 1)).max() < _ONE_LEVEL)


class FillerLimit:
    """Announces each guess that frames are placeholders, and gives it up after so many seconds."""

    def __init__(self, seconds: float, fps: Fraction) -> None:
        self._seconds = seconds
        self._most = round(seconds * fps)
        self._run = 0

    def allows(self, kind: str | None, number: int) -> bool:
        """Whether frame `number`, which was judged to be of that kind, is taken for a gap."""
        self._run = self._run + 1 if kind else 0
        if self._most and self._run == 1:
            warn(
                f"the picture is {kind} from frame {number}, which is taken for an outage, for at most "
                f"{self._seconds:g} s; see --filler-limit and --keep-filler"
            )
        elif self._most and self._run == self._most + 1:
            warn(f"the picture is still {kind} after {self._seconds:g} s, and is shown as it is from frame {number}")
        return 0 < self._run <= self._most


Expected, FillerFinder, GuessLimit = ExpectedScene, FillerDetector, FillerLimit  # TRANSITIONAL
