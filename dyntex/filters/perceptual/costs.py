"""The paper's cost matrices B_k = alpha_k I + A_(k+1)' B_(k+1) A_(k+1), for the weights alpha_k of the steps.

A deviation e of the output at step k is carried on by the dynamics, and adds e' B_k e to the weighted squared error of
that step and all later ones.

The recursion runs backwards, and a filter reads it forwards. To keep memory constant, only one B is stored for each
section of some hundred steps, and a section is computed again from it when the filter gets there (checkpointing).

The paper is Freirich, Michaeli and Meir (2023).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.errors import DyntexError
from ..._support.tensors import ArrayLike, all_true, as_real, refuse_where
from ..convergence import Convergence
from ..linalg import diagonal, eye_like, product, sandwich
from ..system.state_space import StateSpace

# A section holds about this many bytes of matrices. Smaller sections need more checkpoints, so a section is never
# shorter than `_SHORTEST_SECTION` steps. A horizon that fits in one section is computed only once.
_SECTION_BYTES = 2**25
_SHORTEST_SECTION = 16
# The endless horizon is doubled at most this often. A spectral radius of 1 - 1e-12 needs 46 doublings.
_MAX_DOUBLINGS = 60


class Cost(NamedTuple):
    """A cost matrix B (..., n, n), which keeps its value up to the step before `until`."""

    B: Tensor
    until: int


def step_weights(weights: str | ArrayLike, steps: int) -> np.ndarray:
    """Check a user's `weights`, and return them as a vector (steps,)."""
    if isinstance(weights, str):
        if weights not in ("total", "terminal"):
            raise DyntexError(f"weights must be 'total', 'terminal' or a vector, got {weights!r}")
        return np.ones(steps) if weights == "total" else np.eye(1, steps, steps - 1)[0]
    vector = as_real("weights", weights).detach().cpu().double()
    if vector.shape != (steps,):
        raise DyntexError(f"weights must have shape ({steps},), got {tuple(vector.shape)}")
    refuse_where(~vector.isfinite() | (vector < 0), "weights", vector, "must be finite and at least 0")
    if all_true(vector == 0):
        raise DyntexError("weights are all zero, which leaves nothing to minimise")
    return vector.numpy().copy()


def endless_cost(A: Tensor) -> Tensor:
    """Solve B = I + A' B A for a stable A, by doubling the horizon. Unlike a linear solve, that works in any units."""
    B = eye_like(A).expand_as(A)
    for _ in range(_MAX_DOUBLINGS):
        later = sandwich(A.mT, B)
        B = B + later
        if all_true(diagonal(later) <= torch.finfo(B.dtype).eps * diagonal(B)):
            break
        A = product(A, A)
    return B


class CostMatrices:
    """The B_k of one system and one vector of weights. Iterating gives them in order, one for each step."""

    def __init__(self, space: StateSpace, weights: np.ndarray) -> None:
        self._space = space
        self._weights = weights
        matrix_bytes = torch.float64.itemsize * space.n**2 * ((space.batch or 1) if "A" in space.per_sequence else 1)
        self._section_steps = max(_SHORTEST_SECTION, _SECTION_BYTES // matrix_bytes)
        self._checkpoints: dict[int, Tensor | None] = {}  # For each section's first step, this is the B after its end.
        self._first_section: list[Cost] = []

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_checkpoints": {}, "_first_section": []}

    def _backwards(self, start: int, B: Tensor | None) -> list[Cost]:
        """Compute the section that begins at `start`, from the B after its end. That is None at the horizon."""
        weights = self._weights
        identity = eye_like(self._space.arrays["A"])
        convergence = Convergence()
        converged = False
        costs: list[Cost] = []
        for k in reversed(range(start, min(start + self._section_steps, len(weights)))):
            if converged and weights[k] == weights[k + 1]:
                costs.append(costs[-1])
                continue
            later = B
            B = float(weights[k]) * identity
            if later is not None:
                B = B + sandwich(self._space.at("A", k + 1).mT, later)
                converged = "A" not in self._space.time_varying and convergence.reached(later, B)
            costs.append(Cost(B, k + 1))
        return costs[::-1]

    def section(self, k: int) -> tuple[int, list[Cost]]:
        """Return the first step and the costs of the section that holds step k. The first call sets the checkpoints."""
        if not self._first_section:
            B = None
            for start in reversed(range(0, len(self._weights), self._section_steps)):
                self._checkpoints[start] = B
                costs = self._backwards(start, B)
                B = costs[0].B
            if not all_true(costs[0].B.isfinite()):
                raise DyntexError(
                    f"A grows so fast that the cost over {len(self._weights)} steps overflows; use fewer steps"
                )
            self._first_section = costs
        start = k - k % self._section_steps
        return start, self._backwards(start, self._checkpoints[start]) if start else self._first_section

    def __iter__(self) -> Iterator[Tensor]:
        starts = range(0, len(self._weights), self._section_steps)
        return (cost.B for start in starts for cost in self.section(start)[1])


class CostReader:
    """One forward pass over `CostMatrices`, which holds the section that it is in."""

    def __init__(self, matrices: CostMatrices) -> None:
        self._matrices = matrices
        self._start = 0
        self._costs: list[Cost] = []

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_costs": []}

    def at(self, k: int) -> Cost:
        """Return the cost of step k."""
        if not 0 <= k - self._start < len(self._costs):
            self._start, self._costs = self._matrices.section(k)
        return self._costs[k - self._start]
