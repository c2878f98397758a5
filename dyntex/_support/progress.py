"""Progress of long steps, on standard error: bars on a terminal, otherwise a line when a step starts."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_enabled: ContextVar[bool | None] = ContextVar("progress", default=None)
_headings: ContextVar[list[str]] = ContextVar("headings")


@contextmanager
def show_progress(enabled: bool = True) -> Iterator[None]:
    """Turn progress reports on or off for a block. Outside one, they appear only on a terminal."""
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


@contextmanager
def heading(line: str) -> Iterator[None]:
    """A line to print before the block's first report. A job that is refused at once prints nothing."""
    token = _headings.set([line])
    try:
        yield
    finally:
        _headings.reset(token)


def bar(label: str, total: int | None = None, unit: str = "frame") -> "tqdm[Any]":
    enabled = _enabled.get()
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if enabled and _headings.get(None):
        print(_headings.get().pop(), file=sys.stderr)
    if enabled and not terminal:
        print(f"{label} ...", file=sys.stderr, flush=True)
    hidden = enabled is False or not terminal
    return tqdm(desc=label, total=total, unit=unit, leave=False, delay=0.5, disable=hidden)
