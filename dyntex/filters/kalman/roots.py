"""Square roots of the covariance Q_k of the noise that moves the state. At step 0, that covariance is P0."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import all_true
from ..linalg import diagonal, factor, row_basis
from ..system.state_space import StateSpace

# Q counts as regular if each state keeps this share of its variance, given the states before it. The flag only chooses
# between ways of computing the same result, so a wrong value costs time and no accuracy.
_REGULAR_SHARE = 1e-9
# A source of noise under this share of the states' deviations, and so under 1e-12 of their variances, is taken for the
# round-off of a singular Q. With a smaller share, a GPU would decline such systems as too ill-conditioned.
_ROUND_OFF_SOURCE = 1e-6


class NoiseRoot(NamedTuple):
    """A root L (..., n, n) with L L' = Q, and whether Q is well away from singular."""

    L: Tensor
    regular: bool


def _root(covariance: Tensor) -> NoiseRoot:
    covariance = covariance.detach()
    root, failed = torch.linalg.cholesky_ex(covariance)
    regular = all_true(failed == 0) and all_true(diagonal(root) ** 2 > _REGULAR_SHARE * diagonal(covariance))
    return NoiseRoot(factor(covariance), regular)


class NoiseRoots:
    """The roots of one system's P0 and Q. Each is computed when it is first asked for, and passes no gradients."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._roots: dict[str, NoiseRoot] = {}
        self._constant_basis: Tensor | None = None

    def at(self, k: int) -> NoiseRoot:
        """Return the root of Q_k, or of P0 at step 0."""
        name = "Q" if k else "P0"
        if name not in self._roots:
            self._roots[name] = _root(self._space.arrays[name])
        root = self._roots[name]
        if name not in self._space.time_varying:
            return root
        return root._replace(L=root.L.select(int(name in self._space.per_sequence), k))

    def row_basis(self, k: int) -> Tensor | None:
        """Return orthonormal columns (..., n, rank) that span the rows of step k's root, or None if it is regular."""
        root = self.at(k)
        if root.regular:
            return None
        if k == 0 or "Q" in self._space.time_varying:
            return row_basis(root.L, _ROUND_OFF_SOURCE)
        if self._constant_basis is None:
            self._constant_basis = row_basis(root.L, _ROUND_OFF_SOURCE)
        return self._constant_basis
