"""Keeping an output's frame rate by the wall clock, whatever the input does.

Tick k falls k periods after the first frame. It takes the newest frame that has come, and waits a little for one if
there is none. So a late frame becomes a gap, a burst of frames is absorbed, and no queue ever builds up.

A period is the time between two frames. A gap is a run of frames for which the restoration has no observation, and
which it therefore invents. A burst is several frames that arrive almost at once, because the link had stalled and held
them back.
"""

import contextlib
import enum
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import copy_context
from fractions import Fraction
from typing import Generic, TypeVar

from ..._support.errors import warn

Item = TypeVar("Item")

# A tick waits this many periods for its frame, and may take one early by the rest of a period. A shorter wait turns
# jitter into gaps, and a longer one leaves too little time to restore the frame.
_WAIT_PERIODS = 0.75
# Ticks repeat the last output once the work is this many periods behind the clock. A smaller number repeats frames
# after every slow one, and a larger one adds delay.
_OVERDUE_PERIODS = 1.5
# A warning is given when this share of about the last `_RECENT_TICKS` ticks were repeats. With a smaller share or fewer
# ticks, one hiccup would give the warning; with larger ones, a machine that is too slow would go unreported for longer.
_REPEATS_WORTH_A_WARNING = 0.1
_RECENT_TICKS = 100
# A backlog must be worked off at this multiple of the frame rate. At 1 it would never end, and a larger multiple makes
# a machine that only just keeps up repeat more frames.
_BACKLOG_SPEED = 1.1
# The first frames are slow, and get this much extra time. With less they are repeated; with more, catching up is later.
_WARM_UP_SECONDS = 2.0


class Tick(enum.Enum):
    """The result of a tick that has no new frame to show."""

    GAP = enum.auto()  # No frame came in time.
    REPEAT = enum.auto()  # There is no time to make a frame, so the last one is shown again.


class Mailbox(Generic[Item]):
    """Reads a source on a thread of its own, and holds the newest item until it is taken.

    Args:
        source: The items, which are never None.
        keeping: Whether the thread waits for each item to be taken, so that none is dropped, until `stop_keeping`.

    Attributes:
        dropped: So many items were replaced by a newer one before they were taken.
    """

    def __init__(self, source: Iterable[Item], keeping: bool) -> None:
        self._keeping = keeping
        self._changed = threading.Condition()
        self._newest: list[Item] = []  # The list holds one item or none.
        self._ended = False
        self._error: BaseException | None = None
        self.dropped = 0
        self._thread = threading.Thread(target=copy_context().run, args=(self._fill, source), daemon=True)
        self._thread.start()

    def _fill(self, source: Iterable[Item]) -> None:
        """Read the source to its end. An error is kept for `take` to raise on the caller's thread."""
        try:
            for item in source:
                with self._changed:
                    self._changed.wait_for(lambda: not (self._keeping and self._newest))
                    self.dropped += len(self._newest)
                    self._newest = [item]
                    self._changed.notify()
        except BaseException as error:
            self._error = error
        with self._changed:
            self._ended = True
            self._changed.notify()

    def take(self, seconds: float | None) -> Item | None:
        """Return the newest item, or None if none comes within `seconds`. Raise `EOFError` after the last item."""
        with self._changed:
            self._changed.wait_for(lambda: self._newest or self._ended, seconds)
            if self._newest:
                self._changed.notify_all()
                return self._newest.pop()
            if self._ended:
                raise self._error or EOFError
            return None

    def stop_keeping(self) -> None:
        """Let each new item replace one that has not been taken, from now on."""
        with self._changed:
            self._keeping = False
            self._changed.notify_all()

    def join(self, seconds: float) -> None:
        """Wait up to `seconds` for the thread to reach the end of the source."""
        self.stop_keeping()
        self._thread.join(seconds)


def backlog(mailbox: Mailbox[Item], fps: Fraction, now: Callable[[], float] = time.monotonic) -> Iterator[Item | Tick]:
    """Yield, in order, the frames that came before the receiver was ready, from a mailbox that is keeping them.

    The backlog ends when a frame has to be waited for, for half a period. It must be worked off faster than it came,
    so a frame that the caller asks for too late is replaced by `Tick.REPEAT`.
    """
    period = float(1 / fps)
    with contextlib.suppress(EOFError):
        item = mailbox.take(None)
        assert item is not None
        yield item
        due = now() + _WARM_UP_SECONDS
        while (item := mailbox.take(period / 2)) is not None:
            due += period / _BACKLOG_SPEED
            yield item if now() < due else Tick.REPEAT
    mailbox.stop_keeping()


def paced(
    take: Callable[[float | None], Item | None],
    fps: Fraction,
    now: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], None] = time.sleep,
    started: bool = False,
) -> Iterator[Item | Tick]:
    """Yield one frame or `Tick` for each tick of the wall clock, until the source ends.

    Args:
        take: A function like `Mailbox.take`.
        fps: The number of ticks in a second.
        now: The clock, in seconds. Tests replace it, and `sleep` too.
        sleep: The function that waits for so many seconds.
        started: Whether frames have been shown already. If not, the first frame is waited for without a limit.
    """
    period = float(1 / fps)
    repeated_share = 0.0  # This is an exponential moving average over the ticks.
    warned = False
    try:
        if not started:
            first = take(None)
            assert first is not None
            yield first
        due = now()  # The first frame also warms everything up, so the clock starts only once it is out.
        while True:
            due += period
            is_overdue = now() - due > _OVERDUE_PERIODS * period
            repeated_share += (is_overdue - repeated_share) / _RECENT_TICKS
            if repeated_share > _REPEATS_WORTH_A_WARNING and not warned:
                warned = True
                warn(
                    f"this machine cannot keep up with {float(fps):.4g} frames/s, so frames are repeated; "
                    "lower the rate, or use --realism 0 or a smaller model"
                )
            if is_overdue:
                yield Tick.REPEAT
                continue
            sleep(max(0.0, due - (1 - _WAIT_PERIODS) * period - now()))
            item = take(max(0.0, due + _WAIT_PERIODS * period - now()))
            yield Tick.GAP if item is None else item
    except EOFError:
        return
