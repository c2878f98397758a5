"""An interior-point method for the dual, for small states.

Newton's method does not mind slow dynamics, on which first-order methods crawl. The barrier -mu log det Delta_k
ties only neighbouring steps, so the Hessian is block tridiagonal and an iteration is linear in the horizon.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...linalg import diagonal, eye_like, sandwich, symmetric, trace
from .dual import DualProblem, Iterate

_SHRINK = 6.0


def affordable(steps: int, n: int) -> bool:
    return n <= 24 and steps * (n * (n + 1) // 2) ** 2 <= 2e7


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

    def operator(self, P: Tensor, S: Tensor) -> Tensor:
        """The matrix of E -> (P E S' + S E P') / 2."""
        i, j = self.i, self.j

        def entries(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
            return matrix.flatten(1).gather(1, (rows[:, None] * self.n + columns).view(1, -1).expand(len(P), -1))

        def product(P: Tensor, S: Tensor) -> Tensor:
            return (entries(P, i, i) * entries(S, j, j)).addcmul_(entries(P, i, j), entries(S, j, i))

        total = product(P, P) if P is S else product(P, S).add_(product(S, P)).div_(2)
        return total.view(-1, len(i), len(i)).mul_(self.weight[:, None] * self.weight / 2)


def _solve_tridiagonal(D: Tensor, U: Tensor, b: Tensor) -> Tensor:
    """Solve U_(k-1)' x_(k-1) + D_k x_k + U_k x_(k+1) = b_k, with a zero last U, by cyclic reduction."""
    count, size = D.shape[:2]
    if count == 1:
        return torch.cholesky_solve(b, torch.linalg.cholesky_ex(D).L)
    if count % 2:
        D, U, b = torch.cat([D, eye_like(D)[None]]), torch.cat([U, 0 * U[:1]]), torch.cat([b, 0 * b[:1]])
    root = torch.linalg.cholesky_ex(D[1::2]).L
    ties = torch.linalg.solve_triangular(root, torch.cat([U[::2].mT, U[1::2], b[1::2]], 2), upper=False)
    back, ahead, right = ties.split([size, size, 1], 2)
    even_D, even_b = D[::2] - back.mT @ back, b[::2] - back.mT @ right
    even_D[1:] -= (ahead.mT @ ahead)[:-1]
    even_b[1:] -= (ahead.mT @ right)[:-1]
    even = _solve_tridiagonal(even_D, -back.mT @ ahead, even_b)
    odd = torch.linalg.solve_triangular(root.mT, right - back @ even - ahead @ even.roll(-1, 0), upper=True)
    return torch.stack([even, odd], 1).flatten(0, 1)[:count]


def newton(problem: DualProblem) -> Iterator[Iterate]:
    """Iterates along the central path, until round-off stops progress."""
    A, Z, I = problem.A, problem.Z, eye_like(problem.A)
    ahead, basis, M = A.roll(-1, 0), _Symmetric(A), I - A @ A.mT  # A_0 = 0 ends the chain
    barriers = A.shape[0] * A.shape[1]

    def evaluate(Lambda: Tensor) -> tuple[float, float, Tensor, Tensor, Tensor]:
        """g (infinite outside the feasible set), log det Delta, V, and the roots of Lambda and Delta."""
        Delta = Lambda - sandwich(ahead.mT, Lambda.roll(-1, 0))
        (root, bad), (slack, outside) = torch.linalg.cholesky_ex(Lambda), torch.linalg.cholesky_ex(Delta)
        if bad.any() or outside.any():
            return math.inf, 0, Z, root, slack
        V = torch.cholesky_solve(Z, root)
        return (float(trace(Delta).sum() + (V * Z).sum()), 2 * float(diagonal(slack).log().sum()), V, root, slack)

    Lambda = symmetric(problem.accumulate(I.repeat(len(A), 1, 1)))
    g, volume, V, root, slack = evaluate(Lambda)
    mu = g / barriers
    while True:
        yield Iterate(g, V, mu * barriers)
        inverse, Y = torch.cholesky_inverse(slack), V @ V.mT
        carried = sandwich(A, inverse.roll(1, 0))
        gradient = basis.pack(M - Y - mu * (inverse - carried))
        D = 2 * basis.operator(torch.cholesky_inverse(root), Y)
        D += mu * (basis.operator(inverse, inverse) + basis.operator(carried, carried))
        diagonal(D).mul_(1 + 1e-14)
        tie = inverse @ ahead.mT
        direction = -_solve_tridiagonal(D, -mu * basis.operator(tie, tie), gradient)
        decrement, change = -float((direction * gradient).sum()), basis.unpack(direction)
        if not decrement >= 0 or mu * barriers < 1e-13 * g:
            return
        for halvings in range(40):
            trial = evaluate(moved := Lambda + 0.5**halvings * change)
            if trial[0] - mu * trial[1] <= g - mu * volume - 0.1 * 0.5**halvings * decrement + 1e-14 * g:
                break
        else:
            return
        Lambda, (g, volume, V, root, slack) = moved, trial
        if halvings == 0 and decrement < 0.05 * mu * barriers:
            mu /= _SHRINK
