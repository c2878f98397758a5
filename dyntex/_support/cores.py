"""Sharing the machine.

The thread pools of torch and of numpy's BLAS spin between operations. Over many small operations on a machine with
other work, each then waits a whole time slice for a thread that is not running. So such work keeps to one thread,
and is split by hand, over threads that sleep, where it is worth splitting.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401 - loads the BLAS of SciPy, so that `_blas` finds it beside numpy's
import torch
from threadpoolctl import ThreadpoolController

from . import cgroups

Item = TypeVar("Item")
Result = TypeVar("Result")
Other = TypeVar("Other")

_CPU = torch.device("cpu")


class _Limits(threading.local):
    callers_threads: int | None = None  # torch's setting outside the outermost `limited`


class _SharedBlasLimit:
    """BLAS has one setting for the process. The first thread in lowers it, and the last one out puts it back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()

    @contextmanager
    def at_most(self, threads: int) -> Iterator[None]:
        with self._lock:
            self._users += 1
            for library in _blas().lib_controllers:
                if (before := library.num_threads) > threads:
                    self._restore.callback(library.set_num_threads, before)
                    library.set_num_threads(threads)
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore.close()


_limits = _Limits()
_blas_limit = _SharedBlasLimit()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _allowance() -> int:
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(affinity, cgroups.cpu_quota())))


def cores() -> int:
    """The threads that dyntex may use: the caller's torch setting, within the CPU quota."""
    return min(_limits.callers_threads or torch.get_num_threads(), _allowance())


@contextmanager
def limit_threads(threads: int) -> Iterator[None]:
    """At most this many threads in torch and in BLAS. The caller's settings are never raised, and are put back."""
    before = torch.get_num_threads()
    outer = _limits.callers_threads
    _limits.callers_threads = outer or before
    try:
        if threads < before:
            torch.set_num_threads(threads)
        with _blas_limit.at_most(threads):
            yield
    finally:
        _limits.callers_threads = outer
        if threads < before:
            torch.set_num_threads(before)


def serial_blas() -> AbstractContextManager[None]:
    """For a few small products amid torch's work, whose threads those of BLAS would fight. It is cheap to enter."""
    return _blas_limit.at_most(1)


def _half() -> int:
    return max(1, cores() // 2)


def half_the_cores() -> AbstractContextManager[None]:
    """For work that has other work beside it."""
    return limit_threads(_half())


def _start_worker(threads: int) -> None:
    torch.set_num_threads(threads)
    torch.set_grad_enabled(False)


@cache
def _helpers(threads: int) -> ThreadPoolExecutor:
    """They are kept, since a new thread has to warm its allocator and its kernels, which costs a millisecond."""
    return ThreadPoolExecutor(initializer=_start_worker, initargs=(threads,))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def worth_threading(device: torch.device) -> bool:
    """Whether work is worth splitting over threads. That for a GPU is only queued there."""
    return cores() > 1 and device.type == "cpu"


def run_both(first: Callable[[], Result], second: Callable[[], Other], device: torch.device) -> tuple[Result, Other]:
    """Two jobs at once, with half the cores each. `first` goes to another thread, without gradients."""
    if not worth_threading(device):
        return first(), second()
    with half_the_cores():
        coming = _helpers(_half()).submit(first)
        try:
            other = second()
        finally:
            wait([coming])
        return coming.result(), other


@contextmanager
def worker_pool() -> Iterator[ThreadPoolExecutor]:
    """`cores()` threads, each with one thread of torch and of BLAS, and no gradients."""
    pool = ThreadPoolExecutor(cores(), initializer=_start_worker, initargs=(1,))
    with limit_threads(1):
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def parallel_map(work: Callable[[Item], Result], items: Sequence[Item], device: torch.device = _CPU) -> list[Result]:
    """`work` on each item, by `workers`."""
    if len(items) < 2 or not worth_threading(device):
        with limit_threads(1), torch.no_grad():
            return [work(item) for item in items]
    with worker_pool() as pool:
        return list(pool.map(work, items))


both = run_both  # TRANSITIONAL
limited = limit_threads  # TRANSITIONAL
workers = worker_pool  # TRANSITIONAL
can_share = worth_threading  # TRANSITIONAL
in_parallel = parallel_map  # TRANSITIONAL
