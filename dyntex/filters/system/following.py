"""Lets a `LinearSystem` follow a parameter: a tensor that an optimiser or `load_state_dict` changes in place.

To follow a tensor is to take up its new value whenever it changes. A system keeps float64 copies of its arrays. For a
parameter it also keeps the tensor that it was given, and compares that with a copy of its last value before each use. A
tensor that was computed from a parameter, such as `log_R.exp()`, does not change with it and so cannot be followed.
That case gets a warning.
"""

import torch
from torch import Tensor, nn

from ..._support.errors import warn
from ..._support.tensors import ArrayLike, as_real, tensors_in


def edits(tensor: Tensor) -> int:
    """Return a count that rises with each in-place operation on the tensor. Reading it does not wait for a GPU."""
    return 0 if tensor.is_inference() else tensor._version  # noqa: SLF001 - torch has no public name for it


def is_followed(value: ArrayLike) -> bool:
    """Return whether the value is, or holds, a parameter, a buffer or a tensor that requires gradients."""
    return any(one.requires_grad or isinstance(one, nn.Parameter | nn.Buffer) for one in tensors_in(value))


def _leaves(tensors: list[Tensor]) -> list[Tensor]:
    """Return the leaves of autograd's graph from which these tensors were computed."""
    pending = [tensor.grad_fn for tensor in tensors if tensor.grad_fn is not None]
    nodes = set(pending)
    while pending:
        found = {node for node, _ in pending.pop().next_functions if node is not None} - nodes
        nodes |= found
        pending += found
    return [node.variable for node in nodes if hasattr(node, "variable")]


class FollowedArray:
    """This keeps what the user gave for the array `name`, and the value that it had when the system last read it."""

    def __init__(self, name: str, given: ArrayLike) -> None:
        self._name = name
        self.given = given
        self._leaves = [(leaf, edits(leaf)) for leaf in _leaves(tensors_in(given))]
        self._requires_grad = [one.requires_grad for one in tensors_in(given)]
        self._value = as_real(name, given).detach().clone()

    def has_changed(self) -> bool:
        """Return whether the value, its device or its `requires_grad` has changed since the system read it.

        If it has not, but a parameter from which it was computed has, this warns once.
        """
        now = as_real(self._name, self.given)
        requires_grad = [one.requires_grad for one in tensors_in(self.given)]
        if (
            requires_grad != self._requires_grad
            or now.device != self._value.device
            or not torch.equal(now, self._value)
        ):
            return True
        if torch.is_grad_enabled() and any(self._is_stale(leaf, count) for leaf, count in self._leaves):
            self._leaves = []
            warn(
                f"{self._name} was computed from a parameter that has changed since, and still has its old value; "
                "build the LinearSystem anew after each optimiser step, or give it the parameter itself"
            )
        return False

    def _is_stale(self, leaf: Tensor, count: int) -> bool:
        """Return whether `leaf` has been edited since its count was `count`, and the array is no view of it."""
        memory = leaf.untyped_storage().data_ptr()
        is_viewed = any(one.untyped_storage().data_ptr() == memory for one in tensors_in(self.given))
        return edits(leaf) != count and not is_viewed
