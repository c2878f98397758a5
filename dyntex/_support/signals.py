"""Defers the signals that stop a process, so that a recording can be finished first."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


def stopping_signals() -> list[signal.Signals]:
    """Return SIGINT (Ctrl-C), SIGTERM, and SIGHUP unless `nohup` has turned that off."""
    hang_up = getattr(signal, "SIGHUP", None)
    heeded = [] if hang_up is None or signal.getsignal(hang_up) == signal.SIG_IGN else [hang_up]
    return [signal.SIGINT, signal.SIGTERM, *heeded]


@contextmanager
def defer_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` when a stopping signal arrives in a block, and raise that signal again once the block has ended.

    A second Ctrl-C interrupts at once. Only the main thread can handle signals, so on any other this does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)
        stop()

    handlers = {number: signal.getsignal(number) for number in stopping_signals()}
    replaced = {number: handler for number, handler in handlers.items() if handler not in (None, signal.SIG_IGN)}
    for number in replaced:
        signal.signal(number, note)
    try:
        yield
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
