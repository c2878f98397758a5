"""Following a parameter: an array of a system that an optimiser or `load_state_dict` changes in place."""

import torch
from torch import Tensor, nn

from ..._support.errors import warn
from ..._support.tensors import ArrayLike, as_real, tensors_in


def edits(tensor: Tensor) -> int:
    """A count that rises with each operation in place. Reading it does not wait for the device."""
    return 0 if tensor.is_inference() else tensor._version  # noqa: SLF001 - torch has no public name for it


def is_followed(value: ArrayLike) -> bool:
    return any(one.requires_grad or isinstance(one, nn.Parameter | nn.Buffer) for one in tensors_in(value))


def _leaves(tensors: list[Tensor]) -> list[Tensor]:
    """The parameters that these were computed from."""
    pending = [tensor.grad_fn for tensor in tensors if tensor.grad_fn is not None]
    nodes = set(pending)
    while pending:
        found = {node for node, _ in pending.pop().next_functions if node is not None} - nodes
        nodes |= found
        pending += found
    return [node.variable for node in nodes if hasattr(node, "variable")]


class Source:
    """What was given for one array, and the value that it had when it was last read."""

    def __init__(self, name: str, given: ArrayLike) -> None:
        self._name = name
        self.given = given
        self._leaves = [(leaf, edits(leaf)) for leaf in _leaves(tensors_in(given))]
        self._wanted = [one.requires_grad for one in tensors_in(given)]
        self._value = as_real(name, given).detach().clone()

    def has_changed(self) -> bool:
        now = as_real(self._name, self.given)
        wanted = [one.requires_grad for one in tensors_in(self.given)]
        if wanted != self._wanted or now.device != self._value.device or not torch.equal(now, self._value):
            return True
        if torch.is_grad_enabled() and any(self._is_behind(leaf, count) for leaf, count in self._leaves):
            self._leaves = []
            warn(
                f"{self._name} was computed from a parameter that has changed since, and still has its old value; "
                "build the LinearSystem anew after each optimiser step, or give it the parameter itself"
            )
        return False

    def _is_behind(self, leaf: Tensor, count: int) -> bool:
        memory = leaf.untyped_storage().data_ptr()
        is_viewed = any(one.untyped_storage().data_ptr() == memory for one in tensors_in(self.given))
        return edits(leaf) != count and not is_viewed
