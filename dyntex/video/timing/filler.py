"""Finding what recorders put in an outage: flat grey or black, or the last frame again and again."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from ..._support.ranges import extend_runs

_FLAT = 0.3  # grey levels of contrast
_FLAT_AFTER_CODEC = 2.0  # the same, if the contrast has also just collapsed
_COLLAPSE = 0.04
_FROZEN_SHARE = 0.12  # of the usual change, which a codec's last refinements stay under
_FROZEN = 0.5  # grey levels of change
_LIVELY = 0.2  # a scene that changes by less is still, and a freeze cannot be told from it
_LONGEST_CADENCE = 5  # repeats in a row that a camera may send as a matter of course


class FillerFinder:
    """Lists the frames that are filler in `found`. `scene_contrast` is that of the scene's mean frame."""

    def __init__(self, scene_contrast: float) -> None:
        self._has_structure = scene_contrast > _FLAT_AFTER_CODEC
        self._contrast = scene_contrast  # of the last real frame
        self._last: np.ndarray | None = None
        self._usual_change = 0.0
        self._repeats = 0
        self._recent_repeats: deque[int] = deque([1], maxlen=30)
        self.found: list[tuple[int, int]] = []

    def _is_flat(self, frame: np.ndarray) -> bool:
        contrast = float(np.sqrt(np.square(frame - frame.mean((0, 1))).mean()))
        if self._has_structure and contrast < max(_FLAT, min(_FLAT_AFTER_CODEC, _COLLAPSE * self._contrast)):
            return True
        self._contrast = contrast
        return False

    def _count_repeats(self, frame: np.ndarray) -> None:
        last = self._last
        self._last = frame
        if last is None or last.shape != frame.shape:
            return
        change = float(np.sqrt(np.square(frame - last).mean()))
        if self._usual_change > _LIVELY and change < min(_FROZEN, _FROZEN_SHARE * self._usual_change):
            self._repeats += 1
            return
        if self._repeats <= _LONGEST_CADENCE:
            self._recent_repeats.append(self._repeats)
            self._usual_change += 0.3 * (change - self._usual_change)
        self._repeats = 0

    def is_filler(self, frame: np.ndarray, number: int) -> bool:
        """For a live stream. A freeze is found from the first repeat past the camera's own cadence."""
        levels = frame.astype(np.float32, copy=False)
        filler = self._is_flat(levels)
        if not filler:
            self._count_repeats(levels)
            filler = self._repeats > min(max(self._recent_repeats) + 1, _LONGEST_CADENCE)
        if filler:
            extend_runs(self.found, number)
        return filler

    def sift(self, frames: Iterable[np.ndarray | None]) -> Iterator[np.ndarray | None]:
        """For a file: filler becomes None. Repeats are held back, so that a freeze is found from its start."""
        held: list[np.ndarray] = []
        for number, frame in enumerate(frames):
            if frame is not None and self._is_flat(frame):
                extend_runs(self.found, number)
                frame = None
            if frame is not None:
                self._count_repeats(frame)
            if frame is None or not self._repeats:
                yield from [*held, frame]
                held = []
            elif self._repeats <= _LONGEST_CADENCE:
                held.append(frame)
            else:
                for frozen in range(number - len(held), number + 1):
                    extend_runs(self.found, frozen)
                    yield None
                held = []
        yield from held
