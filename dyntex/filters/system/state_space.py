"""A checked system, as designs and runs read it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._support.cores import limit_threads
from ..._support.errors import DyntexError, whole_number
from ..._support.tensors import all_true
from ..linalg import LARGE, cholesky, diagonal, eye_like, product
from .following import edits

REQUIRED = ("A", "Q", "C", "R", "P0")  # these alone decide the gains
ARRAYS = (*REQUIRED, "initial_mean", "offset", "state_offset", "control")
_FLOAT32_SPREAD = 1e3  # times the noise, by which the first observation may be uncertain


@dataclass(frozen=True, eq=False)
class StateSpace:
    """Arrays in float64. Each has the dimensions (batch if per sequence, steps if time-varying, its own)."""

    arrays: dict[str, Tensor]
    time_varying: frozenset[str]
    per_sequence: frozenset[str]
    device: torch.device  # of the data; the arrays are where that device does float64
    revision: int = 0  # tells one set of a system's values from any other

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.detached())

    def edits(self) -> dict[str, int]:
        return {name: edits(array) for name, array in self.arrays.items()}

    @property
    def n(self) -> int:
        return self.arrays["A"].shape[-1]

    @property
    def m(self) -> int:
        return self.arrays["C"].shape[-2]

    @property
    def steps(self) -> int | None:
        return next((self.arrays[name].shape[name in self.per_sequence] for name in self.time_varying), None)

    @property
    def batch(self) -> int | None:
        return next((len(self.arrays[name]) for name in self.per_sequence), None)

    @property
    def diagonal_noise(self) -> bool:
        return self.arrays["R"].ndim - ("R" in self.time_varying) - ("R" in self.per_sequence) == 1

    @property
    def gains_vary(self) -> bool:
        """Whether the recursions can never settle."""
        return not self.time_varying.isdisjoint(REQUIRED)

    @property
    def gains_per_sequence(self) -> bool:
        return not self.per_sequence.isdisjoint(REQUIRED)

    @cached_property
    def suits_float32(self) -> bool:
        """Whether states may be carried in float32: a large system, which gains by it, in which nothing grows."""
        if self.n < LARGE or self.gains_vary or self.gains_per_sequence:
            return False
        A, Q, C, R, P0 = (self.arrays[name].detach() for name in REQUIRED)
        with limit_threads(1):  # waking three pools of threads would take thirty times as long
            is_contraction = not cholesky((1 + 1e-9) * eye_like(A) - product(A, A.T))[1]
            noise = C.square() @ diagonal(Q) + (R if self.diagonal_noise else diagonal(R))
            return is_contraction and all_true(C.square() @ diagonal(P0) < _FLOAT32_SPREAD**2 * noise)

    def check_steps(self, steps: object) -> int:
        steps = whole_number("steps", steps)
        if self.steps not in (None, steps):
            raise DyntexError(f"steps is {steps}, but the time-varying system has {self.steps}")
        return steps

    def at(self, name: str, step: int) -> Tensor:
        """An array at one step. Step 0 is x_0 = I initial_mean + N(0, P0), so that it needs no special case."""
        if step == 0 and name == "Q":
            return self.arrays["P0"]
        if step == 0 and name == "A":
            return eye_like(self.arrays["A"])
        return self.entry(name, step)

    def entry(self, name: str, step: int) -> Tensor:
        """As it was given for that step."""
        array = self.arrays[name]
        return array.select(int(name in self.per_sequence), step) if name in self.time_varying else array

    def over(self, name: str, span: slice) -> Tensor | None:
        """An array for some steps, as (batch or 1, steps or 1, its own dimensions), if the system has it."""
        if name not in self.arrays:
            return None
        array = self.arrays[name] if name in self.per_sequence else self.arrays[name][None]
        return array[:, span] if name in self.time_varying else array[:, None]

    def select(self, sequences: Tensor | slice | int) -> "StateSpace":
        """The system of some sequences. That of a single number has no batch dimension."""
        if not self.per_sequence:
            return self
        index = sequences.to(self.arrays["A"].device) if isinstance(sequences, Tensor) else sequences
        arrays = self.arrays | {name: self.arrays[name][index] for name in self.per_sequence}
        return replace(self, arrays=arrays, per_sequence=frozenset() if isinstance(index, int) else self.per_sequence)

    def for_gains(self) -> "StateSpace":
        """Without the arrays that shift only the means."""
        arrays = {name: self.arrays[name] for name in REQUIRED}
        return StateSpace(arrays, self.time_varying & set(REQUIRED), self.per_sequence & set(REQUIRED), self.device)

    def detached(self) -> "StateSpace":
        return replace(self, arrays={name: array.detach() for name, array in self.arrays.items()})
