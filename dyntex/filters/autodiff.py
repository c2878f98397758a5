"""Letting a filter's methods run under forward-mode derivatives and the transforms of `torch.func`.

The filters take decisions on values and call NumPy, which such transforms cannot trace. So a transformed call is
rebuilt as a function of plain tensors, and `call_with_custom_derivatives` derives everything else from reverse mode.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .._support.settings import guard_settings
from .._support.tensors import tensors_in
from .._support.transforms import call_with_custom_derivatives, is_traced, is_transformed
from .system.linear_system import space_of, system_of

Method = TypeVar("Method", bound=Callable[..., Any])


def _with_tensors(value: Any, tensors: Iterator[Tensor]) -> Any:
    """Rebuild nested lists and tuples, with the next of `tensors` in place of each of their own tensors."""
    if isinstance(value, Tensor):
        return next(tensors)
    if not tensors_in(value):
        return value
    parts = [_with_tensors(part, tensors) for part in value]
    return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)


class _MappedCallNumber(torch.autograd.Function):
    """Number the calls that `vmap(..., randomness="different")` makes of a function of these tensors.

    The result is an integer scalar. It is 0 outside `vmap` and under its other settings. Nested maps count in row-major
    order.
    """

    @staticmethod
    def forward(*tensors: Tensor) -> Tensor:
        return torch.zeros((), dtype=torch.int64, device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> None:
        return None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *tensors: Tensor) -> tuple[Tensor, int | None]:
        outer = _MappedCallNumber.apply(*tensors)
        if info.randomness != "different":
            return outer, None
        return outer * info.batch_size + torch.arange(info.batch_size, device="cpu"), 0


def differentiable(method: Method) -> Method:
    """Wrap a filter's public method that returns tensors, so that it works under every transform.

    Under a transform, the method runs on a copy of the filter, whose `_mapped_call` is the number of the call within a
    `vmap`. The wrapper also keeps the caller's torch settings out of the result.
    """

    @functools.wraps(method)
    def wrapped(self: Any, *arguments: Any, **options: Any) -> Any:
        space = space_of(self.system)
        given = [arguments, list(options.values())]
        if not is_transformed(*space.arrays.values(), *tensors_in(given)):
            return method(self, *arguments, **options)
        varied = {name: array for name, array in space.arrays.items() if array.requires_grad or is_traced(array)}
        result = None

        def on_plain_tensors(call_number: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
            nonlocal result
            remaining = iter(tensors)
            plain = copy.copy(self)
            plain._mapped_call = int(call_number)  # noqa: SLF001 - this wrapper is a part of the filter's class
            if varied:
                arrays = space.arrays | {name: next(remaining) for name in varied}
                plain.system = system_of(replace(space, arrays=arrays))
            positional, keywords = _with_tensors(given, remaining)
            result = method(plain, *positional, **dict(zip(options, keywords, strict=True)))
            return tuple(tensors_in(result))

        tensors = [*varied.values(), *tensors_in(given)]
        outputs = call_with_custom_derivatives(on_plain_tensors, _MappedCallNumber.apply(*tensors), *tensors)
        return _with_tensors(result, iter(outputs))

    return cast(Method, guard_settings(wrapped))
