"""Defines the one error and the one warning that dyntex raises on purpose, and checks plain arguments."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("warning listener", default=None)


class DyntexError(ValueError):
    """dyntex raises this error for bad input, or for a job that cannot be done.

    It is a `ValueError`. Its message is one line that is fit to show to a user: it gives the value that was received
    and says what is allowed.

    Example:
        >>> try:
        ...     dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1).sample(steps=0)
        ... except dyntex.DyntexError as error:
        ...     print(error)
        steps must be a whole number of at least 1, got 0
    """


class DyntexWarning(UserWarning):
    """dyntex gives this warning when a job goes on, but its input is doubtful or its result may be poor.

    It is a `UserWarning`, so Python's warning filters can silence it or turn it into an error.

    Example:
        >>> import warnings
        >>> system = dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1)
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", dyntex.DyntexWarning)
        ...     hasty = dyntex.OptimalPerceptualFilter(system, steps=5, max_iterations=0)
        >>> print(caught[0].message)
        the optimal filter stopped after 0 iterations ...
    """


def warn(message: str) -> None:
    """Give a `DyntexWarning`, and pass its message to the listener of `listen_to_warnings`, if there is one."""
    if listener := _listener.get():
        listener(message)
    warnings.warn(message, DyntexWarning, stacklevel=3)


@contextmanager
def listen_to_warnings(listener: Callable[[str], None]) -> Iterator[None]:
    """Call `listener` with the message of each `warn` in a block, even one that Python's filters hide."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def whole_number(name: str, value: object, low: int = 1, high: int | None = None) -> int:
    """Return the argument `name` as an int, or raise an error unless it is an integer from `low` to `high`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise DyntexError(f"{name} must be a whole number {allowed}, got {value!r}")


def real_number(name: str, value: object, low: float, high: float) -> float:
    """Return the argument `name` as a float, or raise an error unless it is a number from `low` to `high`."""
    if isinstance(value, numbers.Real) and math.isfinite(value) and low <= float(value) <= high:
        return float(value)
    raise DyntexError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}")


def one_of(name: str, value: str, allowed: tuple[str, ...]) -> str:
    """Return the argument `name`, or raise an error unless it is one of those allowed."""
    if value not in allowed:
        raise DyntexError(f"{name} must be one of {', '.join(allowed)}, got {value!r}")
    return value


def check_seed(seed: object) -> int:
    """Return a random seed as an int, or raise an error unless it is an integer from 0 that fits int64."""
    return whole_number("seed", seed, 0, 2**63 - 1)
