"""A first-order method for the dual, for large states: L-BFGS on a factor G_k of each Delta_k."""

import math
from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from .dual import DualProblem
from .linalg import diagonal

_FLOOR = 1e-8  # keeps Lambda invertible
_WARM_UP = 4
_HISTORY = 6
BYTES_PER_ENTRY = 8 * (_HISTORY + 14)  # for each of steps x n x n numbers, the filter itself included


class _Objective:
    """g and its gradient I - Y_k in Delta_k, where Y_k = A Y_(k-1) A' + V_k V_k'. Buffers are reused."""

    def __init__(self, problem: DualProblem) -> None:
        self.problem = problem
        self.V, self.Y = torch.empty_like(problem.Z), torch.empty_like(problem.Z)

    def __call__(self, G: Tensor) -> float:
        A, Z, V, Y = self.problem.A, self.problem.Z, self.V, self.Y
        diagonal(torch.bmm(G, G.mT, out=Y)).add_(_FLOOR)
        spent = float(diagonal(Y).sum())
        self.problem.accumulate(Y)  # Lambda, until Y takes its place step by step
        failed = torch.zeros((), dtype=torch.int32, device=G.device)
        for k in range(len(G)):
            root, info = torch.linalg.cholesky_ex(Y[k])
            failed |= info
            V[k] = torch.cholesky_solve(Z[k], root)
            torch.mm(V[k], V[k].mT, out=Y[k])
            if k:
                Y[k].addmm_(A[k], Y[k - 1] @ A[k].mT)
        return math.inf if failed else spent + _dot(V, Z)

    def gradient(self, G: Tensor) -> Tensor:
        return torch.baddbmm(G, self.Y, G, beta=2, alpha=-2).float()


def _dot(a: Tensor, b: Tensor) -> float:
    return float(a.flatten() @ b.flatten())


def _direction(gradient: Tensor, history: deque[tuple[Tensor, Tensor, float]]) -> Tensor:
    """The two-loop recursion. torch's optimiser cannot keep its history in float32, or show each iterate."""
    direction, shares = -gradient, []
    for s, y, curvature in reversed(history):
        shares.append(_dot(s, direction) / curvature)
        direction.sub_(y, alpha=shares[-1])
    direction *= history[-1][2] / _dot(history[-1][1], history[-1][1]) if history else 0.1
    for s, y, curvature in history:
        direction.add_(s, alpha=shares.pop() - _dot(y, direction) / curvature)
    return direction


def lbfgs(problem: DualProblem) -> Iterator[tuple[float, Tensor, float]]:
    """Yields g, V (valid until the next one) and an estimate of how far g is from its least value."""
    objective, G = _Objective(problem), torch.empty_like(problem.Z)
    for k, Z in enumerate(problem.Z):
        G[k] = _fourth_root(Z @ Z.mT)
    g = objective(G)
    for _ in range(_WARM_UP):  # Delta <- (Delta Y Delta)^(1/2) finds each direction's order of magnitude
        yield g, objective.V, g
        for k in range(len(G)):
            Delta = G[k] @ G[k].mT
            G[k] = _fourth_root(Delta @ objective.Y[k] @ Delta)
        g = objective(G)
    history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=_HISTORY)
    gradient, values = objective.gradient(G), [g]
    while math.isfinite(g):
        yield g, objective.V, values[-6] - g if len(values) > 5 else g
        step = _direction(gradient, history)
        G += step
        for _ in range(25):
            if (lower := objective(G)) <= g + 1e-4 * _dot(step, gradient):
                break
            G -= step.mul_(0.5)
        else:
            return
        g, before, gradient = lower, gradient, objective.gradient(G)
        values.append(g)
        change = torch.sub(gradient, before, out=before)
        if (curvature := _dot(step, change)) > 0:
            history.append((step, change, curvature))


def _fourth_root(matrix: Tensor) -> Tensor:
    """A root that keeps every direction alive: a factor cannot grow from exactly zero."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(1e-14 * values[-1] + _FLOOR**2) ** 0.25) @ vectors.mT
