"""An interior-point method for the dual, for small states.

Newton's method does not mind slow dynamics, on which first-order methods crawl. The barrier -mu log det Delta_k
ties only neighbouring steps, so the Hessian is block tridiagonal and an iteration is linear in the horizon.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.devices import free_bytes
from ..linalg import cholesky, diagonal, eye_like, inverse_root, product, sandwich, symmetric, trace
from .dual import DualProblem, Iterate

_SHRINK = 6.0
_LARGE_BLOCK = 100


def affordable(steps: int, n: int) -> bool:
    """Whether it is the first choice."""
    return n <= 24 and steps * (n * (n + 1) // 2) ** 2 <= 2e7


def bearable(steps: int, n: int, device: torch.device) -> bool:
    """Whether it is worth some minutes, where L-BFGS has failed."""
    block = n * (n + 1) // 2
    return steps * block**3 <= 5e10 and 8 * 8 * steps * block**2 < free_bytes(device)


class _Symmetric:
    """An orthonormal basis of the symmetric matrices."""

    def __init__(self, like: Tensor) -> None:
        self.n = like.shape[-1]
        self.i, self.j = torch.triu_indices(self.n, self.n, device=like.device)
        self.weight = like.new_full(self.i.shape, math.sqrt(2)).masked_fill(self.i == self.j, 1)

    def pack(self, matrix: Tensor) -> Tensor:
        return (matrix[:, self.i, self.j] * self.weight)[..., None]

    def unpack(self, vector: Tensor) -> Tensor:
        matrix = vector.new_zeros(len(vector), self.n, self.n)
        matrix[:, self.i, self.j] = matrix[:, self.j, self.i] = vector[..., 0] / self.weight
        return matrix

    def operator(self, *pairs: tuple[Tensor, Tensor]) -> Tensor:
        """The matrix of E -> sum of (P E S' + S E P') / 2 over the pairs (P, S), for each step."""
        size = len(self.i)
        left = [P for P, _ in pairs] + [S for _, S in pairs]
        right = [S for _, S in pairs] + [P for P, _ in pairs]
        rows = torch.stack(left, -1)[:, self.i]  # (steps, size, n, terms)
        columns = torch.stack(right, -2)[:, self.j]  # (steps, size, terms, n)
        result = rows.new_empty(len(rows), size, size)
        at_once = max(1, 2**18 // size**2)
        for part, some_rows, some_columns in zip(*(t.split(at_once) for t in (result, rows, columns)), strict=True):
            images = some_rows @ some_columns
            part.copy_((images + images.mT).flatten(2)[..., self.i * self.n + self.j])
        return result.mul_(self.weight[:, None] * self.weight / 4)


def _solve_tridiagonal(D: Tensor, U: Tensor, b: Tensor) -> Tensor:
    """Solve U_(k-1)' x_(k-1) + D_k x_k + U_k x_(k+1) = b_k, with a zero last U, by cyclic reduction."""
    count, size = D.shape[:2]
    if size >= _LARGE_BLOCK:
        return _solve_in_order(D, U, b)
    if count == 1:
        return torch.cholesky_solve(b, torch.linalg.cholesky_ex(D).L)
    if count % 2:
        D = torch.cat([D, eye_like(D)[None]])
        U = torch.cat([U, 0 * U[:1]])
        b = torch.cat([b, 0 * b[:1]])
    root = torch.linalg.cholesky_ex(D[1::2]).L
    ties = torch.linalg.solve_triangular(root, torch.cat([U[::2].mT, U[1::2], b[1::2]], 2), upper=False)
    back, ahead, right = ties.split([size, size, 1], 2)
    even_D = D[::2] - back.mT @ back
    even_b = b[::2] - back.mT @ right
    even_D[1:] -= (ahead.mT @ ahead)[:-1]
    even_b[1:] -= (ahead.mT @ right)[:-1]
    even = _solve_tridiagonal(even_D, -back.mT @ ahead, even_b)
    odd = torch.linalg.solve_triangular(root.mT, right - back @ even - ahead @ even.roll(-1, 0), upper=True)
    return torch.stack([even, odd], 1).flatten(0, 1)[:count]


def _solve_in_order(D: Tensor, U: Tensor, b: Tensor) -> Tensor:
    """The same by block Cholesky, which for large blocks is a third of the work. D and U are used up."""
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


class _Point(NamedTuple):
    Lambda: Tensor
    g: float  # infinite outside the feasible set
    volume: float  # log det Delta
    V: Tensor
    Lambda_root: Tensor
    Delta_root: Tensor

    def barrier(self, mu: float) -> float:
        return self.g - mu * self.volume


def newton(problem: DualProblem) -> Iterator[Iterate]:
    """Iterates along the central path, until round-off stops progress."""
    A = problem.A
    Z = problem.Z
    I = eye_like(A)
    ahead = A.roll(-1, 0)  # A_0 = 0 ends the chain
    M = I - A @ A.mT
    basis = _Symmetric(A)
    barriers = A.shape[0] * A.shape[1]

    def at(Lambda: Tensor) -> _Point:
        Delta = Lambda - sandwich(ahead.mT, Lambda.roll(-1, 0))
        Lambda_root, singular = torch.linalg.cholesky_ex(Lambda)
        Delta_root, outside = torch.linalg.cholesky_ex(Delta)
        if singular.any() or outside.any():
            return _Point(Lambda, math.inf, 0, Z, Lambda_root, Delta_root)
        V = torch.cholesky_solve(Z, Lambda_root)
        g = float(trace(Delta).sum() + (V * Z).sum())
        return _Point(Lambda, g, 2 * float(diagonal(Delta_root).log().sum()), V, Lambda_root, Delta_root)

    point = at(symmetric(problem.accumulate(I.repeat(len(A), 1, 1))))
    mu = point.g / barriers
    while True:
        yield Iterate(point.g, point.V, mu * barriers)
        inverse = torch.cholesky_inverse(point.Delta_root)
        carried = sandwich(A, inverse.roll(1, 0))
        tie = inverse @ ahead.mT
        Y = point.V @ point.V.mT
        gradient = basis.pack(M - Y - mu * (inverse - carried))
        curvature = torch.cholesky_inverse(point.Lambda_root), 2 * Y
        D = basis.operator(curvature, (inverse, mu * inverse), (carried, mu * carried))
        diagonal(D).mul_(1 + 1e-14)
        direction = -_solve_tridiagonal(D, basis.operator((tie, -mu * tie)), gradient)
        decrement = -float((direction * gradient).sum())
        if not decrement >= 0 or mu * barriers < 1e-13 * point.g:
            return
        change = basis.unpack(direction)
        for halvings in range(40):
            trial = at(point.Lambda + 0.5**halvings * change)
            if trial.barrier(mu) <= point.barrier(mu) - 0.1 * 0.5**halvings * decrement + 1e-14 * point.g:
                break
        else:
            return
        point = trial
        if halvings == 0 and decrement < 0.05 * mu * barriers:
            mu /= _SHRINK
