"""A batch of checked observations, together with everything else that moves the means.

`arguments.py` makes batches from what users pass.

`space` is the checked system, with n states and m observed values. *Padding* is the steps after a sequence's end, in a
batch of longer ones.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import has_float64
from .._support.errors import DyntexError
from .system.inputs import control_term
from .system.state_space import StateSpace


class BatchMismatchError(DyntexError):
    """The data has another number of sequences than the system's per-sequence arrays."""


class Signals(NamedTuple):
    """The data of some steps of some sequences."""

    y: Tensor  # This is (..., steps, m), without its offset, and zero where it is missing.
    control_term: Tensor | None  # This broadcasts to (..., steps, n).


class SequenceNumbers(NamedTuple):
    """Which sequences a batch holds. Each array is (batch,)."""

    numbers: np.ndarray  # A sequence's number selects its noise, and names it in messages.
    system_rows: np.ndarray  # This is its row in those arrays that the system has for each sequence.

    @classmethod
    def of(cls, space: StateSpace, count: int, first_sequence: int | None) -> "SequenceNumbers":
        """Number `count` sequences from `first_sequence` on, and check that the system has arrays for them."""
        first_row = 0
        if space.batch is not None and space.batch != count:
            if first_sequence is None or first_sequence + count > space.batch:
                place = "" if first_sequence is None else f" from number {first_sequence}"
                raise BatchMismatchError(
                    f"y has {count} sequence{'s' * (count != 1)}{place}, but the system's per-sequence arrays are for "
                    f"{space.batch}; give y one sequence for each, or build a system from the rows that y has"
                )
            first_row = first_sequence
        return cls(np.arange(count) + (first_sequence or 0), np.arange(count) + first_row)

    def select(self, rows: np.ndarray | slice) -> "SequenceNumbers":
        """Return the numbering of some of the sequences."""
        return SequenceNumbers(self.numbers[rows], self.system_rows[rows])


def as_index(rows: np.ndarray) -> Tensor | slice:
    """Return ascending row numbers as a slice if they are consecutive, which selects without a copy."""
    first, last = int(rows[0]), int(rows[-1])
    return slice(first, last + 1) if last + 1 - first == len(rows) else torch.from_numpy(rows)


@dataclass(frozen=True)
class Batch:
    """Tensors on the data's device, in the dtype in which states are carried. A dimension of 1 is shared."""

    y: Tensor  # This is (batch, steps, m), and NaN where it is missing or is padding.
    offset: Tensor | None  # (batch or 1, steps or 1, m)
    control_term: Tensor | None  # This is state_offset + control u_k, (batch or 1, steps, n).
    start: Tensor | None  # This is the initial mean, (batch or 1, 1, n).
    dtype: torch.dtype  # This is the dtype in which the data came, and in which results go back.
    numbering: SequenceNumbers
    first_step: int = 0  # This is the number of steps that a stream has taken before these.
    lengths: np.ndarray | None = None  # These are (batch,), if some sequences end early and are padded.

    @classmethod
    def of(
        cls, space: StateSpace, y: Tensor, inputs: Tensor | None, numbering: SequenceNumbers, first_step: int = 0
    ) -> "Batch":
        """Join checked y (batch, steps, m) and `inputs` (batch or 1, steps, p) with the system's arrays for them.

        Data in float32 is carried in float64, unless the system is known to lose nothing in float32.
        """
        dtype = y.dtype
        if dtype != torch.float64 and has_float64(y.device) and not space.suits_float32:
            y = y.double()
        space = space.select(as_index(numbering.system_rows))
        span = slice(first_step, first_step + y.shape[1])
        known = space.over("offset", span), control_term(space, inputs, span), space.over("initial_mean", span)
        offset, control, start = (None if array is None else array.to(y.dtype).to(y.device) for array in known)
        return cls(y, offset, control, start, dtype, numbering, first_step)

    def tensors(self) -> list[Tensor | None]:
        """Return y, the offset, the control term and the initial mean."""
        return [self.y, self.offset, self.control_term, self.start]

    def _with_tensors(self, tensors: list[Tensor | None]) -> "Batch":
        y, offset, control_term, start = tensors
        assert y is not None
        return replace(self, y=y, offset=offset, control_term=control_term, start=start)

    def in_float64(self, device: torch.device) -> "Batch":
        """Return the batch in float64 on `device`."""
        return self._with_tensors([None if part is None else part.to(device).double() for part in self.tensors()])

    def select(self, rows: np.ndarray) -> "Batch":
        """Return the batch of the sequences with these ascending row numbers."""
        index = as_index(rows)
        batch = self._with_tensors([part if part is None or len(part) == 1 else part[index] for part in self.tensors()])
        lengths = None if self.lengths is None else self.lengths[rows]
        return replace(batch, numbering=self.numbering.select(rows), lengths=lengths)

    def signals(self, rows: Tensor | slice, span: slice, clean: bool) -> Signals:
        """Return the data of some sequences and steps. `clean` promises that y is finite wherever it is used."""
        y = _part_of(self.y, rows, span)
        if self.offset is not None:
            y = y - _part_of(self.offset, rows, span)
        if not clean:
            y = y.nan_to_num(0, 0, 0)
        return Signals(y, None if self.control_term is None else _part_of(self.control_term, rows, span))

    def initial_state(self, rows: Tensor | slice, n: int) -> Tensor:
        """Return the initial mean of the sequences `rows`, as (sequences, n) for a slice and else (*rows.shape, n)."""
        shape = (len(range(len(self.y))[rows]),) if isinstance(rows, slice) else rows.shape
        start = self.y.new_zeros(n) if self.start is None else _part_of(self.start, rows, slice(None))[..., 0, :]
        return start.expand(*shape, n)


def _part_of(array: Tensor, rows: Tensor | slice, span: slice) -> Tensor:
    """Select sequences and steps of an array (batch or 1, steps or 1, size). A shared dimension stays shared."""
    steps = array if array.shape[1] == 1 else array[:, span]
    if len(steps) > 1:
        return steps[rows]
    return steps if isinstance(rows, slice) else steps.expand(*rows.shape, -1, -1)
