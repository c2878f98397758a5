"""Square roots of a system's driving noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import all_true
from ..linalg import diagonal, factor
from ..system.state_space import StateSpace


class NoiseRoot(NamedTuple):
    L: Tensor  # L L' = Q
    regular: bool


def _root(covariance: Tensor) -> NoiseRoot:
    covariance = covariance.detach()
    root, failed = torch.linalg.cholesky_ex(covariance)
    regular = all_true(failed == 0) and all_true(diagonal(root) ** 2 > 1e-9 * diagonal(covariance))
    return NoiseRoot(factor(covariance), regular)


class NoiseRoots:
    """L_k with L_k L_k' = Q_k, where Q_0 is P0. Each is found when it is first asked for."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._found: dict[str, NoiseRoot] = {}

    def at(self, k: int) -> NoiseRoot:
        name = "Q" if k else "P0"
        if name not in self._found:
            self._found[name] = _root(self._space.arrays[name])
        root = self._found[name]
        if name not in self._space.time_varying:
            return root
        return root._replace(L=root.L.select(int(name in self._space.per_sequence), k))
