"""Taking the restarts of a clock out of a stream's timestamps, by one rule for files and pipes.

A jump forwards is a gap, in which frames were lost, if it is at most `LONGEST_GAP_SECONDS` and lasts. Any other jump is
a restart of the clock, and the next frame then simply follows one period after the last. That covers a jump backwards,
a very long jump, and a single wrong timestamp, whose jump the next frames take back.

A period is the time between two frames, and a stamp is a frame's timestamp as the stream gives it. The restoration
fills a gap with frames that it invents.
"""

import math
from collections.abc import Iterable, Iterator
from typing import TypeVar

from ..._support.errors import warn

Item = TypeVar("Item")

# With a longer limit, setting a camera's clock could add hours of invented frames. With a shorter one, real outages
# would vanish from the result.
LONGEST_GAP_SECONDS = 300

# A step of up to this many periods is jitter or one lost frame, and is accepted at once. With a smaller number more
# frames wait for the next one; with a larger number a slightly wrong timestamp is taken for a gap.
_ORDINARY_PERIODS = 2.5


class _Timeline:
    """Maps each timestamp to timestamp + offset, where the offset changes at each restart. Times are in seconds."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._offset = 0.0
        self._earlier_offset = 0.0  # This offset held before the last restart.
        self._last = math.nan  # The last frame was given this time.
        self._warned = False

    def needs_next_stamp(self, stamp: float) -> bool:
        """Return whether the stamp jumps forwards, so that only the next one can tell a gap from a wrong stamp."""
        jumps = stamp + self._offset - self._last > _ORDINARY_PERIODS * self._period
        return jumps and not self._is_on_earlier_clock(stamp)

    def _is_on_earlier_clock(self, stamp: float) -> bool:
        """Return whether the stamp follows on by the offset before the last restart, as it does after a wrong stamp."""
        return abs(stamp + self._earlier_offset - self._last - self._period) < _ORDINARY_PERIODS * self._period

    def place(self, stamp: float, next_stamp: float = math.inf) -> float:
        """Return the time of the next frame. A jump does not last if `next_stamp` takes back over half of it."""
        step = stamp + self._offset - self._last
        is_ordinary = math.isnan(step) or -self._period < step <= _ORDINARY_PERIODS * self._period
        if not is_ordinary and self._is_on_earlier_clock(stamp):
            self._offset = self._earlier_offset
        elif not is_ordinary and (not 0 < step <= LONGEST_GAP_SECONDS or next_stamp < stamp - step / 2):
            self._earlier_offset = self._offset
            self._offset = self._last + self._period - stamp
            self._warn_once(step)
        self._last = stamp + self._offset
        return self._last

    def _warn_once(self, step: float) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"the timestamps jump by {step:+.1f} s, which is taken for a new start and no gap; only a lasting "
                f"jump forwards, of up to {LONGEST_GAP_SECONDS} s, is filled"
            )


def without_restarts(
    stamped: Iterable[tuple[float | None, Item]], period: float
) -> Iterator[tuple[float | None, Item]]:
    """Yield the same pairs of a time and an item, with the restarts taken out of the times. None stays None.

    `period` is the time between frames, in seconds. An item after a jump forwards is held until the next one comes.
    """
    timeline = _Timeline(period)
    held: tuple[float, Item] | None = None
    for stamp, item in stamped:
        if held is not None:
            yield timeline.place(held[0], math.inf if stamp is None else stamp), held[1]
            held = None
        if stamp is not None and timeline.needs_next_stamp(stamp):
            held = stamp, item
        else:
            yield None if stamp is None else timeline.place(stamp), item
    if held is not None:
        yield timeline.place(held[0]), held[1]
