"""Calling a user's own filters, methods and degradations from inside a job.

A job turns gradients off, and it reports an `OSError` as a failure to write its results. Neither may affect the user's
code. So that code runs in its caller's gradient mode, and an exception from it travels out of the job inside a carrier
that nothing on the way catches. It is then raised again, as the same object and with its own traceback.
"""

import functools
import re
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch

from .._support.errors import DyntexError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_callers_grad_mode: ContextVar[bool] = ContextVar("the caller's gradient mode", default=False)


class _CarriedError(BaseException):
    """This carries the user's exception, which is its one argument, past every `except Exception`."""


def runs_own_code(job: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Decorate a public function that uses `call_own_code`. This must be its outermost decorator."""

    @functools.wraps(job)
    def wrapped(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        token = _callers_grad_mode.set(torch.is_grad_enabled())
        try:
            return job(*arguments, **options)
        except _CarriedError as carrier:
            error = carrier.args[0]
        finally:
            _callers_grad_mode.reset(token)
        raise error  # Outside the `except` clause, the carrier does not become the error's context.

    return wrapped


def call_own_code(what: str, function: Callable[..., Result], *arguments: Any) -> Result:
    """Call the user's function. `what` names it in a note on any exception, as in "the filter 'mine'"."""
    try:
        with torch.set_grad_enabled(_callers_grad_mode.get()):
            return function(*arguments)
    except Exception as error:
        error.add_note(f"dyntex was running {what}")
        raise _CarriedError(error) from None


def check_names(argument: str, named: object, example: str, reserved: tuple[str, ...] = ()) -> dict[str, Any]:
    """Check that an argument is a dict whose keys can label videos, and return a copy of it."""
    if not isinstance(named, Mapping):
        raise DyntexError(f"{argument} must be a dict such as {example}, got {type(named).__name__}")
    for name in named:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise DyntexError(f"each name in {argument} must be a line of text, got {name!r}")
        if name in reserved:
            raise DyntexError(f"{name!r} in {argument} names one of dyntex's own results; choose another name")
    return dict(named)


def describe_callable(function: object) -> str:
    """Describe a function, class, `partial` or other callable for `metrics.json`, in the same words in every run."""
    if isinstance(function, functools.partial):
        arguments = [*map(repr, function.args), *(f"{name}={value!r}" for name, value in function.keywords.items())]
        text = f"{describe_callable(function.func)}({', '.join(arguments)})"
    else:
        text = getattr(function, "__qualname__", None) or repr(function)
    return " ".join(re.sub(r" at 0x[0-9a-fA-F]+", "", text).split())
