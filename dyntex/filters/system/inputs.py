"""Checks a system's known inputs u, and computes the control term b + B u_k that they add to the state at step k.

b is the system's `state_offset` (n,), and B is its `control` matrix (n, p).
"""

import torch
from torch import Tensor

from ..._support.errors import DyntexError
from ..._support.tensors import ArrayLike, as_real, refuse_where
from .state_space import StateSpace


def input_size(space: StateSpace, inputs: ArrayLike | None, needed: bool = True) -> int | None:
    """Return the number p of inputs at a step, or None if the system has no control matrix.

    It is an error to give inputs to a system that takes none, or, if they are `needed`, to leave them out.
    """
    control = space.arrays.get("control")
    if control is None and inputs is not None:
        raise DyntexError("inputs were given, but the system has no control matrix to apply them through")
    if control is not None and inputs is None and needed:
        raise DyntexError("the system has a control matrix, so it needs inputs; give zeros if there are none")
    return None if control is None else control.shape[-1]


def checked_inputs(space: StateSpace, inputs: ArrayLike | None, batch: int | None, steps: int) -> Tensor | None:
    """Return the inputs as (batch or 1, steps, p), or None if the system takes none. A `batch` of None allows any."""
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


def control_term(space: StateSpace, inputs: Tensor | None, span: slice) -> Tensor | None:
    """Return b + B u_k for the steps of `span`, as (batch or 1, steps, n) in float64, or None without b and B.

    `inputs` is (batch or 1, steps, p), for the same steps. The term is zero at step 0, which has no transition.
    """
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
