"""Observations and inputs as users hold them, checked and brought to one form."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._support.devices import has_float64
from .._support.errors import DyntexError
from .._support.tensors import ArrayLike, as_real
from .system.inputs import checked_inputs, drive, input_size
from .system.state_space import StateSpace


class Signals(NamedTuple):
    """Some steps of some sequences, (..., steps, size). Each may broadcast."""

    y: Tensor  # less its offset, and zero where it is missing
    drive: Tensor | None


@dataclass(frozen=True)
class Batch:
    """All on the data's device, in the dtype in which states are carried. A dimension of 1 is shared."""

    y: Tensor  # (batch, steps, m), NaN where missing
    offset: Tensor | None  # (batch or 1, steps or 1, m)
    drive: Tensor | None  # (batch or 1, steps, n)
    start: Tensor | None  # the initial mean, (batch or 1, 1, n)
    dtype: torch.dtype  # of the data as it came, and so of the results
    first_sequence: int
    first_row: int  # of the system's per-sequence arrays
    first_step: int = 0

    @classmethod
    def of(
        cls, space: StateSpace, y: Tensor, inputs: Tensor | None, first_sequence: int | None, first_step: int = 0
    ) -> "Batch":
        """y is (batch, steps, m), and `inputs` (batch or 1, steps, p)."""
        dtype = y.dtype
        if dtype != torch.float64 and has_float64(y.device) and not space.suits_float32:
            y = y.double()
        first_row = _first_row(space, len(y), first_sequence)
        space = space.select(slice(first_row, first_row + len(y)))
        span = slice(first_step, first_step + y.shape[1])
        known = space.over("offset", span), drive(space, inputs, span), space.over("initial_mean", span)
        offset, driven, start = (None if array is None else array.to(y.dtype).to(y.device) for array in known)
        return cls(y, offset, driven, start, dtype, first_sequence or 0, first_row, first_step)

    def tensors(self) -> list[Tensor | None]:
        return [self.y, self.offset, self.drive, self.start]

    def in_float64(self, device: torch.device) -> "Batch":
        y, offset, driven, start = (None if part is None else part.to(device).double() for part in self.tensors())
        assert y is not None
        return replace(self, y=y, offset=offset, drive=driven, start=start)

    def signals(self, rows: Tensor | slice, span: slice, clean: bool) -> Signals:
        """`clean` promises that y is finite wherever it is used."""
        y = part_of(self.y, rows, span)
        if self.offset is not None:
            y = y - part_of(self.offset, rows, span)
        if not clean:
            y = y.nan_to_num(0, 0, 0)
        return Signals(y, None if self.drive is None else part_of(self.drive, rows, span))

    def initial_state(self, rows: Tensor | slice, n: int) -> Tensor:
        """(..., n), for the sequences `rows`."""
        shape = self.y[:, 0, 0][rows].shape
        start = self.y.new_zeros(n) if self.start is None else part_of(self.start, rows, slice(None))[..., 0, :]
        return start.expand(*shape, n)


def part_of(array: Tensor, rows: Tensor | slice, span: slice) -> Tensor:
    """Of an array (batch or 1, steps or 1, size)."""
    steps = array if array.shape[1] == 1 else array[:, span]
    if len(steps) > 1:
        return steps[rows]
    return steps if isinstance(rows, slice) else steps.expand(*rows.shape, -1, -1)


def _first_row(space: StateSpace, batch: int, first_sequence: int | None) -> int:
    if space.batch in (None, batch):
        return 0
    if first_sequence is None or first_sequence + batch > (space.batch or 0):
        place = "" if first_sequence is None else f" from number {first_sequence}"
        raise DyntexError(
            f"y has {batch} sequences{place}, but the system's per-sequence arrays are for {space.batch}; "
            "to filter a part of the batch, say where it starts with first_sequence"
        )
    return first_sequence


def as_data(space: StateSpace, y: ArrayLike) -> Tensor:
    """Observations on the system's device, in float32 if they came so (or smaller), else in float64."""
    data = as_real("y", y)
    single = not has_float64(space.device) or (data.is_floating_point() and data.itemsize <= 4)
    return data.to(torch.float32 if single else torch.float64).to(space.device)


def other_readings(shape: tuple[int, ...], m: int) -> str:
    """For a shape that is refused because it could mean two things, both."""
    if len(shape) == 2 and m == 1 and shape[1] != 1:
        return (
            f"; that could be a batch of {shape[0]} sequences of {shape[1]} steps (pass y[..., None]), "
            f"or {shape[0]} steps of {shape[1]} sequences, one in each column (pass y.T[..., None])"
        )
    if shape == (m,) and m > 1:
        return f"; that could be one step of {m} values (pass y[None]), or {m} steps of one value, which needs m = 1"
    return ""


class Form(NamedTuple):
    """How the sequences came, and so how their results go back."""

    single: bool
    lengths: list[int] | None = None  # if they differ

    def of_sequences(self, results: Tensor) -> Tensor:
        return results[0] if self.single else results

    def of_steps(self, results: Tensor, first: int = 0) -> Any:
        """Results (batch, steps, ...) from step `first` on. Sequences of different lengths give a list."""
        if self.lengths is None:
            return self.of_sequences(results[:, first:])
        return [result[first:length] for result, length in zip(results, self.lengths, strict=True)]


def _ragged(name: str, values: ArrayLike, size: int) -> list[Tensor] | None:
    """Its sequences, (steps, size) each, if it is a list or a nested tensor of such with different lengths."""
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
        if part.ndim != 2 or part.shape[1] != size or not len(part):
            raise DyntexError(
                f"{name} must hold sequences of shape (steps, {size}), since its rows differ in length, "
                f"but {name}[{number}] has shape {tuple(part.shape)}"
            )
    return parts


def _padded(parts: list[Tensor], steps: int, value: float) -> Tensor:
    floats = (part if part.is_floating_point() else part.double() for part in parts)
    return torch.stack([functional.pad(part, (0, 0, 0, steps - len(part)), value=value) for part in floats])


def _padded_inputs(space: StateSpace, inputs: ArrayLike | None, lengths: list[int], steps: int) -> ArrayLike | None:
    p = input_size(space, inputs)
    if p is None or (parts := _ragged("inputs", inputs, p)) is None:
        return inputs
    if (found := [len(part) for part in parts]) != lengths:
        raise DyntexError(f"the sequences of inputs must have the lengths {lengths[:8]}, got {found[:8]}")
    return _padded(parts, steps, 0)


def checked_batch(
    space: StateSpace,
    steps: int | None,
    y: ArrayLike,
    inputs: ArrayLike | None,
    first_sequence: int | None,
    ahead: int = 0,
) -> tuple[Batch, Form]:
    """The batch has `ahead` missing steps after the `steps` of y. `inputs` cover those too."""
    lengths = None
    if (parts := _ragged("y", y, space.m)) is not None:
        lengths = [len(part) for part in parts]
        y = _padded(parts, max(steps or 0, *lengths), torch.nan)
        inputs = _padded_inputs(space, inputs, [length + ahead for length in lengths], y.shape[1] + ahead)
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
    batch = Batch.of(space, data, checked_inputs(space, inputs, *data.shape[:2]), first_sequence)
    return batch, Form(single, lengths)
