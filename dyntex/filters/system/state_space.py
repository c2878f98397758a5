"""Defines `StateSpace`, the checked and immutable form in which filters read a `LinearSystem`.

To design a filter is to compute its gains. They depend on the system and on which values are missing, but not on the
observed values themselves. An array is per sequence if each sequence of a batch has its own.
"""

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

REQUIRED = ("A", "Q", "C", "R", "P0")  # These alone decide the gains.
ARRAYS = (*REQUIRED, "initial_mean", "offset", "state_offset", "control")
# In float32, the standard deviation that P0 gives an observed value may be this many times the one that Q and R give
# it. A larger ratio would lose more than three of float32's seven digits, and a smaller one would send ordinary systems
# to the slower float64.
_FLOAT32_PRIOR_RATIO = 1e3
_CONTRACTION_SLACK = 1e-9  # Without it, a rotation or a random walk could fail the test A A' <= I by round-off.


@dataclass(frozen=True, eq=False)
class StateSpace:
    """This holds the float64 arrays of a linear-Gaussian system with n states and m observed values.

        x_0 ~ N(initial_mean, P0)
        x_k = A x_(k-1) + state_offset + control u_k + N(0, Q),      for the known inputs u_k
        y_k = C x_k + offset + N(0, R)

    Attributes:
        arrays: The arrays by name. Those of `REQUIRED` are always there. Each has a batch dimension if it is given per
            sequence, then one of steps if it varies in time, and then its own. A diagonal R is a vector.
        time_varying: The names of the arrays with a dimension of steps.
        per_sequence: The names of the arrays with a batch dimension.
        device: The device of the data and the results. The arrays are there too, or on the CPU if it lacks float64.
        revision: A number that changes whenever the system's values do, so that filters know when to design anew.
    """

    arrays: dict[str, Tensor]
    time_varying: frozenset[str]
    per_sequence: frozenset[str]
    device: torch.device
    revision: int = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.detached())

    def edits(self) -> dict[str, int]:
        """Return each array's count of in-place operations, by which a later edit can be noticed."""
        return {name: edits(array) for name, array in self.arrays.items()}

    @property
    def n(self) -> int:
        """This is the number of states."""
        return self.arrays["A"].shape[-1]

    @property
    def m(self) -> int:
        """This is the number of values that are observed at each step."""
        return self.arrays["C"].shape[-2]

    @property
    def steps(self) -> int | None:
        """This is the length of the time-varying arrays, or None if there are none."""
        return next((self.arrays[name].shape[name in self.per_sequence] for name in self.time_varying), None)

    @property
    def batch(self) -> int | None:
        """This is the number of sequences of the per-sequence arrays, or None if there are none."""
        return next((len(self.arrays[name]) for name in self.per_sequence), None)

    @property
    def diagonal_noise(self) -> bool:
        """This says whether R is held as a vector of variances."""
        return self.arrays["R"].ndim - ("R" in self.time_varying) - ("R" in self.per_sequence) == 1

    @property
    def gains_vary(self) -> bool:
        """This says whether A, Q, C or R varies in time, so that the gains can reach no steady state."""
        return not self.time_varying.isdisjoint(REQUIRED)

    @property
    def gains_per_sequence(self) -> bool:
        """This says whether A, Q, C, R or P0 differs between sequences, so that each needs its own gains."""
        return not self.per_sequence.isdisjoint(REQUIRED)

    @cached_property
    def suits_float32(self) -> bool:
        """This says whether float32 data may be filtered in float32, rather than converted to float64.

        That is faster only for a system of at least `LARGE` states whose A, Q, C, R and P0 are the same for all steps
        and sequences. Round-off must not grow, so A must be a contraction (A A' <= I). The first update must not cancel
        many digits, so C P0 C' must not be far above C Q C' + R, as judged from the diagonals of P0, Q and R.
        """
        if self.n < LARGE or self.gains_vary or self.gains_per_sequence:
            return False
        A, Q, C, R, P0 = (self.arrays[name].detach() for name in REQUIRED)
        with limit_threads(1):  # Waking the thread pools would take thirty times as long as this work.
            is_contraction = not cholesky((1 + _CONTRACTION_SLACK) * eye_like(A) - product(A, A.T))[1]
            noise = C.square() @ diagonal(Q) + (R if self.diagonal_noise else diagonal(R))
            return is_contraction and all_true(C.square() @ diagonal(P0) < _FLOAT32_PRIOR_RATIO**2 * noise)

    def check_steps(self, steps: object) -> int:
        """Return `steps` as an int, or raise an error if it is not the length of the time-varying arrays."""
        steps = whole_number("steps", steps)
        if self.steps not in (None, steps):
            raise DyntexError(f"steps is {steps}, but the time-varying system has {self.steps}")
        return steps

    def at(self, name: str, step: int) -> Tensor:
        """Return an array at one step, with its batch dimension if it has one.

        At step 0, A is I and Q is P0. Then x_0 = I initial_mean + N(0, P0) has the form of every other step.
        """
        if step == 0 and name == "Q":
            return self.arrays["P0"]
        if step == 0 and name == "A":
            return eye_like(self.arrays["A"])
        return self.entry(name, step)

    def entry(self, name: str, step: int) -> Tensor:
        """Return an array as the user gave it for one step, without the special meaning of step 0 in `at`."""
        array = self.arrays[name]
        return array.select(int(name in self.per_sequence), step) if name in self.time_varying else array

    def over(self, name: str, span: slice) -> Tensor | None:
        """Return an array for the steps of `span` as (batch or 1, steps or 1, ...), or None if the system lacks it."""
        if name not in self.arrays:
            return None
        array = self.arrays[name] if name in self.per_sequence else self.arrays[name][None]
        return array[:, span] if name in self.time_varying else array[:, None]

    def select(self, sequences: Tensor | slice | int) -> "StateSpace":
        """Return the system of some sequences. For a single int, the result has no batch dimension."""
        if not self.per_sequence:
            return self
        index = sequences.to(self.arrays["A"].device) if isinstance(sequences, Tensor) else sequences
        arrays = self.arrays | {name: self.arrays[name][index] for name in self.per_sequence}
        return replace(self, arrays=arrays, per_sequence=frozenset() if isinstance(index, int) else self.per_sequence)

    def for_gains(self) -> "StateSpace":
        """Return the system without its offsets, control matrix and initial mean, which do not affect the gains."""
        arrays = {name: self.arrays[name] for name in REQUIRED}
        return StateSpace(arrays, self.time_varying & set(REQUIRED), self.per_sequence & set(REQUIRED), self.device)

    def detached(self) -> "StateSpace":
        """Return the same system without a path back for gradients."""
        return replace(self, arrays={name: array.detach() for name, array in self.arrays.items()})
