"""Synchronises the processes that torchrun starts, which are called ranks, while they filter one file.

They exchange only single integers, over gloo, which is the CPU back end of `torch.distributed`. They never exchange
pickles.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .._support.errors import DyntexError

# A rank waits this long for the others. Less could end a long job whose ranks finish far apart. A dead rank is noticed
# at once whatever this is, by its closed connection.
_TIMEOUT = timedelta(days=7)


class Ranks:
    """This gives the `rank` of this process, and the number `size` of processes. Without a group they are 0 and 1."""

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        self._group = group
        self.rank, self.size = (0, 1) if group is None else (group.rank(), group.size())

    def largest(self, value: int) -> int:
        """Return the largest `value` that any rank passes. This waits until every rank has called it."""
        if self._group is None:
            return value
        shared = torch.tensor([value], dtype=torch.int64)
        try:
            dist.all_reduce(shared, dist.ReduceOp.MAX, self._group)
        except RuntimeError as error:
            raise DyntexError("another rank died or cannot be reached; no output was written") from error
        return int(shared)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that no rank leaves before all have finished it, and that fails on all if it fails on one."""
        try:
            yield
        except (DyntexError, OSError):
            self.largest(1)
            raise
        if self.largest(0):
            raise DyntexError("another rank failed; no output was written")


@contextmanager
def ranks(shared: bool | None) -> Iterator[Ranks]:
    """Yield the processes that share a job, in a process group that lasts for the block.

    If `shared` is None, a job is shared under torchrun, unless the caller has made a process group. Such a caller may
    be running different jobs on each rank, and must pass True to share one.
    """
    running = dist.is_available() and dist.is_initialized()
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ
    is_shared = (launched and not running) if shared is None else shared and (launched or running)
    if not is_shared:
        yield Ranks(None)
        return
    if not running:
        dist.init_process_group("gloo")
    group: Any = dist.new_group(backend="gloo", timeout=_TIMEOUT)
    try:
        yield Ranks(group)
    finally:
        dist.destroy_process_group(group if running else None)
