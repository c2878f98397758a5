"""The one error and the one warning that dyntex raises on purpose, and checks of plain arguments."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("warning listener", default=None)


class DyntexError(ValueError):
    """Bad input, or a job that cannot be done. The message is one line, fit to show to a user."""


class DyntexWarning(UserWarning):
    """The job went on, but its result deserves a second look."""


def warn(message: str) -> None:
    if listener := _listener.get():
        listener(message)
    warnings.warn(message, DyntexWarning, stacklevel=3)


@contextmanager
def listen_to_warnings(listener: Callable[[str], None]) -> Iterator[None]:
    """The listener gets every warning of the block, whatever Python's filters do with it."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def whole_number(name: str, value: object, low: int = 1, high: int | None = None) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise DyntexError(f"{name} must be a whole number {allowed}, got {value!r}")


def real_number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, numbers.Real) and math.isfinite(value) and low <= float(value) <= high:
        return float(value)
    raise DyntexError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}")


def one_of(name: str, value: str, allowed: tuple[str, ...]) -> str:
    if value not in allowed:
        raise DyntexError(f"{name} must be one of {', '.join(allowed)}, got {value!r}")
    return value


def check_seed(seed: object) -> int:
    return whole_number("seed", seed, 0, 2**63 - 1)


overhearing = listen_to_warnings  # TRANSITIONAL
