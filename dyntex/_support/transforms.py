"""Makes forward-mode derivatives and `torch.func` work on code that branches on values and calls NumPy.

A tensor is *traced* if it has a forward-mode tangent or is wrapped by a transform of `torch.func`, such as `vmap`, and
is *plain* otherwise. Code that branches or calls NumPy needs plain tensors, and reverse-mode autograd.
`call_with_custom_derivatives` wraps it in a `torch.autograd.Function` that hands it plain tensors, and builds the other
derivatives from reverse mode. With J for the function's Jacobian, v for a tangent and w for a cotangent:

- The vector-Jacobian product (VJP) J' w runs the function again, and calls `torch.autograd.grad`.
- The Jacobian-vector product (JVP) J v is the gradient in w of v' (J' w), so it is the VJP of the VJP.
- `vmap` is a loop over the batch.

The VJP and the JVP are wrapped in the same way, so derivatives of any order work. The list `varied` says, for each
input of the function, whether the derivative is taken with respect to it.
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
    """Return whether the tensor has a forward-mode tangent, or is wrapped by a transform of `torch.func`."""
    return torch.func.debug_unwrap(tensor) is not tensor or forward_ad.unpack_dual(tensor).tangent is not None


def is_transformed(*tensors: Tensor) -> bool:
    """Return whether any of the tensors is traced, or the caller is inside a derivative of `torch.func`.

    Inside such a derivative every new tensor is traced, so an empty one reveals it.
    """
    return any(map(is_traced, (torch.empty(0, dtype=torch.float32, device="cpu"), *tensors)))


def call_with_custom_derivatives(function: Function, *tensors: Tensor) -> Tensors:
    """Return `function(*tensors)`, a tuple of tensors, in a form that every transform of torch can differentiate.

    The function must not read any other tensor for which derivatives are wanted.
    """
    return _CustomDerivatives.apply(function, *tensors)


def _variable(tensor: Tensor) -> Tensor:
    """Return the tensor as a new node of the graph, so that an input that is passed twice gets two gradients."""
    return tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_()


def _gradients(outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensors:
    """Return the gradient of sum(weights * outputs) for each input. It is zero for an input that is unused."""
    used = [(output, weight) for output, weight in zip(outputs, weights, strict=True) if output.requires_grad]
    if not used:
        return tuple(map(torch.zeros_like, inputs))
    outputs, weights = zip(*used, strict=True)
    return torch.autograd.grad(outputs, inputs, weights, create_graph=True, materialize_grads=True)


def _evaluated(function: Function, varied: list[bool], arguments: Tensors) -> tuple[Tensors, list[Tensor]]:
    """Call the function on the first `len(varied)` arguments. Return its outputs, and the inputs that are varied."""
    inputs = [_variable(tensor) if varies else tensor for tensor, varies in zip(arguments, varied, strict=False)]
    return function(*inputs), [tensor for tensor, varies in zip(inputs, varied, strict=True) if varies]


@torch.enable_grad()
def _vjp(function: Function, varied: list[bool], *arguments: Tensor) -> Tensors:
    """Return J' w for each varied input. The arguments are the function's inputs, and then w for each output."""
    return _gradients(*_evaluated(function, varied, arguments), arguments[len(varied) :])


@torch.enable_grad()
def _jvp(function: Function, varied: list[bool], *arguments: Tensor) -> Tensors:
    """Return J v for each output. The arguments are the function's inputs, and then v for each varied input."""
    outputs, variables = _evaluated(function, varied, arguments)
    cotangents = [torch.zeros_like(output, requires_grad=True) for output in outputs]
    return _gradients(_gradients(outputs, variables, cotangents), cotangents, arguments[len(varied) :])


class _CustomDerivatives(torch.autograd.Function):
    """This autograd function takes a Python function as its first input, and that function's tensors after it."""

    @staticmethod
    def forward(function: Function, *tensors: Tensor) -> Tensors:
        """Run the function on plain tensors."""
        return tuple(output.detach().clone() for output in function(*(tensor.detach() for tensor in tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        """Keep the function and its tensors, since each derivative runs it again."""
        ctx.function, *tensors = inputs
        ctx.count = len(tensors)
        ctx.set_materialize_grads(False)  # Then `jvp` can tell which inputs have no tangent.
        ctx.save_for_backward(*tensors, *output)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        """Return the VJP for each input that needs it."""
        saved = ctx.saved_tensors
        inputs, outputs = saved[: ctx.count], saved[ctx.count :]
        weights = [torch.zeros_like(out) if one is None else one for one, out in zip(cotangents, outputs, strict=True)]
        varied = list(ctx.needs_input_grad[1:])
        found = iter(call_with_custom_derivatives(partial(_vjp, ctx.function, varied), *inputs, *weights))
        return None, *(next(found) if varies else None for varies in varied)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensors:
        """Return the JVP of each output."""
        varied = [tangent is not None for tangent in tangents[1:]]
        given = [tangent for tangent in tangents if tangent is not None]
        return call_with_custom_derivatives(
            partial(_jvp, ctx.function, varied), *ctx.saved_tensors[: ctx.count], *given
        )

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *arguments: Any) -> tuple[Tensors, tuple[int, ...]]:
        """Run the function on each entry of the batch, and stack the results along dimension 0."""

        def entry(index: int) -> list[Any]:
            return [one if dim is None else one.select(dim, index) for one, dim in zip(arguments, in_dims, strict=True)]

        results = [call_with_custom_derivatives(*entry(index)) for index in range(info.batch_size)]
        outputs = tuple(map(torch.stack, zip(*results, strict=True)))
        return outputs, (0,) * len(outputs)
