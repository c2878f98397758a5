"""Keeping a frame rate by the clock, whatever the input does.

Tick k falls k periods after the first frame. It takes the newest frame that has come, and waits a little for one if
there is none. So a late frame is a gap, a burst is absorbed, and nothing ever queues up.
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

_PATIENCE = 0.75  # periods that a tick waits for its frame; it may take one early by the rest of a period
_OVERDUE = 1.5  # periods behind the clock from which ticks repeat the last output
_STRUGGLING = 0.1  # the share of recent ticks, repeated, that is worth a warning
_CATCHING_UP = 1.1  # times the frame rate
_GRACE_SECONDS = 2.0  # for the first frames, which are slow
_RECENT = 100  # ticks


class Tick(enum.Enum):
    GAP = enum.auto()  # nothing came in time
    REPEAT = enum.auto()  # there is no time to make a frame: show the last one again


class Mailbox(Generic[Item]):
    """Holds the newest item of a source that is read on a thread. While `keeping`, none is dropped."""

    def __init__(self, source: Iterable[Item], keeping: bool) -> None:
        self._keeping = keeping
        self._changed = threading.Condition()
        self._newest: list[Item] = []
        self._ended = False
        self._error: BaseException | None = None
        self.dropped = 0
        self._thread = threading.Thread(target=copy_context().run, args=(self._fill, source), daemon=True)
        self._thread.start()

    def _fill(self, source: Iterable[Item]) -> None:
        try:
            for item in source:
                with self._changed:
                    self._changed.wait_for(lambda: not (self._keeping and self._newest))
                    self.dropped += len(self._newest)
                    self._newest = [item]
                    self._changed.notify()
        except BaseException as error:  # raised again by `take`
            self._error = error
        with self._changed:
            self._ended = True
            self._changed.notify()

    def take(self, seconds: float | None) -> Item | None:
        """The newest item, or None if none comes within `seconds`. Raises EOFError after the last."""
        with self._changed:
            self._changed.wait_for(lambda: self._newest or self._ended, seconds)
            if self._newest:
                self._changed.notify_all()
                return self._newest.pop()
            if self._ended:
                raise self._error or EOFError
            return None

    def stop_keeping(self) -> None:
        with self._changed:
            self._keeping = False
            self._changed.notify_all()

    def join(self, seconds: float) -> None:
        self.stop_keeping()
        self._thread.join(seconds)


def backlog(mailbox: Mailbox[Item], fps: Fraction, now: Callable[[], float] = time.monotonic) -> Iterator[Item | Tick]:
    """What came before the receiver was ready, in order, until the source has to be waited for.

    It is worked off faster than it came. A machine that cannot do that repeats frames.
    """
    period = float(1 / fps)
    with contextlib.suppress(EOFError):
        item = mailbox.take(None)
        assert item is not None
        yield item
        due = now() + _GRACE_SECONDS
        while (item := mailbox.take(period / 2)) is not None:
            due += period / _CATCHING_UP
            yield item if now() < due else Tick.REPEAT
    mailbox.stop_keeping()


def paced(
    take: Callable[[float | None], Item | None],
    fps: Fraction,
    now: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], None] = time.sleep,
    started: bool = False,
) -> Iterator[Item | Tick]:
    """One result for each tick. `take` is as `Mailbox.take`. Unless `started`, the first frame is waited for."""
    period = float(1 / fps)
    repeated_share = 0.0
    warned = False
    try:
        if not started:
            first = take(None)
            assert first is not None
            yield first
        # The first frame also warms everything up, so the clock starts once it is out.
        due = now()
        while True:
            due += period
            behind = now() - due > _OVERDUE * period
            repeated_share += (behind - repeated_share) / _RECENT
            if repeated_share > _STRUGGLING and not warned:
                warned = True
                warn(
                    f"this machine cannot keep up with {float(fps):.4g} frames/s, so frames are repeated; "
                    "lower the rate, or use --realism 0 or a smaller model"
                )
            if behind:
                yield Tick.REPEAT
                continue
            sleep(max(0.0, due - (1 - _PATIENCE) * period - now()))
            item = take(max(0.0, due + _PATIENCE * period - now()))
            yield Tick.GAP if item is None else item
    except EOFError:
        return
