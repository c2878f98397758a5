"""What is known to move the state: the drive b + B u_k."""

import torch
from torch import Tensor

from ..._support.errors import DyntexError
from ..._support.tensors import ArrayLike, as_real, refuse_where
from .state_space import StateSpace


def input_size(space: StateSpace, inputs: ArrayLike | None, needed: bool = True) -> int | None:
    """The number of inputs at a step, after checking that they are given if and only if the system takes them."""
    control = space.arrays.get("control")
    if control is None and inputs is not None:
        raise DyntexError("inputs were given, but the system has no control matrix to apply them through")
    if control is not None and inputs is None and needed:
        raise DyntexError("the system has a control matrix, so it needs inputs; give zeros if there are none")
    return None if control is None else control.shape[-1]


def checked_inputs(space: StateSpace, inputs: ArrayLike | None, batch: int | None, steps: int) -> Tensor | None:
    """u as (batch or 1, steps, p). A `batch` of None allows any."""
    p = input_size(space, inputs)
    if p is None:
        return None
    u = as_real("inputs", inputs)
    shape = tuple(u.shape)
    if shape == (steps, p) or (shape == (steps,) and p == 1):
        return u.reshape(1, steps, p)
    if u.ndim == 3 and shape[1:] == (steps, p) and (batch is None or shape[0] in (1, batch)):
        return u
    raise DyntexError(
        f"inputs must have shape ({steps}, {p}), shared by all sequences, or ({batch or 'batch'}, {steps}, {p}), "
        f"got {shape}; entry 0 is unused, but must be there"
    )


def drive(space: StateSpace, inputs: Tensor | None, span: slice) -> Tensor | None:
    """(batch or 1, steps, n) in float64 for the steps of `span`, if there is any. It is zero at step 0."""
    b = space.over("state_offset", span)
    B = space.over("control", span)
    if b is None and B is None:
        return None
    like = space.arrays["A"]
    later = torch.arange(span.start, span.stop, device=like.device)[:, None] > 0
    total = like.new_zeros(1, span.stop - span.start, space.n) if b is None else b * later
    if B is not None and inputs is not None:
        u = torch.where(later, inputs.to(like.device).double(), 0)
        refuse_where(~u.isfinite(), "inputs", u, "must be finite, even where y is missing")
        total = total + torch.einsum("bknp,bkp->bkn", B, u)
    return total
