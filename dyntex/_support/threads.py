"""Overlaps two stages of a pipeline, by running the producer or the consumer of its items on another thread."""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")


@contextmanager
def background_consumer(work: Callable[[Item], object]) -> Iterator[Callable[[Item], None]]:
    """Yield a function that hands an item to `work` on another thread, once the previous item is done.

    An error in `work` is raised by the next call, or at the end of the block. After an error in the block itself, the
    thread is not waited for, since it may be stuck on a pipe that is about to close.
    """
    worker = ThreadPoolExecutor(1)
    pending: list[Future[object]] = []

    def submit(item: Item) -> None:
        if pending:
            pending.pop().result()
        pending.append(worker.submit(work, item))

    try:
        yield submit
        if pending:
            pending.pop().result()
    finally:
        worker.shutdown(wait=False)


def prefetch(items: Generator[Item, None, None]) -> Iterator[Item]:
    """Yield the same items, and make the next on another thread while the caller uses this one. None ends them."""
    context = copy_context()  # It carries the caller's progress setting and warning listener to the thread.

    def following() -> Item | None:
        return context.run(lambda: next(items, None))

    with closing(items), ThreadPoolExecutor(1) as worker:
        coming = worker.submit(following)
        while (item := coming.result()) is not None:
            coming = worker.submit(following)
            yield item
