"""The one rule for jumps in a stream's timestamps: a jump is a gap only as far as that is plausible.

Time that runs backwards, or forwards by more than `LONGEST_GAP_SECONDS`, is a new start, and the next frame simply
follows. A jump that the next frames take back was a wrong stamp.
"""

import math
from collections.abc import Iterable, Iterator
from typing import TypeVar

from ..._support.errors import warn

Item = TypeVar("Item")

LONGEST_GAP_SECONDS = 300

_ORDINARY = 2.5  # periods; a step up to this is jitter or a lost frame, and needs no second look


class _Timeline:
    def __init__(self, period: float) -> None:
        self._period = period
        self._offset = self._earlier_offset = 0.0
        self._last = math.nan
        self._warned = False

    def is_in_doubt(self, stamp: float) -> bool:
        return stamp + self._offset - self._last > _ORDINARY * self._period and not self._resumes(stamp)

    def _resumes(self, stamp: float) -> bool:
        """Whether the stamp is on the clock that held before the last new start."""
        return abs(stamp + self._earlier_offset - self._last - self._period) < _ORDINARY * self._period

    def place(self, stamp: float, following: float = math.inf) -> float:
        step = stamp + self._offset - self._last
        is_ordinary = math.isnan(step) or -self._period < step <= _ORDINARY * self._period
        if not is_ordinary and self._resumes(stamp):
            self._offset = self._earlier_offset
        elif not is_ordinary and (not 0 < step <= LONGEST_GAP_SECONDS or following < stamp - step / 2):
            self._earlier_offset = self._offset
            self._offset = self._last + self._period - stamp
            self._warn(step)
        self._last = stamp + self._offset
        return self._last

    def _warn(self, step: float) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"the timestamps jump by {step:+.1f} s, which is taken for a new start and no gap; only a lasting "
                f"jump forwards, of up to {LONGEST_GAP_SECONDS} s, is filled"
            )


def spliced(stamped: Iterable[tuple[float | None, Item]], period: float) -> Iterator[tuple[float | None, Item]]:
    """The same items, with times on one clock. One that follows a jump forwards waits for the next."""
    timeline = _Timeline(period)
    held: tuple[float, Item] | None = None
    for stamp, item in stamped:
        if held is not None:
            yield timeline.place(held[0], math.inf if stamp is None else stamp), held[1]
            held = None
        if stamp is not None and timeline.is_in_doubt(stamp):
            held = stamp, item
        else:
            yield None if stamp is None else timeline.place(stamp), item
    if held is not None:
        yield timeline.place(held[0]), held[1]
