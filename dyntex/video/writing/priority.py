"""Undoing the real-time priority that SVT-AV1 takes when it runs as root, which can starve the rest of a machine."""

import contextlib
import os
import sys
from collections.abc import Iterator


def _threads() -> set[int]:
    """Return the identifiers of this process's threads on Linux, or none if the system does not list them."""
    try:
        return set(map(int, os.listdir("/proc/self/task")))
    except OSError:
        return set()


@contextlib.contextmanager
def kept_priority() -> Iterator[None]:
    """After the block, give this thread and any new ones the scheduling that this thread had before the block."""
    if sys.platform != "linux":
        yield
        return
    policy = os.sched_getscheduler(0)
    priority = os.sched_getparam(0)
    earlier = _threads()
    try:
        yield
    finally:
        for thread in {0} | (_threads() - earlier):  # The identifier 0 means the calling thread.
            with contextlib.suppress(OSError):  # The thread may have ended.
                if (os.sched_getscheduler(thread), os.sched_getparam(thread)) != (policy, priority):
                    os.sched_setscheduler(thread, policy, priority)
