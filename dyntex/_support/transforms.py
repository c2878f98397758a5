"""Forward-mode derivatives and `torch.func`, for code that takes decisions on values and calls NumPy.

Such code runs only on plain tensors, under ordinary autograd. `opaque` hands it those, and builds every other kind of
derivative from reverse mode, to any order. `vmap` becomes a loop.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

Tensors = tuple[Tensor, ...]
Function = Callable[..., Tensors]


def is_traced(tensor: Tensor) -> bool:
    """Whether it has a tangent, or belongs to a transform of `torch.func`."""
    return torch.func.debug_unwrap(tensor) is not tensor or forward_ad.unpack_dual(tensor).tangent is not None


def is_transformed(*tensors: Tensor) -> bool:
    """Whether any is traced, or the caller is within a derivative of `torch.func`, which traces all new tensors."""
    return any(map(is_traced, (torch.empty(0, dtype=torch.float32, device="cpu"), *tensors)))


def call_with_custom_derivatives(function: Function, *tensors: Tensor) -> Tensors:
    """`function(*tensors)`. It must read no other tensor that derivatives are wanted for."""
    return _Opaque.apply(function, *tensors)


def _variable(tensor: Tensor) -> Tensor:
    return tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_()


def _gradients(outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensors:
    used = [(output, weight) for output, weight in zip(outputs, weights, strict=True) if output.requires_grad]
    if not used:
        return tuple(map(torch.zeros_like, inputs))
    outputs, weights = zip(*used, strict=True)
    return torch.autograd.grad(outputs, inputs, weights, create_graph=True, materialize_grads=True)


def _evaluated(function: Function, varied: list[bool], arguments: Tensors) -> tuple[Tensors, list[Tensor]]:
    """The outputs, and the inputs that are `varied`."""
    inputs = [_variable(tensor) if varies else tensor for tensor, varies in zip(arguments, varied, strict=False)]
    return function(*inputs), [tensor for tensor, varies in zip(inputs, varied, strict=True) if varies]


@torch.enable_grad()
def _pulled_back(function: Function, varied: list[bool], *arguments: Tensor) -> Tensors:
    """The arguments are the function's inputs, and then a cotangent for each output."""
    return _gradients(*_evaluated(function, varied, arguments), arguments[len(varied) :])


@torch.enable_grad()
def _pushed_forward(function: Function, varied: list[bool], *arguments: Tensor) -> Tensors:
    """The arguments are the inputs, and then a tangent for each that is varied. A pullback's pullback is J v."""
    outputs, variables = _evaluated(function, varied, arguments)
    cotangents = [torch.zeros_like(output, requires_grad=True) for output in outputs]
    return _gradients(_gradients(outputs, variables, cotangents), cotangents, arguments[len(varied) :])


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(function: Function, *tensors: Tensor) -> Tensors:
        return tuple(output.detach().clone() for output in function(*(tensor.detach() for tensor in tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.function, *tensors = inputs
        ctx.count = len(tensors)
        ctx.set_materialize_grads(False)  # so that `jvp` can tell which inputs have no tangent
        ctx.save_for_backward(*tensors, *output)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        inputs, outputs = saved[: ctx.count], saved[ctx.count :]
        weights = [torch.zeros_like(out) if one is None else one for one, out in zip(cotangents, outputs, strict=True)]
        varied = list(ctx.needs_input_grad[1:])
        found = iter(call_with_custom_derivatives(partial(_pulled_back, ctx.function, varied), *inputs, *weights))
        return None, *(next(found) if varies else None for varies in varied)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensors:
        varied = [tangent is not None for tangent in tangents[1:]]
        given = [tangent for tangent in tangents if tangent is not None]
        return call_with_custom_derivatives(
            partial(_pushed_forward, ctx.function, varied), *ctx.saved_tensors[: ctx.count], *given
        )

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *arguments: Any) -> tuple[Tensors, tuple[int, ...]]:
        def entry(index: int) -> list[Any]:
            return [one if dim is None else one.select(dim, index) for one, dim in zip(arguments, in_dims, strict=True)]

        results = [call_with_custom_derivatives(*entry(index)) for index in range(info.batch_size)]
        outputs = tuple(map(torch.stack, zip(*results, strict=True)))
        return outputs, (0,) * len(outputs)


opaque = call_with_custom_derivatives  # TRANSITIONAL
