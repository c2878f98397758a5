"""Moving a system to the CPU, where gains are designed, and moving many small matrices back to the data's device.

`space` is the checked system, with n states and m observed values.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from .system.state_space import StateSpace

Tree = TypeVar("Tree")
# This maps the id of a CPU tensor to that tensor and its copy on the device. Holding the tensor keeps its id valid.
Uploaded = dict[int, tuple[Tensor, Tensor]]

CPU = torch.device("cpu")


@torch.enable_grad()
def on_cpu(space: StateSpace) -> StateSpace:
    """Return the same system on the CPU. Gradients flow back through it, even if it is made under `no_grad`."""
    if space.device == CPU:
        return space
    return replace(space, arrays={name: array.cpu() for name, array in space.arrays.items()}, device=CPU)


def _map_tensors(tree: Any, function: Callable[[Tensor], Any], done: dict[int, Any]) -> Any:
    """Rebuild nested lists, tuples and dataclasses with `function` of each tensor. Repeated objects stay repeated."""
    if id(tree) in done:
        return done[id(tree)]
    result = tree
    if isinstance(tree, Tensor):
        result = function(tree)
    elif isinstance(tree, list | tuple):
        parts = [_map_tensors(part, function, done) for part in tree]
        result = type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    elif is_dataclass(tree) and not isinstance(tree, type):
        result = replace(tree, **{f.name: _map_tensors(getattr(tree, f.name), function, done) for f in fields(tree)})
    done[id(tree)] = result
    return result


def upload(tree: Tree, device: torch.device, recent: Uploaded | None = None) -> Tree:
    """Copy all CPU tensors in nested lists, tuples and dataclasses to `device`, in one transfer for each dtype.

    Each transfer waits for the device, so a transfer for each matrix would cost more than the filtering. Gradients flow
    through the copies. Tensors that are in `recent` are not copied again, and `recent` is left holding this call's.
    """
    if device == CPU:
        return tree
    tensors: list[Tensor] = []
    _map_tensors(tree, tensors.append, {})
    known = recent or {}
    copies = {id(tensor): known[id(tensor)][1] for tensor in tensors if id(tensor) in known}
    by_kind: dict[torch.dtype, dict[torch.Size, list[Tensor]]] = defaultdict(lambda: defaultdict(list))
    for tensor in tensors:
        if id(tensor) not in copies:
            by_kind[tensor.dtype][tensor.shape].append(tensor)
    for by_shape in by_kind.values():
        stacks = [torch.stack(group) for group in by_shape.values()]
        flat = torch.cat([stack.flatten() for stack in stacks]).to(device)
        for group, stack, part in zip(by_shape.values(), stacks, flat.split([s.numel() for s in stacks]), strict=True):
            copies.update(zip(map(id, group), part.view(stack.shape).unbind(), strict=True))
    if recent is not None:
        recent.clear()
        recent.update({id(one): (one, copies[id(one)]) for one in tensors if not copies[id(one)].requires_grad})
    return _map_tensors(tree, lambda tensor: copies[id(tensor)], {})
