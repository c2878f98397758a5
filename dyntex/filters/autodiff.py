"""Letting a filter's methods run under forward-mode derivatives and `torch.func`."""

import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar, cast

from torch import Tensor

from .._support.settings import guard_settings
from .._support.tensors import tensors_in
from .._support.transforms import call_with_custom_derivatives, is_traced, is_transformed
from .system.linear_system import space_of, system_of

Method = TypeVar("Method", bound=Callable[..., Any])


def _with_tensors(value: Any, tensors: Iterator[Tensor]) -> Any:
    """The same lists and tuples, with the next of `tensors` in place of each of their own."""
    if isinstance(value, Tensor):
        return next(tensors)
    if not tensors_in(value):
        return value
    parts = [_with_tensors(part, tensors) for part in value]
    return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)


def differentiable(method: Method) -> Method:
    """For a public method of a filter, which returns tensors. It is `isolated` too."""

    @functools.wraps(method)
    def wrapped(self: Any, *arguments: Any, **options: Any) -> Any:
        space = space_of(self.system)
        given = [arguments, list(options.values())]
        if not is_transformed(*space.arrays.values(), *tensors_in(given)):
            return method(self, *arguments, **options)
        varied = {name: array for name, array in space.arrays.items() if array.requires_grad or is_traced(array)}
        result = None

        def on_plain_tensors(*tensors: Tensor) -> tuple[Tensor, ...]:
            nonlocal result
            remaining = iter(tensors)
            plain = copy.copy(self) if varied else self
            if varied:
                arrays = space.arrays | {name: next(remaining) for name in varied}
                plain.system = system_of(replace(space, arrays=arrays))
            positional, keywords = _with_tensors(given, remaining)
            result = method(plain, *positional, **dict(zip(options, keywords, strict=True)))
            return tuple(tensors_in(result))

        outputs = call_with_custom_derivatives(on_plain_tensors, *varied.values(), *tensors_in(given))
        return _with_tensors(result, iter(outputs))

    return cast(Method, guard_settings(wrapped))
