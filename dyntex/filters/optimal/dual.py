"""The dual of the optimal filter's convex program.

A causal filter with perfect perception costs c - 2 sum_k tr(B_k Psi_k). For any positive definite Lambda_k with
Delta_k = Lambda_k - A' Lambda_(k+1) A >= 0, what it saves on c is at most

    g = sum_k tr(Delta_k X_k) + tr(Z_k' Lambda_k^-1 Z_k),      Z_k = B_k L_k,

where X_k is the covariance of the Kalman state. At the least g, Psi_k = Lambda_k^-1 Z_k L_k'. The problem is
stored in coordinates where each X_k is I.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import eye_like
from ..perceptual.gains import StepSummary

_FLOOR = 2e-15  # added to X_k, relative to each state's variance. A larger X only loosens the bound, so it stays proven.


class Iterate(NamedTuple):
    """A solver's present point. Its tensors hold only until the next one."""

    g: float
    V: Tensor  # Lambda^-1 Z
    excess: float  # a guess at how far g is above its least value
    G: Tensor | None = None  # factors of Delta, from a solver whose V may ask for more than is known


def _typical_variances(steps: Sequence[StepSummary]) -> Tensor:
    """Return a positive variance for each state, in that state's own unit, shape (n,).

    It is the mean variance of the state's Kalman updates. A state that is never updated takes the least variance of its
    error instead, and a state that is not random at all takes the least value of the other states.
    """
    updates = torch.stack([step.F.square().sum(1) for step in steps if step.F is not None]).mean(0)
    errors = torch.stack([step.variances for step in steps]).amin(0)
    typical = torch.where(updates > 0, updates, errors)
    return torch.where(typical > 0, typical, typical[typical > 0].min())


class DualProblem:
    def __init__(self, steps: Sequence[StepSummary], B: Sequence[Tensor], L: Sequence[Tensor]) -> None:
        I = eye_like(steps[0].A)
        self._B = B
        self.A, self.Z, self._roots = (I.new_zeros(len(steps), *I.shape) for _ in range(3))
        typical = _typical_variances(steps)
        root = torch.zeros_like(I)
        for k, step in enumerate(steps):
            # X_k is kept as a root: added to X_k itself, the floor would be mostly round-off.
            known = step.A @ root if step.F is None else torch.cat([step.A @ root, step.F], 1)
            floor = (_FLOOR * (known.square().sum(1) + typical)).sqrt().diag()
            root = self._roots[k] = torch.linalg.qr(torch.cat([known, floor], 1).mT, mode="r").R.mT
            self.Z[k] = root.mT @ B[k] @ L[k]
            if k:
                self.A[k] = torch.linalg.solve_triangular(root, step.A @ self._roots[k - 1], upper=False)
        self.scale = float(torch.linalg.vector_norm(self.Z, dim=(1, 2)).mean()) / len(I) ** 0.5
        self.Z /= self.scale or 1

    def kalman_start(self) -> Tensor:
        """The Delta for which Lambda = B. Its bound is the Kalman filter's cost."""
        B = self._roots.mT @ torch.stack(list(self._B)) @ self._roots / self.scale
        B[:-1] -= self.A[1:].mT @ B[1:] @ self.A[1:]
        return B

    def accumulate(self, Delta: Tensor) -> Tensor:
        """Turn Delta into Lambda, in place."""
        for k in reversed(range(len(Delta) - 1)):
            Delta[k].addmm_(self.A[k + 1].mT, Delta[k + 1] @ self.A[k + 1])
        return Delta

    def targets(self, V: Tensor) -> Tensor:
        """From V_k = Lambda_k^-1 Z_k in stored coordinates, the wanted E[z_k e_k'] in the system's."""
        return self._roots @ V

    def prices(self, G: Tensor) -> Tensor:
        """A' Lambda_(k+1) A in the system's coordinates: what knowledge kept at step k is worth later."""
        prices = self.accumulate(G @ G.mT)
        for k, root in enumerate(self._roots):
            half = torch.linalg.solve_triangular(root.mT, prices[k] - G[k] @ G[k].mT, upper=True)
            prices[k] = self.scale * torch.linalg.solve_triangular(root.mT, half.mT, upper=True)
        return prices
