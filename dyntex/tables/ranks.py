"""Agreement between the processes that torchrun starts. They exchange a few integers, over gloo, and no pickles."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .._support.errors import DyntexError


class Ranks:
    """This process among all. Outside torchrun it is rank 0 of 1."""

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        self._group = group
        self.rank, self.size = (0, 1) if group is None else (group.rank(), group.size())

    def largest(self, value: int) -> int:
        """Waits for every rank."""
        if self._group is None:
            return value
        shared = torch.tensor([value])
        try:
            dist.all_reduce(shared, dist.ReduceOp.MAX, self._group)
        except RuntimeError as error:
            raise DyntexError("another rank died or cannot be reached; no output was written") from error
        return int(shared)

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that every rank leaves only once all have finished it, and that fails for all if it fails for one."""
        try:
            yield
        except (DyntexError, OSError):
            self.largest(1)
            raise
        if self.largest(0):
            raise DyntexError("another rank failed; no output was written")


@contextmanager
def ranks(shared: bool | None) -> Iterator[Ranks]:
    """With None, the job is shared under torchrun, unless the caller has a process group: it may be for other work."""
    running = dist.is_available() and dist.is_initialized()
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ
    if not ((launched and not running) if shared is None else shared and (launched or running)):
        yield Ranks(None)
        return
    if not running:
        dist.init_process_group("gloo")
    group: Any = dist.new_group(backend="gloo", timeout=timedelta(days=7))  # ranks may finish far apart
    try:
        yield Ranks(group)
    finally:
        dist.destroy_process_group(group if running else None)
