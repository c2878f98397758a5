"""The paper's B_k = w_k I + A_(k+1)' B_(k+1) A_(k+1): what a deviation at step k costs from then on.

It runs backwards and is used forwards. So only every few hundredth is kept, and the rest are found again.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.errors import DyntexError
from ..._support.tensors import ArrayLike, all_true, as_real, refuse_where
from ..convergence import Convergence
from ..linalg import eye_like, sandwich
from ..system.state_space import StateSpace

_SEGMENT_BYTES = 2**25
_SHORTEST_SEGMENT = 16


class Cost(NamedTuple):
    B: Tensor
    until: int  # the step before which it keeps this value


def step_weights(weights: str | ArrayLike, steps: int) -> np.ndarray:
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


class CostMatrices:
    def __init__(self, space: StateSpace, weights: np.ndarray) -> None:
        self._space = space
        self._weights = weights
        size = 8 * space.n**2 * ((space.batch or 1) if "A" in space.per_sequence else 1)
        self._length = max(_SHORTEST_SEGMENT, _SEGMENT_BYTES // size)
        self._following: dict[int, Tensor | None] = {}  # for each segment's start, the B after its end
        self._first: list[Cost] = []

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_following": {}, "_first": []}

    def _backwards(self, start: int, B: Tensor | None) -> list[Cost]:
        weights = self._weights
        I = eye_like(self._space.arrays["A"])
        convergence = Convergence()
        settled = False
        costs: list[Cost] = []
        for k in reversed(range(start, min(start + self._length, len(weights)))):
            if settled and weights[k] == weights[k + 1]:
                costs.append(costs[-1])
                continue
            later = B
            B = float(weights[k]) * I
            if later is not None:
                B = B + sandwich(self._space.at("A", k + 1).mT, later)
                settled = "A" not in self._space.time_varying and convergence.reached(later, B)
            costs.append(Cost(B, k + 1))
        return costs[::-1]

    def segment(self, k: int) -> tuple[int, list[Cost]]:
        """The first step and the costs of the segment that holds step k."""
        if not self._first:
            B = None
            for start in reversed(range(0, len(self._weights), self._length)):
                self._following[start] = B
                costs = self._backwards(start, B)
                B = costs[0].B
            if all_true(~torch.isfinite(costs[0].B).all()):
                raise DyntexError(
                    f"A grows so fast that the cost over {len(self._weights)} steps overflows; use fewer steps"
                )
            self._first = costs
        start = k - k % self._length
        return start, self._backwards(start, self._following[start]) if start else self._first

    def __iter__(self) -> Iterator[Tensor]:
        return (cost.B for start in range(0, len(self._weights), self._length) for cost in self.segment(start)[1])


class CostReader:
    """For one pass forwards."""

    def __init__(self, matrices: CostMatrices) -> None:
        self._matrices = matrices
        self._start = 0
        self._costs: list[Cost] = []

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_costs": []}

    def at(self, k: int) -> Cost:
        if not 0 <= k - self._start < len(self._costs):
            self._start, self._costs = self._matrices.segment(k)
        return self._costs[k - self._start]
