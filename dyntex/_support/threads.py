"""Overlapping two stages of work."""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")


@contextmanager
def background_consumer(work: Callable[[Item], object]) -> Iterator[Callable[[Item], None]]:
    """Yields a function that hands an item to `work` on a thread, once the last is done. Errors come back here.

    After an error in the block, the thread is not waited for: it may be stuck on a pipe that is about to close.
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
    """The same items, none of them None. The next is made on a thread while the caller uses this one."""
    context = copy_context()

    def following() -> Item | None:
        return context.run(lambda: next(items, None))

    with closing(items), ThreadPoolExecutor(1) as worker:
        coming = worker.submit(following)
        while (item := coming.result()) is not None:
            coming = worker.submit(following)
            yield item


one_ahead = prefetch  # TRANSITIONAL
one_behind = background_consumer  # TRANSITIONAL
