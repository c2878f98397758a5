"""Square roots of the covariance Q_k of the noise that moves the state. At step 0, that covariance is P0.

`space` is the checked system, with n states and m observed values. A deviation is a standard deviation, and a regular
matrix has full rank.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import all_true
from ..linalg import diagonal, factor, row_scales
from ..system.state_space import StateSpace

# Q counts as regular if each state keeps this share of its variance, given the states before it. The flag only chooses
# between ways of computing the same result, so a wrong value costs time and no accuracy.
_REGULAR_SHARE = 1e-9
# A source of noise is taken for the round-off of a singular Q if it is under the first share of the deviation of each
# state, and under the second share of the largest source, which is 1e-13 in variance. With smaller shares, a GPU would
# decline such systems as ill-conditioned. With larger ones, its output would differ visibly from a CPU's.
_ROUND_OFF_SHARE_OF_STATE = 1e-5
_ROUND_OFF_SHARE_OF_LARGEST = 3e-7


class NoiseRoot(NamedTuple):
    """A root L (..., n, n) with L L' = Q, and whether Q is well away from singular."""

    L: Tensor
    regular: bool


def _root(covariance: Tensor) -> NoiseRoot:
    covariance = covariance.detach()
    root, failed = torch.linalg.cholesky_ex(covariance)
    regular = all_true(failed == 0) and all_true(diagonal(root) ** 2 > _REGULAR_SHARE * diagonal(covariance))
    return NoiseRoot(factor(covariance), regular)


def _row_basis(L: Tensor) -> Tensor:
    """Return orthonormal columns that span the rows of L, as many as the largest rank in the batch and at least one.

    They come from the SVD of L, unless the SVD with each state in its own unit finds more sources.
    """
    _, sizes, Vh = torch.linalg.svd(L)
    _, shares, scaled_Vh = torch.linalg.svd(L * row_scales(L))
    rank = max(1, int((sizes > _ROUND_OFF_SHARE_OF_LARGEST * sizes[..., :1]).sum(-1).max()))
    scaled_rank = int((shares > _ROUND_OFF_SHARE_OF_STATE).sum(-1).max())
    return (scaled_Vh[..., :scaled_rank, :] if scaled_rank > rank else Vh[..., :rank, :]).mT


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
            return _row_basis(root.L)
        if self._constant_basis is None:
            self._constant_basis = _row_basis(root.L)
        return self._constant_basis
