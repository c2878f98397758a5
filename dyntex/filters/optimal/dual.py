"""States the Lagrange dual of the convex program whose solution is the optimal perceptual filter.

The state follows x_k = A x_(k-1) + N(0, Q_k), and x*_k is its Kalman estimate. A filter has perfect perception if its
whole output sequence has the distribution of the true states. So it outputs out_k = A out_(k-1) + L_k e_k, where
L_k L_k' = Q_k and e_k is white. It can choose only V_k = E[x*_k e_k'], the correlation of e_k with the Kalman estimate.
Its cost, the sum of each step's MSE times a weight w_k, is

    c - 2 sum_k tr(Z_k' V_k),      Z_k = B_k L_k,      B_k = w_k I + A' B_(k+1) A.

Here c is the baseline cost of an output that ignores the data, and the cost matrix B_k is the weight that an error at
step k carries over all later steps. Let X_k be the covariance of x*_k, and Y_k the part of it that the outputs so far
explain. They cannot explain more than there is, so

    Y_k = A Y_(k-1) A' + V_k V_k'  <=  X_k.

Give each of these constraints a multiplier Delta_k >= 0, and let Lambda_k = Delta_k + A' Lambda_(k+1) A. The dual
objective is

    g = sum_k tr(Delta_k X_k) + tr(Z_k' Lambda_k^-1 Z_k).

For any Delta, no causal filter with perfect perception costs less than c - g. At the least g this bound is met, by
V_k = Lambda_k^-1 Z_k. All matrices are (n, n) for n states, and are stacked as (steps, n, n).
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import eye_like
from ..perceptual.gains import StepSummary

# This share of each state's variance is added to X_k, so that a singular X_k can be whitened. The bound stays valid,
# since a larger X only relaxes the constraints. A larger share loosens it, and a smaller one drowns in round-off.
_VARIANCE_FLOOR = 2e-15


class DualIterate(NamedTuple):
    """A solver yields one of these after each iteration. It may overwrite the tensors in the next.

    Attributes:
        g: The dual objective, in the problem's scale.
        V: The correlations Lambda_k^-1 Z_k, in whitened coordinates.
        excess: An estimate of how far g is above its minimum.
        G: The factors G_k G_k' = Delta_k. Only a solver whose V may break the constraints gives them.
    """

    g: float
    V: Tensor
    excess: float
    G: Tensor | None = None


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
    """This holds the dual in whitened coordinates, in which each X_k is I and the states' units have dropped out.

    With X_k = S_k S_k', it stores A[k] = S_k^-1 A S_(k-1), which is zero for k = 0, and Z[k] = S_k' B_k L_k / scale.
    `scale` gives Z singular values of about 1, and turns g back into units of the cost. If it is 0, no filter
    can gain anything from the data, and the problem must not be solved.

    Args:
        steps: The Kalman filter's steps, x*_k = A x*_(k-1) + F xi_k for a white xi. They start at its first update.
        B: The cost matrices of those steps.
        L: The roots of their process noise.
    """

    def __init__(self, steps: Sequence[StepSummary], B: Sequence[Tensor], L: Sequence[Tensor]) -> None:
        I = eye_like(steps[0].A)
        self._B = B
        self.A, self.Z, self._roots = (I.new_zeros(len(steps), *I.shape) for _ in range(3))
        typical = _typical_variances(steps)
        root = torch.zeros_like(I)
        for k, step in enumerate(steps):
            # X_k = A X_(k-1) A' + F F' + floor is computed on roots, since in X_k the floor would be rounded away.
            wide_root = step.A @ root if step.F is None else torch.cat([step.A @ root, step.F], 1)
            floor = (_VARIANCE_FLOOR * (wide_root.square().sum(1) + typical)).sqrt().diag()
            root = self._roots[k] = torch.linalg.qr(torch.cat([wide_root, floor], 1).mT, mode="r").R.mT
            self.Z[k] = root.mT @ B[k] @ L[k]
            if k:
                self.A[k] = torch.linalg.solve_triangular(root, step.A @ self._roots[k - 1], upper=False)
        self.scale = float(torch.linalg.vector_norm(self.Z, dim=(1, 2)).mean()) / len(I) ** 0.5
        self.Z /= self.scale or 1

    def kalman_start(self) -> Tensor:
        """Return the Delta for which Lambda = B, as a starting point. Its bound is the Kalman filter's cost."""
        B = self._roots.mT @ torch.stack(list(self._B)) @ self._roots / self.scale
        B[:-1] -= self.A[1:].mT @ B[1:] @ self.A[1:]
        return B

    def accumulate(self, Delta: Tensor) -> Tensor:
        """Turn Delta into Lambda in place, by the backward recursion Lambda_k = Delta_k + A' Lambda_(k+1) A."""
        for k in reversed(range(len(Delta) - 1)):
            Delta[k].addmm_(self.A[k + 1].mT, Delta[k + 1] @ self.A[k + 1])
        return Delta

    def correlations(self, V: Tensor) -> Tensor:
        """Return the correlations V in the system's coordinates, S_k V_k, from the whitened ones."""
        return self._roots @ V

    def prices(self, G: Tensor) -> Tensor:
        """Return A' Lambda_(k+1) A in the system's coordinates and the cost's units, for Delta = G G'.

        This is the shadow price of information: a correlation V_k at step k costs later steps tr(V_k' price_k V_k). The
        solver weighs it against this step's saving when an iterate's V breaks the constraints and must be cut back.
        """
        prices = self.accumulate(G @ G.mT)
        for k, root in enumerate(self._roots):
            half = torch.linalg.solve_triangular(root.mT, prices[k] - G[k] @ G[k].mT, upper=True)
            prices[k] = self.scale * torch.linalg.solve_triangular(root.mT, half.mT, upper=True)
        return prices
