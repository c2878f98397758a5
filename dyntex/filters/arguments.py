"""Checking observations and inputs in the forms in which users hold them, and returning results in the same form.

A list of sequences of different lengths becomes several batches, one for each range of lengths from 2^j + 1 to 2^(j+1).
So padding less than doubles any sequence, however long the others are.

`space` is the checked system, with n states and m observed values. *Padding* is the steps after a sequence's end, in a
batch of longer ones.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from .._support.dates import warn_of_irregular_index
from .._support.devices import has_float64
from .._support.errors import DyntexError
from .._support.tensors import ArrayLike, as_real
from .batch import Batch, SequenceNumbers
from .system.inputs import checked_inputs, input_size
from .system.state_space import StateSpace


def _result_dtype(space: StateSpace, parts: Sequence[Tensor]) -> torch.dtype:
    """Return float32 if all data is in float32 or a narrower float, or if the device has no float64. Else float64."""
    narrow = all(part.is_floating_point() and part.itemsize <= torch.float32.itemsize for part in parts)
    return torch.float32 if narrow or not has_float64(space.device) else torch.float64


def as_data(space: StateSpace, y: ArrayLike) -> Tensor:
    """Return observations of any shape as a tensor on the system's device, in the dtype that the results will have."""
    data = as_real("y", y)
    return data.to(_result_dtype(space, [data])).to(space.device)


def other_readings(shape: tuple[int, ...], m: int) -> str:
    """Return the end of an error message for a shape of y that could mean two things, or else an empty string."""
    if len(shape) == 2 and m == 1 and shape[1] != 1:
        return (
            f"; that could be a batch of {shape[0]} sequences of {shape[1]} steps (pass y[..., None]), "
            f"or {shape[0]} steps of {shape[1]} sequences, one in each column (pass y.T[..., None])"
        )
    if shape == (m,) and m > 1:
        return f"; that could be one step of {m} values (pass y[None]), or {m} steps of one value, which needs m = 1"
    return ""


class Form(NamedTuple):
    """How the user's sequences came. Its methods take one result for each batch, and put them in that form."""

    single: bool  # This says that one sequence came, without a dimension for the batch.
    lengths: list[int] | None = None  # These are the lengths of a list's sequences, if they differ.
    order: np.ndarray | None = None  # This gives each of them its place among all batches' sequences, joined.

    def of_sequences(self, results: list[Tensor]) -> Tensor:
        """Join results (batch, ...) whose shape does not depend on the length."""
        if self.order is not None:
            return torch.cat(results)[torch.from_numpy(self.order)]
        return results[0][0] if self.single else results[0]

    def of_steps(self, results: list[Tensor], first: int = 0) -> Any:
        """Join results (batch, steps, ...), from step `first` on. Sequences of different lengths give a list."""
        if self.lengths is None or self.order is None:
            return self.of_sequences([results[0][:, first:]])
        rows = [row for result in results for row in result.unbind()]
        return [rows[place][first:length] for place, length in zip(self.order.tolist(), self.lengths, strict=True)]


def _ragged(name: str, values: ArrayLike, size: int) -> list[Tensor] | None:
    """Return the sequences, each (steps, size), of a list or a nested tensor whose lengths differ. Else return None."""
    values = values.unbind() if isinstance(values, Tensor) and values.is_nested else values
    if not isinstance(values, list | tuple):
        return None
    if not all(isinstance(part, list | tuple) or getattr(part, "ndim", 0) for part in values):
        return None
    if len(set(map(len, values))) < 2:
        return None
    parts = [as_real(name, part) for part in values]
    parts = [part[:, None] if part.ndim == size == 1 else part for part in parts]
    for number, part in enumerate(parts):
        if not len(part):
            raise DyntexError(f"{name}[{number}] is empty, but each sequence must have at least one step")
        if part.ndim != 2 or part.shape[1] != size:
            raise DyntexError(
                f"{name} must hold sequences of shape (steps, {size}), since its rows differ in length, "
                f"but {name}[{number}] has shape {tuple(part.shape)}"
            )
    return parts


def _padded(parts: list[Tensor], steps: int, value: float, dtype: torch.dtype) -> Tensor:
    """Pad sequences (length, size) to (batch, steps, size). Sequences on different devices are joined on the CPU."""
    if len({part.device for part in parts}) > 1:
        parts = [part.cpu() for part in parts]
    joined = pad_sequence([part.to(dtype) for part in parts], batch_first=True, padding_value=value)
    return (
        joined if joined.shape[1] == steps else functional.pad(joined, (0, 0, 0, steps - joined.shape[1]), value=value)
    )


