"""Limits the threads of torch and BLAS, and splits work over threads of our own.

The thread pools of torch and of NumPy's BLAS busy-wait between operations. On a machine with other work, each small
operation can then wait a whole time slice for a thread that is not running. So dyntex keeps both libraries to one
thread during many small operations, and splits such work over Python threads, which sleep when they are idle.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401 - This loads SciPy's BLAS, so that `_blas` finds it beside NumPy's.
import torch
from threadpoolctl import ThreadpoolController

from . import cgroups

Item = TypeVar("Item")
Result = TypeVar("Result")
Other = TypeVar("Other")

_CPU = torch.device("cpu")


class _CallersSetting(threading.local):
    """For each thread, this holds torch's thread count from before the outermost `limit_threads`, or None outside."""

    threads: int | None = None


class _SharedBlasLimit:
    """This limits the threads of BLAS, which has one setting for the whole process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()

    @contextmanager
    def at_most(self, threads: int) -> Iterator[None]:
        """Lower the setting for a block. The last thread to leave such a block puts it back."""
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


_callers_setting = _CallersSetting()
_blas_limit = _SharedBlasLimit()


@cache
def _blas() -> ThreadpoolController:
    """Return the controller of the BLAS libraries that are loaded. Finding them is slow, so it is done once."""
    return ThreadpoolController().select(user_api="blas")


@cache
def _allowed_cores() -> int:
    """Return the number of cores that the process's CPU affinity and its cgroup's quota allow."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(affinity, cgroups.cpu_quota())))


def cores() -> int:
    """Return how many threads dyntex may use: the caller's torch setting, within the cores that are allowed."""
    return min(_callers_setting.threads or torch.get_num_threads(), _allowed_cores())


@contextmanager
def limit_threads(threads: int) -> Iterator[None]:
    """Run a block with at most this many threads in torch and in BLAS. A lower setting is never raised."""
    before = torch.get_num_threads()
    outer = _callers_setting.threads
    _callers_setting.threads = outer or before
    try:
        if threads < before:
            torch.set_num_threads(threads)
        with _blas_limit.at_most(threads):
            yield
    finally:
        _callers_setting.threads = outer
        if threads < before:
            torch.set_num_threads(before)


def serial_blas() -> AbstractContextManager[None]:
    """Run a block with one thread in BLAS, and leave torch's threads as they are.

    This suits a few small NumPy products amid torch's work, where the two pools would compete. It is cheap to enter.
    """
    return _blas_limit.at_most(1)


def _half() -> int:
    """Return half of the usable cores, and at least one."""
    return max(1, cores() // 2)


def half_the_cores() -> AbstractContextManager[None]:
    """Run a block on half of the cores, which leaves the rest for work on another thread or process."""
    return limit_threads(_half())


def _start_worker(threads: int) -> None:
    """Give a new thread its number of torch threads, and turn its gradients off."""
    torch.set_num_threads(threads)
    torch.set_grad_enabled(False)


@cache
def _helpers(threads: int) -> ThreadPoolExecutor:
    """Return the pool that `run_both` reuses, since a new thread for each call would take a millisecond to warm up."""
    return ThreadPoolExecutor(initializer=_start_worker, initargs=(threads,))


if hasattr(os, "register_at_fork"):  # A forked child inherits the pools, but not their threads.
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def worth_threading(device: torch.device) -> bool:
    """Return whether to split work over threads. A GPU gains nothing by it, and Apple's MPS can abort."""
    return cores() > 1 and device.type == "cpu"


def run_both(first: Callable[[], Result], second: Callable[[], Other], device: torch.device) -> tuple[Result, Other]:
    """Call two functions at once, with half the cores each, and return both results.

    `first` runs on another thread, without gradients. With one core, or on a GPU, they run one after the other.
    """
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
    """Yield a pool of `cores()` threads, each with one thread of torch and of BLAS, and no gradients."""
    pool = ThreadPoolExecutor(cores(), initializer=_start_worker, initargs=(1,))
    with limit_threads(1):
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def parallel_map(work: Callable[[Item], Result], items: Sequence[Item], device: torch.device = _CPU) -> list[Result]:
    """Return `work(item)` for each item, without gradients, and on several threads if `device` is the CPU."""
    if len(items) < 2 or not worth_threading(device):
        with limit_threads(1), torch.no_grad():
            return [work(item) for item in items]
    with worker_pool() as pool:
        return list(pool.map(work, items))
