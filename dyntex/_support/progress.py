"""Reports the progress of long steps on standard error, as bars on a terminal and as single lines elsewhere."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_BAR_DELAY = 0.5  # Seconds. With less, quick steps flash a bar. With more, the command seems to hang.

_enabled: ContextVar[bool | None] = ContextVar("progress", default=None)
_headings: ContextVar[list[str]] = ContextVar("headings")


@contextmanager
def show_progress(enabled: bool = True) -> Iterator[None]:
    """Turn progress reports on or off for a `with` block.

    Reports go to standard error. Outside such a block they appear only on a terminal, as bars. When they are turned on
    without a terminal, as in a log file, each long step prints one line as it starts.

    Args:
        enabled: Whether to report progress.

    Yields:
        Nothing. The setting holds for the calling thread until the block ends.

    Example:
        >>> system = dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1)
        >>> with dyntex.show_progress(False):
        ...     optimal = dyntex.OptimalPerceptualFilter(system, steps=5)
    """
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


@contextmanager
def heading(line: str) -> Iterator[None]:
    """Print `line` before the first report of a block, so that a job that is refused at once prints nothing."""
    token = _headings.set([line])
    try:
        yield
    finally:
        _headings.reset(token)


def bar(label: str, total: int | None = None, unit: str = "frame") -> "tqdm[Any]":
    """Return a tqdm bar for a step of `total` units. It is hidden unless standard error is a terminal."""
    enabled = _enabled.get()
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if enabled and _headings.get(None):
        print(_headings.get().pop(), file=sys.stderr)
    if enabled and not terminal:
        print(f"{label} ...", file=sys.stderr, flush=True)
    hidden = enabled is False or not terminal
    return tqdm(desc=label, total=total, unit=unit, leave=False, delay=_BAR_DELAY, disable=hidden)
