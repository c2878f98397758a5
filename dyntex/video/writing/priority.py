"""Undoing the real-time priority that SVT-AV1 takes when it runs as root, which can starve the rest of a machine."""

import contextlib
import os
import sys
from collections.abc import Iterator


def _threads() -> set[int]:
    try:
        return set(map(int, os.listdir("/proc/self/task")))
    except OSError:
        return set()


@contextlib.contextmanager
def kept_priority() -> Iterator[None]:
    """After the block, this thread and those that were started meanwhile are scheduled as this one was before it."""
    if sys.platform != "linux":
        yield
        return
    policy = os.sched_getscheduler(0)
    priority = os.sched_getparam(0)
    earlier = _threads()
    try:
        yield
    finally:
        for thread in {0} | (_threads() - earlier):
            with contextlib.suppress(OSError):  # it may have ended
                if (os.sched_getscheduler(thread), os.sched_getparam(thread)) != (policy, priority):
                    os.sched_setscheduler(thread, policy, priority)
