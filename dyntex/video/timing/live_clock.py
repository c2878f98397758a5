"""Placing the frames of a live stream on a steady clock of known rate as they come, and finding the lost ones.

Tick k of the clock lies k periods after its origin, so that no error adds up. A frame's lateness is its timestamp less
the time of the next free tick. A frame that is late may follow a hole, where frames were lost, or a stall of the link,
which a burst of frames then makes up for. So a late frame is held until the next frames show which it was.

A period is the time between two frames. A burst is several frames that arrive almost at once, because the link had
stalled and held them back. Jitter is the ordinary scatter of the timestamps.
"""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import repeat

from ..frame import Frame
from .restarts import without_restarts

# A stream often opens with a burst of stored frames, which moves the origin back. Such frames are closer together than
# `_BURST_STEP_SECONDS`, and come within `_FIRST_BURST_SECONDS`. A longer time would let a camera that is too fast run
# ahead of the clock, and a shorter one would drop the end of that burst.
_BURST_STEP_SECONDS = 1 / 240
_FIRST_BURST_SECONDS = 2.0
# The estimate of jitter is the largest recent deviation, and shrinks by this factor with each frame. With a smaller
# factor rare jitter is forgotten and taken for lost frames; with a larger one, losses stay hidden for longer.
_JITTER_DECAY = 0.99
# A step of more than this many periods is a hole or a stall, and is left out of the estimate of jitter.
_LONGEST_JITTER_PERIODS = 2.5
# Lateness is tolerated up to half a period, plus this many times the jitter, up to one more period. A step's deviation
# can be far smaller than the lateness that builds up, so a smaller factor finds holes that are not there.
_JITTER_FACTOR = 6
# With jitter under this share of a period, one ordinary step after a late frame proves that no burst follows. With a
# larger share jitter would be taken for holes, and with a smaller one a frame after a hole would wait a period longer.
_CLEAN_JITTER = 0.1


def on_ticks(frames: Iterable[Frame], fps: Fraction, keep_all: bool = False) -> Iterator[Frame | None]:
    """Yield one result for each tick of a clock at `fps`: the tick's frame, or None if that was lost.

    Frames that outrun the clock, as when a camera speeds up at dawn, are dropped, so that the ticks keep the stream's
    own time. With `keep_all` they are kept. A frame without a timestamp takes the next tick. Restarts of the
    camera's clock are taken out of the timestamps first.
    """
    period = float(1 / fps)
    clock = _LiveClock(period, keep_all)
    for second, frame in without_restarts(((frame.second, frame) for frame in frames), period):
        yield from clock.place(frame, second)
    yield from clock.release()


class _LiveClock:
    """The state of `on_ticks`. All times are in seconds."""

    def __init__(self, period: float, keep_all: bool) -> None:
        self._period = period
        self._keep_all = keep_all
        self._origin = math.nan  # Tick 0 has this time.
        self._first = self._last = math.nan  # These are the timestamps of the first frame and of the latest.
        self._ticks = 0  # So many results have been yielded.
        self._last_step = period
        self._jitter = 0.0
        self._held: list[Frame] = []
        self._least_lateness = math.inf  # The most punctual of the held frames is this late.

    def place(self, frame: Frame, second: float | None) -> Iterator[Frame | None]:
        """Take the next frame and its time, and yield the results of the ticks that this decides.

        A punctual frame is yielded at once, with any that were held. A late frame is held, and one that is too early
        is dropped.
        """
        period = self._period
        if math.isnan(self._origin):
            self._first = self._origin = second or 0.0
            self._last = self._origin - period
        second = self._last + period if second is None else second
        step = second - self._last
        self._last = second
        self._update_jitter(step)
        # Within a burst, steps are far shorter than a period, so a longer step ends it. On a stream with jitter, a
        # single late frame waits for one more step.
        if step > period / 2 and (len(self._held) > 1 or self._jitter < _CLEAN_JITTER * period):
            yield from self.release()

        lateness = second - self._origin - (self._ticks + len(self._held)) * period
        in_first_burst = step < _BURST_STEP_SECONDS and second - self._first < _FIRST_BURST_SECONDS
        if lateness < 0 and (self._keep_all or in_first_burst):  # The frame that set the origin was itself late.
            self._origin += lateness
            lateness = 0
        if lateness < -self._tolerance():
            return
        self._least_lateness = min(self._least_lateness, lateness)
        self._held.append(frame)
        if self._least_lateness <= self._tolerance():
            yield from self.release()

    def _update_jitter(self, step: float) -> None:
        """Note how far a step is from steady. It is steady if it is whole periods, or equals the step before it."""
        if not self._held and abs(step) < _LONGEST_JITTER_PERIODS * self._period:
            off_the_grid = abs(step - self._period * max(1, round(step / self._period)))
            self._jitter = max(_JITTER_DECAY * self._jitter, min(off_the_grid, abs(step - self._last_step)))
        self._last_step = step

    def _tolerance(self) -> float:
        """Return how early or late a frame may be, and still belong to the next free tick."""
        return self._period / 2 + min(self._period, _JITTER_FACTOR * self._jitter)

    def release(self) -> Iterator[Frame | None]:
        """Yield the held frames. Lateness that none of them has made up for is a hole, which is yielded first."""
        if not self._held:
            return
        lost = round(self._least_lateness / self._period) if self._least_lateness > self._tolerance() else 0
        self._ticks += lost + len(self._held)
        yield from repeat(None, lost)
        yield from self._held
        self._held = []
        self._least_lateness = math.inf
