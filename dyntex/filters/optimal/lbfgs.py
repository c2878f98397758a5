"""Minimises the optimal filter's dual objective by preconditioned L-BFGS, which suits systems with many states.

The objective, from `dual.py` and in its whitened coordinates, is

    g = sum_k tr(Delta_k) + tr(Z_k' Lambda_k^-1 Z_k),      Lambda_k = Delta_k + A_(k+1)' Lambda_(k+1) A_(k+1),

over positive semidefinite Delta_k. Writing Delta_k = G_k G_k' removes that constraint (after Burer and Monteiro, 2003).
All arrays are (steps, n, n), so an iteration costs O(steps n^3). Gradients and the history are in float32, to save
memory.

The filter is the one of least weighted MSE whose output sequence has the distribution of the n true states. Its Kalman
estimate has the covariance S_k S_k' at time step k, and the whitened coordinates are those in which that is I. So
A_k = S_k^-1 A S_(k-1). Up to a common scale, Z_k = S_k' B_k L_k, where L_k L_k' = Q_k, and an error e at step k costs
e' B_k e from then on. Delta_k is the Lagrange multiplier of the constraint that the outputs up to step k explain no
more than the estimate's covariance. V_k = Lambda_k^-1 Z_k is the correlation of the estimate with the white noise that
drives the output, and the filter's gains follow from it. A lower g proves a higher lower bound on the filter's cost.
"""

import math
from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from ..linalg import diagonal
from .dual import DualIterate, DualProblem

# This is added to each Delta's diagonal. More loosens the bound, and less leaves Lambda too near singular to factor.
_DELTA_FLOOR = 1e-8
_WARM_UP_STEPS = 3  # Fewer fixed-point steps leave the scales of Delta wrong, and more gain less than L-BFGS would.
_HISTORY = 6  # L-BFGS remembers this many steps. More take memory, and fewer take more iterations.
_FIRST_STEP_LENGTH = 0.2  # Without a history, a longer step has to be halved, and a shorter one gains little.
# The preconditioner is rebuilt at these iterations, and then at this period. It costs several iterations to build, and
# it slows the search once it is out of date.
_EARLY_REBUILDS = (0, 8)
_REBUILD_PERIOD = 25
# The preconditioner is applied to this many time steps at once. More take memory, and fewer take more calls.
_STEPS_AT_ONCE = 16
# A step must gain this share of what the gradient promises (Armijo's rule). More refuses good steps, and less accepts
# steps that gain nothing.
_SUFFICIENT_DECREASE = 1e-4
_MOST_HALVINGS = 25  # After more, a step is below float32's precision. With fewer, the search gives up too early.
# What g can still fall is estimated as twice its fall over this many iterations. Fewer give a noisy estimate, and more
# notice convergence late.
_PROGRESS_WINDOW = 5
_EIGENVALUE_ROUND_OFF = 1e-14  # An eigenvalue below this share of the largest is round-off in float64.

# The solver needs this much memory for each of the steps x n x n entries: the history's pairs of float32 arrays, and
# about 20 float64 arrays for the problem, the buffers and the filter itself.
BYTES_PER_ENTRY = 8 * (_HISTORY + 20)


class _Objective:
    """This computes g and its gradient, into buffers that each call reuses.

    The gradient in Delta_k is I - Y_k, where V_k = Lambda_k^-1 Z_k and Y_k = A_k Y_(k-1) A_k' + V_k V_k'. Y_k is the
    part of the Kalman estimate's whitened covariance, I, that the outputs up to step k explain.
    """

    def __init__(self, problem: DualProblem) -> None:
        self.problem = problem
        self.V = torch.empty_like(problem.Z)
        self.Y = torch.empty_like(problem.Z)

    def __call__(self, G: Tensor) -> float:
        """Return g at Delta = G G', or infinity if a Lambda is singular, and fill the buffers V and Y."""
        A = self.problem.A
        Z = self.problem.Z
        V = self.V
        Y = self.Y
        diagonal(torch.bmm(G, G.mT, out=Y)).add_(_DELTA_FLOOR)
        trace_of_Delta = float(diagonal(Y).sum())
        self.problem.accumulate(Y)  # The buffer holds Lambda, until Y takes its place step by step.
        failed = torch.zeros((), dtype=torch.int32, device=G.device)
        for k in range(len(G)):
            root, info = torch.linalg.cholesky_ex(Y[k])
            failed |= info
            V[k] = torch.cholesky_solve(Z[k], root)
            torch.mm(V[k], V[k].mT, out=Y[k])
            if k:
                Y[k].addmm_(A[k], Y[k - 1] @ A[k].mT)
        return math.inf if failed else trace_of_Delta + _dot(V, Z)

    def gradient(self, G: Tensor) -> Tensor:
        """Return the gradient in G, 2 (I - Y) G. The last call must have been at the same G."""
        return torch.baddbmm(G, self.Y, G, beta=2, alpha=-2).float()


