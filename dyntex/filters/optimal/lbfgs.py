"""A first-order method for the dual, for large states: L-BFGS on a factor G_k of each Delta_k."""

import math
from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from ..linalg import diagonal
from .dual import DualProblem, Iterate

_FLOOR = 1e-8  # keeps Lambda invertible
_WARM_UP = 3
_HISTORY = 6
BYTES_PER_ENTRY = 8 * (_HISTORY + 20)  # for each of steps x n x n numbers, the filter itself included


class _Objective:
    """g and its gradient I - Y_k in Delta_k, where Y_k = A Y_(k-1) A' + V_k V_k'. Buffers are reused."""

    def __init__(self, problem: DualProblem) -> None:
        self.problem = problem
        self.V = torch.empty_like(problem.Z)
        self.Y = torch.empty_like(problem.Z)

    def __call__(self, G: Tensor) -> float:
        A = self.problem.A
        Z = self.problem.Z
        V = self.V
        Y = self.Y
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


class _Preconditioner:
    """Evens out the curvature between Lambda's large and small directions, which otherwise stalls L-BFGS.

    In the eigenvectors of Lambda_k, with G_k made symmetric, the curvature of entry (i, j) is about
    1 + lambda_j / lambda_i.
    """

    def __init__(self, problem: DualProblem, G: Tensor) -> None:
        self._left, self._right = (torch.empty_like(G, dtype=torch.float32) for _ in range(2))
        self._values = torch.empty_like(self._left[:, 0])
        for k, Lambda in enumerate(problem.accumulate(G @ G.mT)):
            values, vectors = torch.linalg.eigh(Lambda)
            U, _, Vh = torch.linalg.svd(G[k])
            self._values[k] = values + _FLOOR
            self._left[k] = vectors
            self._right[k] = Vh.mT @ U.mT @ vectors

    def apply_(self, vector: Tensor) -> Tensor:
        for part, left, right, values in zip(
            *(tensor.split(16) for tensor in (vector, self._left, self._right, self._values.abs())), strict=True
        ):
            share = values[:, :, None] / (values[:, :, None] + values[:, None, :])
            part.copy_(left @ (left.mT @ part @ right * share) @ right.mT)
        return vector


def _direction(gradient: Tensor, history: deque[tuple[Tensor, Tensor, float]], metric: _Preconditioner) -> Tensor:
    """The two-loop recursion. torch's optimiser takes no preconditioner and keeps no float32 history."""
    direction = -gradient
    shares = []
    length = 0.2
    for s, y, curvature in reversed(history):
        shares.append(_dot(s, direction) / curvature)
        direction.sub_(y, alpha=shares[-1])
    if history:
        _, y, curvature = history[-1]
        length = curvature / max(_dot(y, metric.apply_(y.clone())), 1e-30)
    metric.apply_(direction).mul_(length)
    for s, y, curvature in history:
        direction.add_(s, alpha=shares.pop() - _dot(y, direction) / curvature)
    return direction


def lbfgs(problem: DualProblem) -> Iterator[Iterate]:
    """Iterates until no step lowers g."""
    objective = _Objective(problem)
    G = torch.empty_like(problem.Z)
    for k, Z in enumerate(problem.Z):
        G[k] = _fourth_root(Z @ Z.mT)
    g = objective(G)
    for _ in range(_WARM_UP):  # Delta <- (Delta Y Delta)^(1/2) finds each direction's order of magnitude
        yield Iterate(g, objective.V, g, G)
        for k in range(len(G)):
            Delta = G[k] @ G[k].mT
            G[k] = _fourth_root(Delta @ objective.Y[k] @ Delta)
        g = objective(G)
    # Where nearly all is observed, the optimum lies close to the Kalman filter's point, and far from that one.
    other = problem.kalman_start()
    for k, Delta in enumerate(other):
        other[k] = _fourth_root(Delta @ Delta)
    G = other if objective(other) < g else G
    del other
    g = objective(G)
    history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=_HISTORY)
    gradient = objective.gradient(G)
    values: list[float] = []
    while math.isfinite(g):
        yield Iterate(g, objective.V, 2 * (values[-5] - g) if len(values) >= 5 else g, G)
        if len(values) in (0, 8) or len(values) % 25 == 0:
            metric = _Preconditioner(problem, G)
        values.append(g)
        step = _direction(gradient, history, metric)
        G += step
        for _ in range(25):
            if (lower := objective(G)) < g + 1e-4 * _dot(step, gradient):
                break
            G -= step.mul_(0.5)
        else:
            return
        g = lower
        before = gradient
        gradient = objective.gradient(G)
        change = torch.sub(gradient, before, out=before)
        if (curvature := _dot(step, change)) > 0:
            history.append((step, change, curvature))


def _fourth_root(matrix: Tensor) -> Tensor:
    """A root that keeps every direction alive: a factor cannot grow from exactly zero."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(1e-14 * values[-1] + _FLOOR**2) ** 0.25) @ vectors.mT
