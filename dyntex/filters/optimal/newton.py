"""Minimises the optimal filter's dual objective by an interior-point method, which suits systems with few states.

The objective, from `dual.py` and in its whitened coordinates, is

    g = sum_k tr(Delta_k) + tr(Z_k' Lambda_k^-1 Z_k),      Delta_k = Lambda_k - A_(k+1)' Lambda_(k+1) A_(k+1) >= 0.

Newton's method minimises g - mu sum_k log det Delta_k over the Lambda_k, while the barrier's weight mu falls towards
zero. Unlike first-order methods, it is not slowed by slow dynamics. Each term ties only neighbouring steps, so the
Hessian is block tridiagonal, with blocks of n (n + 1) / 2 rows. An iteration costs O(steps n^6).

The filter is the one of least weighted MSE whose output sequence has the distribution of the n true states. Its Kalman
estimate has the covariance S_k S_k' at time step k, and the whitened coordinates are those in which that is I. So
A_k = S_k^-1 A S_(k-1). Up to a common scale, Z_k = S_k' B_k L_k, where L_k L_k' = Q_k, and an error e at step k costs
e' B_k e from then on. Delta_k is the Lagrange multiplier of the constraint that the outputs up to step k explain no
more than the estimate's covariance. V_k = Lambda_k^-1 Z_k is the correlation of the estimate with the white noise that
drives the output, and the filter's gains follow from it. A lower g proves a higher lower bound on the filter's cost.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.devices import free_bytes
from ..linalg import cholesky, diagonal, eye_like, inverse_root, product, sandwich, symmetric, trace
from .dual import DualIterate, DualProblem

# Newton's method is chosen up to this many states and entries of the Hessian's diagonal blocks. With higher limits
# it would be slower than L-BFGS, and with lower ones small systems would lose its accuracy.
_MOST_STATES = 24
_MOST_HESSIAN_ENTRIES = 2e7
# Where L-BFGS has failed, Newton's method may take about this many multiplications in each iteration. More take too
# long, and fewer leave more systems unsolved.
_MOST_FALLBACK_WORK = 5e10
_BYTES_PER_HESSIAN_ENTRY = 8 * 8  # About eight float64 arrays of the Hessian's size exist at once.
_ENTRIES_IN_CACHE = 2**18  # The Hessian is built in parts of this size. Larger ones leave the CPU's cache.
# For blocks with this many rows or more, cyclic reduction's extra arithmetic costs more than a loop over the steps.
_LARGE_BLOCK = 100

# The central path is the minimiser of the barrier objective as a function of mu, and a point near it is centred. Once a
# point is centred, mu is divided by this. More needs many steps to centre again, and less needs many divisions.
_MU_DIVISOR = 6.0
# A point is centred once its Newton decrement, here gradient' Hessian^-1 gradient, is under this share of
# mu * steps * n. More strays from the central path, and less spends steps on a point that is about to be left.
_CENTRED_DECREMENT = 0.05
# A step must gain this share of the decrement (Armijo's rule). More refuses good steps, and less accepts poor ones.
_SUFFICIENT_DECREASE = 0.1
_MOST_HALVINGS = 40  # After more, a step is lost in round-off. With fewer, the search gives up near the boundary.
# g and the Hessian are trusted to this relative precision. With less, round-off stops the search early. With more, the
# last digits of the bound are lost.
_ROUND_OFF = 1e-14
_LEAST_EXCESS = 10 * _ROUND_OFF  # The search ends once g is within this share of its minimum.


def is_first_choice(steps: int, n: int) -> bool:
    """Return whether the problem is small enough for Newton's method to be quicker than L-BFGS."""
    return n <= _MOST_STATES and steps * (n * (n + 1) // 2) ** 2 <= _MOST_HESSIAN_ENTRIES


def is_feasible_fallback(steps: int, n: int, device: torch.device) -> bool:
    """Return whether the problem fits in memory and takes minutes at most, for use where L-BFGS has failed."""
    block = n * (n + 1) // 2
    return steps * block**3 <= _MOST_FALLBACK_WORK and _BYTES_PER_HESSIAN_ENTRY * steps * block**2 < free_bytes(device)


class _SymmetricBasis:
    """This is an orthonormal basis of the symmetric (n, n) matrices, in which the Newton system is written.

    A matrix's coordinates are its upper triangle, with the entries off the diagonal multiplied by sqrt(2).
    """

    def __init__(self, like: Tensor) -> None:
        self.n = like.shape[-1]
        self.i, self.j = torch.triu_indices(self.n, self.n, device=like.device)
        self.weight = like.new_full(self.i.shape, math.sqrt(2)).masked_fill(self.i == self.j, 1)

    def pack(self, matrix: Tensor) -> Tensor:
        """Return symmetric matrices (steps, n, n) as column vectors (steps, size, 1), with size = n (n + 1) / 2."""
        return (matrix[:, self.i, self.j] * self.weight)[..., None]

    def unpack(self, vector: Tensor) -> Tensor:
        """Return column vectors (steps, size, 1) as symmetric matrices (steps, n, n)."""
        matrix = vector.new_zeros(len(vector), self.n, self.n)
        matrix[:, self.i, self.j] = matrix[:, self.j, self.i] = vector[..., 0] / self.weight
        return matrix

    def operator(self, *pairs: tuple[Tensor, Tensor]) -> Tensor:
        """Return the matrices (steps, size, size) of the map E -> sum of (P E S' + S E P') / 2 over the pairs (P, S).

        This is a sum of symmetric Kronecker products. Each P and S is (steps, n, n).
        """
        size = len(self.i)
        left = [P for P, _ in pairs] + [S for _, S in pairs]
        right = [S for _, S in pairs] + [P for P, _ in pairs]
        rows = torch.stack(left, -1)[:, self.i]  # The shape is (steps, size, n, terms).
        columns = torch.stack(right, -2)[:, self.j]  # The shape is (steps, size, terms, n).
        result = rows.new_empty(len(rows), size, size)
        at_once = max(1, _ENTRIES_IN_CACHE // size**2)
        for part, some_rows, some_columns in zip(*(t.split(at_once) for t in (result, rows, columns)), strict=True):
            images = some_rows @ some_columns
            part.copy_((images + images.mT).flatten(2)[..., self.i * self.n + self.j])
        return result.mul_(self.weight[:, None] * self.weight / 4)


def _solve_tridiagonal(D: Tensor, U: Tensor, b: Tensor) -> Tensor:
    """Solve the block tridiagonal system U_(k-1)' x_(k-1) + D_k x_k + U_k x_(k+1) = b_k, by cyclic reduction.

    D and U are (steps, size, size), with a zero last U, and b is (steps, size, 1). Eliminating all odd steps at once
    leaves a system of the same form in the even steps, so there are only log2(steps) batched stages.
    """
    count, size = D.shape[:2]
    if size >= _LARGE_BLOCK:
        return _solve_in_order(D, U, b)
    if count == 1:
        return torch.cholesky_solve(b, torch.linalg.cholesky_ex(D).L)
    if count % 2:  # An extra step that is tied to nothing makes the count even.
        D = torch.cat([D, eye_like(D)[None]])
        U = torch.cat([U, 0 * U[:1]])
        b = torch.cat([b, 0 * b[:1]])
    root = torch.linalg.cholesky_ex(D[1::2]).L
    ties = torch.linalg.solve_triangular(root, torch.cat([U[::2].mT, U[1::2], b[1::2]], 2), upper=False)
    to_previous, to_next, right = ties.split([size, size, 1], 2)
    # The even steps' system is the Schur complement of the odd steps.
    even_D = D[::2] - to_previous.mT @ to_previous
    even_b = b[::2] - to_previous.mT @ right
    even_D[1:] -= (to_next.mT @ to_next)[:-1]
    even_b[1:] -= (to_next.mT @ right)[:-1]
    even = _solve_tridiagonal(even_D, -to_previous.mT @ to_next, even_b)
    odd = torch.linalg.solve_triangular(root.mT, right - to_previous @ even - to_next @ even.roll(-1, 0), upper=True)
    return torch.stack([even, odd], 1).flatten(0, 1)[:count]


def _solve_in_order(D: Tensor, U: Tensor, b: Tensor) -> Tensor:
    """Solve the same system by block Cholesky, which for large blocks is a third of the work.

    D and U are overwritten. The result is NaN if round-off has made the system indefinite.
    """
    x = b.clone()
    for k in range(len(D)):
        if k:
            D[k] -= product(U[k - 1].T, U[k - 1])
            x[k] -= U[k - 1].T @ x[k - 1]
        root, failed = cholesky(D[k])
        if failed:
            return x * math.nan
        D[k] = inverse_root(root)
        U[k] = product(D[k], U[k])
        x[k] = D[k] @ x[k]
    for k in reversed(range(len(D))):
        x[k] = D[k].T @ (x[k] - U[k] @ x[(k + 1) % len(D)])
    return x


class _InteriorPoint(NamedTuple):
    """This holds a value of Lambda, and what the method has computed there. All tensors are (steps, n, n)."""

    Lambda: Tensor
    g: float
    log_det: float  # This is sum_k log det Delta_k.
    V: Tensor
    Lambda_root: Tensor  # This and the next are Cholesky factors.
    Delta_root: Tensor

    def barrier(self, mu: float) -> float:
        """Return the barrier objective, g - mu sum_k log det Delta_k."""
        return self.g - mu * self.log_det


def newton(problem: DualProblem) -> Iterator[DualIterate]:
    """Yield an iterate after each damped Newton step along the central path, until round-off stops progress.

    With V_k = Lambda_k^-1 Z_k, the barrier objective's gradient in Lambda_k is

        I - A_k A_k' - V_k V_k' - mu (Delta_k^-1 - A_k Delta_(k-1)^-1 A_k').

    On the central path, g is above its minimum by at most mu * steps * n.
    """
    A = problem.A
    Z = problem.Z
    I = eye_like(A)
    A_next = A.roll(-1, 0)  # A_0 is zero, so the last step has no successor.
    M = I - A @ A.mT  # This is the gradient of sum_k tr(Delta_k).
    basis = _SymmetricBasis(A)
    barrier_degree = A.shape[0] * A.shape[1]

    def at(Lambda: Tensor) -> _InteriorPoint:
        """Evaluate a point. Its g is infinite if a Delta is not positive definite."""
        Delta = Lambda - sandwich(A_next.mT, Lambda.roll(-1, 0))
        Lambda_root, singular = torch.linalg.cholesky_ex(Lambda)
        Delta_root, outside = torch.linalg.cholesky_ex(Delta)
        if singular.any() or outside.any():
            return _InteriorPoint(Lambda, math.inf, 0, Z, Lambda_root, Delta_root)
        V = torch.cholesky_solve(Z, Lambda_root)
        g = float(trace(Delta).sum() + (V * Z).sum())
        return _InteriorPoint(Lambda, g, 2 * float(diagonal(Delta_root).log().sum()), V, Lambda_root, Delta_root)

    point = at(symmetric(problem.accumulate(I.repeat(len(A), 1, 1))))
    mu = point.g / barrier_degree
    while True:
        yield DualIterate(point.g, point.V, mu * barrier_degree)
        Delta_inverse = torch.cholesky_inverse(point.Delta_root)
        from_previous = sandwich(A, Delta_inverse.roll(1, 0))
        tie = Delta_inverse @ A_next.mT
        VV = point.V @ point.V.mT
        gradient = basis.pack(M - VV - mu * (Delta_inverse - from_previous))
        # The Hessian's diagonal blocks come from g, Delta_k and Delta_(k-1). Delta_k also ties step k to step k + 1.
        curvature = torch.cholesky_inverse(point.Lambda_root), 2 * VV
        D = basis.operator(curvature, (Delta_inverse, mu * Delta_inverse), (from_previous, mu * from_previous))
        diagonal(D).mul_(1 + _ROUND_OFF)
        direction = -_solve_tridiagonal(D, basis.operator((tie, -mu * tie)), gradient)
        decrement = -float((direction * gradient).sum())
        if not decrement >= 0 or mu * barrier_degree < _LEAST_EXCESS * point.g:
            return
        change = basis.unpack(direction)
        for halvings in range(_MOST_HALVINGS):
            trial = at(point.Lambda + 0.5**halvings * change)
            wanted = _SUFFICIENT_DECREASE * 0.5**halvings * decrement
            if trial.barrier(mu) <= point.barrier(mu) - wanted + _ROUND_OFF * point.g:
                break
        else:
            return
        point = trial
        if halvings == 0 and decrement < _CENTRED_DECREMENT * mu * barrier_degree:
            mu /= _MU_DIVISOR