def _dot(a: Tensor, b: Tensor) -> float:
    """Return the sum of the products of all entries."""
    return float(a.flatten() @ b.flatten())


class _Preconditioner:
    """This evens out the curvature between Lambda's large and small directions, which otherwise stalls L-BFGS.

    Take the eigenvectors of Lambda_k as a basis, and rotate G_k from the right so that it is symmetric. The curvature
    of entry (i, j) is then about 1 + lambda_j / lambda_i, and the preconditioner divides by that.
    """

    def __init__(self, problem: DualProblem, G: Tensor) -> None:
        self._left, self._right = (torch.empty_like(G, dtype=torch.float32) for _ in range(2))
        self._values = torch.empty_like(self._left[:, 0])
        for k, Lambda in enumerate(problem.accumulate(G @ G.mT)):
            values, vectors = torch.linalg.eigh(Lambda)
            U, _, Vh = torch.linalg.svd(G[k])
            self._values[k] = values + _DELTA_FLOOR
            self._left[k] = vectors
            self._right[k] = Vh.mT @ U.mT @ vectors

    def apply_(self, vector: Tensor) -> Tensor:
        """Multiply a vector (steps, n, n) by the approximate inverse Hessian, in place, and return it."""
        for part, left, right, values in zip(
            *(tensor.split(_STEPS_AT_ONCE) for tensor in (vector, self._left, self._right, self._values.abs())),
            strict=True,
        ):
            share = values[:, :, None] / (values[:, :, None] + values[:, None, :])
            part.copy_(left @ (left.mT @ part @ right * share) @ right.mT)
        return vector


def _direction(
    gradient: Tensor, history: deque[tuple[Tensor, Tensor, float]], preconditioner: _Preconditioner
) -> Tensor:
    """Return the search direction of L-BFGS, by the two-loop recursion (Nocedal, 1980).

    `history` holds, for recent iterations, the step s, the change y of the gradient, and the curvature s'y. Torch's
    own L-BFGS takes no preconditioner, and cannot keep its history in float32.
    """
    direction = -gradient
    alphas = []
    length = _FIRST_STEP_LENGTH
    for s, y, curvature in reversed(history):
        alphas.append(_dot(s, direction) / curvature)
        direction.sub_(y, alpha=alphas[-1])
    if history:
        _, y, curvature = history[-1]
        length = curvature / max(_dot(y, preconditioner.apply_(y.clone())), torch.finfo(y.dtype).tiny)
    preconditioner.apply_(direction).mul_(length)
    for s, y, curvature in history:
        direction.add_(s, alpha=alphas.pop() - _dot(y, direction) / curvature)
    return direction


def lbfgs(problem: DualProblem) -> Iterator[DualIterate]:
    """Yield an iterate after each step, until a backtracking line search finds no step that lowers g.

    The start is the better of two points. One is a few fixed-point steps from Delta = (Z Z')^(1/2). The other is the
    Kalman filter's point, at which Lambda_k is the whitened B_k, and the bound is the Kalman filter's cost.
    """
    objective = _Objective(problem)
    G = torch.empty_like(problem.Z)
    for k, Z in enumerate(problem.Z):
        G[k] = _fourth_root(Z @ Z.mT)
    g = objective(G)
    # At the optimum, Y = I wherever Delta is not zero. So Delta <- (Delta Y Delta)^(1/2) finds each direction's scale.
    for _ in range(_WARM_UP_STEPS):
        yield DualIterate(g, objective.V, g, G)
        for k in range(len(G)):
            Delta = G[k] @ G[k].mT
            G[k] = _fourth_root(Delta @ objective.Y[k] @ Delta)
        g = objective(G)
    # Where nearly all is observed, the optimum lies close to the Kalman filter's point, and far from the point above.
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
        excess = 2 * (values[-_PROGRESS_WINDOW] - g) if len(values) >= _PROGRESS_WINDOW else g
        yield DualIterate(g, objective.V, excess, G)
        if len(values) in _EARLY_REBUILDS or len(values) % _REBUILD_PERIOD == 0:
            preconditioner = _Preconditioner(problem, G)
        values.append(g)
        step = _direction(gradient, history, preconditioner)
        G += step
        for _ in range(_MOST_HALVINGS):
            if (lower := objective(G)) < g + _SUFFICIENT_DECREASE * _dot(step, gradient):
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
    """Return the symmetric fourth root, with no eigenvalue at zero, since a direction of G cannot grow from zero."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(_EIGENVALUE_ROUND_OFF * values[-1] + _DELTA_FLOOR**2) ** 0.25) @ vectors.mT