def _ragged_batches(
    space: StateSpace,
    steps: int | None,
    parts: list[Tensor],
    inputs: ArrayLike | None,
    first_sequence: int | None,
    ahead: int,
    split: bool,
) -> tuple[list[Batch], Form]:
    """Make the batches of sequences of different lengths, each of which may be shorter than the horizon `steps`."""
    lengths = np.array([len(part) for part in parts])
    if steps is not None and lengths.max() > steps:
        raise DyntexError(
            f"y must have at most {steps} steps in each sequence, but y[{lengths.argmax()}] has {lengths.max()}"
        )
    longest = (steps or int(lengths.max())) + ahead
    p = input_size(space, inputs)
    input_parts = None if p is None else _ragged("inputs", inputs, p)
    if input_parts is not None and (found := [len(part) for part in input_parts]) != (lengths + ahead).tolist():
        wanted = (lengths + ahead).tolist()
        raise DyntexError(f"the sequences of inputs must have the lengths {wanted[:8]}, got {found[:8]}")
    all_inputs = checked_inputs(space, inputs, len(parts), longest) if input_parts is None else None

    numbering = SequenceNumbers.of(space, len(parts), first_sequence)
    dtype = _result_dtype(space, parts)
    ranges = np.ceil(np.log2(lengths + ahead)) if split else np.zeros(len(parts))
    batches = []
    for rows in (np.flatnonzero(ranges == one) for one in np.unique(ranges)):
        ends = lengths[rows] + ahead
        size = int(ends.max()) if split else longest
        y = _padded([parts[row] for row in rows], size, torch.nan, dtype).to(space.device)
        u = None
        if input_parts is not None:
            u = _padded([input_parts[row].to(space.arrays["A"].device) for row in rows], size, 0, torch.float64)
        elif all_inputs is not None:
            u = all_inputs[:, :size] if len(all_inputs) == 1 else all_inputs[torch.from_numpy(rows), :size]
        batch = Batch.of(space, y, u, numbering.select(rows))
        batches.append(replace(batch, lengths=ends) if ends.min() < size else batch)
    return batches, Form(False, lengths.tolist(), np.argsort(np.argsort(ranges, kind="stable")))


def checked_batches(
    space: StateSpace,
    steps: int | None,
    y: ArrayLike,
    inputs: ArrayLike | None,
    first_sequence: int | None,
    ahead: int = 0,
    split: bool = True,
) -> tuple[list[Batch], Form]:
    """Check a user's observations and inputs against the system and the horizon `steps`, and make batches of them.

    Each sequence gets `ahead` missing steps after its end, which `inputs` must cover too. Without `split`, there is
    always one batch, in which sequences of different lengths are padded to the horizon or to the longest.
    """
    warn_of_irregular_index("y", y)
    warn_of_irregular_index("inputs", inputs)
    if (parts := _ragged("y", y, space.m)) is not None:
        return _ragged_batches(space, steps, parts, inputs, first_sequence, ahead, split)
    data = as_data(space, y)
    shape = tuple(data.shape)
    if data.ndim == 1 and space.m == 1:
        data = data[:, None]
    if data.ndim not in (2, 3) or data.shape[-1] != space.m or steps not in (None, data.shape[-2]):
        wanted = f"{steps or 'steps'}, {space.m})"
        raise DyntexError(
            f"y must have shape (batch, {wanted} or ({wanted}, got {shape}{other_readings(shape, space.m)}"
        )
    if not data.numel():
        raise DyntexError(f"y is empty: its shape is {shape}")
    single = data.ndim == 2
    data = data[None] if single else data
    data = functional.pad(data, (0, 0, 0, ahead), value=torch.nan) if ahead else data
    u = checked_inputs(space, inputs, *data.shape[:2])
    return [Batch.of(space, data, u, SequenceNumbers.of(space, len(data), first_sequence))], Form(single)


def checked_batch(
    space: StateSpace, steps: int | None, y: ArrayLike, inputs: ArrayLike | None, first_sequence: int | None
) -> tuple[Batch, Form]:
    """Check a user's observations and inputs, and make one batch of them, padded with NaN if their lengths differ."""
    (batch,), form = checked_batches(space, steps, y, inputs, first_sequence, split=False)
    return batch, form
