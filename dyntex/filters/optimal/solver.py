"""Finds the optimal perceptual filter of one block of states, with a lower bound that shows how close it is.

A block is a set of states that is independent of all the others, and is solved as a system of its own.

The n states follow x_k = A x_(k-1) + N(0, Q_k). A filter has perfect perception if its whole output sequence has their
distribution. So it outputs out_k = A out_(k-1) + J_k, where J_k = L_k e_k, L_k L_k' = Q_k and e_k is white. The
unutilised information z_k is the part of the Kalman estimate that earlier outputs do not explain. Write it as S_k v_k
for a white v_k. The filter may choose any contraction O_k = E[v_k e_k'], which is a matrix with no singular value above
1. Its cost, the sum of each step's MSE times a weight w_k, is then

    c - 2 sum_k tr(B_k Psi_k),      Psi_k = E[z_k J_k'] = S_k O_k L_k',      B_k = w_k I + A' B_(k+1) A.

Here c is the baseline cost of an output that ignores the data. B_k is called the cost matrix: an error e at step k
costs e' B_k e from then on.

The dual problem (`dual.py`) minimises a function g of Lagrange multipliers Delta_k = G_k G_k'. Each of its iterates
proves the lower bound c - scale * g on the cost, where `scale` undoes the dual's normalisation. It also suggests the
correlations V_k = E[z_k e_k'], from which contractions follow. The gap is the relative duality gap, 1 - bound / cost.
The search starts from the Perceptual Kalman filter (PKF), whose closed-form gain uses only each step's own innovation,
and keeps the best bound and the best filter that it has seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.errors import warn
from ..._support.progress import bar
from ..kalman.roots import NoiseRoot
from ..linalg import sandwich
from ..perceptual.gains import Information, StepSummary, pkf_gain
from . import lbfgs, newton
from .dual import DualIterate, DualProblem

# These are the default gaps for each solver. Smaller ones cost many more iterations, and larger ones a higher MSE.
_NEWTON_TOLERANCE = 1e-5
_LBFGS_TOLERANCE = 4e-3
# If L-BFGS ends above this gap, Newton's method takes over. A smaller one spends minutes on a filter that is nearly
# optimal already, and a larger one keeps poor filters.
_FALLBACK_GAP = 0.008
_FALLBACK_LEAST_ITERATIONS = 200  # A lower `max_iterations` asks for a quick answer, so it gets no fallback.
# Each contraction gets at least this many projected gradient steps, and one for every few iterations of the solver.
# With more, building filters takes longer than the search itself. With fewer, the gap does not close.
_LEAST_PROJECTIONS = 5
_ITERATIONS_PER_PROJECTION = 4
# In `_best_contraction`, the step length is this number divided by the largest eigenvalue of `price`. From 2 on the
# ascent diverges, and below 1 it is slow.
_RELAXATION = 1.5
# This share of the norm of `reward` is added to that eigenvalue. Less lets the step grow without limit where `price` is
# zero, and more slows it.
_REWARD_DAMPING = 1e-3
_TINY = 1e-300  # This only prevents a division by zero.


class SolverLimits(NamedTuple):
    """The search stops at a relative gap of `tolerance`, or after `max_iterations`. None takes the default."""

    tolerance: float | None
    max_iterations: int


@dataclass(frozen=True)
class BlockSolution:
    """This holds the best filter so far for one block of states. Costs are weighted sums of the MSE over the steps.

    Attributes:
        first: The step of the first contraction. Nothing has been observed before it.
        contractions: O_k for each step from `first` on, (steps, n, n), or None if the PKF is the best so far.
        cost: The filter's cost.
        bound: A cost that no causal filter with perfect perception can go below.
        iterations: The number of iterations so far.
        baseline: The cost c of an output that ignores the data.
    """

    first: int
    contractions: Tensor | None
    cost: float
    bound: float
    iterations: int
    baseline: float

    @property
    def gap(self) -> float:
        """This is the share of the cost that a better filter might still save, 1 - bound / cost."""
        return max(0.0, 1 - self.bound / self.cost) if self.cost > 0 else 0.0


def solve(
    steps: list[StepSummary], B: list[Tensor], roots: list[NoiseRoot], weights: np.ndarray, limits: SolverLimits
) -> BlockSolution:
    """Return the best filter that is found within the limits for one block of states.

    The lists have an entry for each step: the Kalman step, the cost matrix B_k, and the root L_k of Q_k. A Kalman step
    is x*_k = A x*_(k-1) + F xi_k, for the estimate x* and the whitened innovation xi, and has F = None if nothing is
    observed. `weights` (steps,) weighs each step's MSE. The baseline is

        c = the Kalman filter's cost + sum_k tr(B_k (Q_k + F F')).
    """
    L = [root.L for root in roots]
    kalman_cost = above_kalman = pkf_saving = B[0].new_zeros(())
    for k, (_, F, variances) in enumerate(steps):
        kalman_cost = kalman_cost + float(weights[k]) * variances.sum()
        above_kalman = above_kalman + (B[k] @ L[k] * L[k]).sum()
        if F is not None:
            gain = pkf_gain(F, B[k], roots[k]).from_innovation
            assert gain is not None
            above_kalman = above_kalman + (B[k] @ F * F).sum()
            pkf_saving = pkf_saving + 2 * (B[k] @ F * gain).sum()
    c = float(kalman_cost + above_kalman)
    pkf = BlockSolution(0, None, c - float(pkf_saving), float(kalman_cost), 0, c)
    # Only the steps from the first update to the last weight can change the cost.
    updates = [k for k, step in enumerate(steps) if step.F is not None and step.F.any()]
    span = slice(updates[0] if updates else len(steps), int(np.flatnonzero(weights)[-1]) + 1)
    problem = DualProblem(steps[span], B[span], L[span]) if steps[span] else None
    if problem is None or not problem.scale:  # Nothing that is observed can lower the cost.
        return replace(pkf, bound=pkf.cost)
    return _PrimalDualSearch(problem, steps[span], span.start, B, L).improve(pkf, limits)


@dataclass(frozen=True)
class _PrimalDualSearch:
    """This raises the bound by minimising the dual, and lowers the cost by the filters that its iterates suggest.

    `steps` are those of the dual problem, which starts at step `first`. `B` and `L` cover the whole horizon.
    """

    problem: DualProblem
    steps: list[StepSummary]
    first: int
    B: list[Tensor]
    L: list[Tensor]

    def _with_filter(self, best: BlockSolution, point: DualIterate) -> BlockSolution:
        """Build the filter that an iterate suggests, and return it if it costs less than `best`.

        At each step, the contraction comes as near to the iterate's E[z_k e_k'] as the unutilised information allows.
        An iterate of L-BFGS may ask for more information than there is. Its contractions are then refined with the
        shadow prices, by which a correlation V_k costs later steps tr(V_k' price_k V_k).
        """
        prices = None if point.G is None else self.problem.prices(point.G)
        targets = self.problem.correlations(point.V)
        contractions = torch.empty_like(targets)
        saved = targets.new_zeros(())  # This sums 2 tr(B_k Psi_k).
        unutilised = None
        for index, step in enumerate(self.steps):
            B = self.B[self.first + index]
            L = self.L[self.first + index]
            information = Information(step, unutilised)
            O = information.whiten(targets[index])
            if prices is not None:
                root = information.root.mT
                projections = max(_LEAST_PROJECTIONS, best.iterations // _ITERATIONS_PER_PROJECTION)
                O = _best_contraction(O, root @ B @ L, sandwich(root, prices[index]), projections)
            contractions[index] = O
            _, unutilised, Psi = information.recursive_gain(contractions[index], L)
            saved = saved + 2 * (B * Psi).sum()
        cost = best.baseline - float(saved)
        return replace(best, first=self.first, contractions=contractions, cost=cost) if cost < best.cost else best

    def improve(self, best: BlockSolution, limits: SolverLimits) -> BlockSolution:
        """Return a solution at least as good as `best`, and warn if its gap is above the tolerance."""
        steps, n, _ = self.problem.A.shape
        small = newton.is_first_choice(steps, n)
        tolerance = limits.tolerance
        if tolerance is None:
            tolerance = _NEWTON_TOLERANCE if small else _LBFGS_TOLERANCE
        solver = newton.newton if small else lbfgs.lbfgs
        best = self._follow(solver(self.problem), best, tolerance, limits.max_iterations)
        failed = (
            not small
            and best.gap > max(tolerance, _FALLBACK_GAP)
            and limits.max_iterations >= _FALLBACK_LEAST_ITERATIONS
        )
        if failed and newton.is_feasible_fallback(steps, n, self.problem.A.device):
            best = self._follow(newton.newton(self.problem), best, tolerance, limits.max_iterations)
        if best.gap > tolerance:
            warn(
                f"the optimal filter stopped after {best.iterations} iterations with a gap of {best.gap:.3g}, above "
                f"the tolerance of {tolerance:g}; it has perfect perception and is no worse than the PKF"
            )
        return best

    def _follow(
        self, iterates: Iterator[DualIterate], best: BlockSolution, tolerance: float, most: int
    ) -> BlockSolution:
        """Improve `best` by a solver's iterates, until the gap is within `tolerance` or `most` have been taken."""
        scale = self.problem.scale
        before = best.iterations
        # Building a filter takes as long as several iterations, so it waits until the gap that the solver estimates is
        # within the tolerance. The estimate is from `point.excess`, which is about g less its minimum. If the true gap
        # then proves to be r times the estimate, the next try waits for an estimate below tolerance / (2 r).
        estimate_per_gap = 1.0
        point = None
        with bar("Optimising the filter", unit="iteration") as progress:
            for iteration, point in enumerate(iterates):
                best = replace(
                    best, bound=max(best.bound, best.baseline - scale * point.g), iterations=before + iteration
                )
                estimate = scale * point.excess / max(abs(best.cost), _TINY)
                if best.gap > tolerance and estimate < estimate_per_gap * tolerance:
                    best = self._with_filter(best, point)
                    estimate_per_gap = estimate / max(best.gap, tolerance, _TINY) / 2
                progress.set_postfix_str(f"gap at most {best.gap:.3%}", refresh=False)
                progress.update()
                if best.gap <= tolerance or iteration >= most:
                    break
            return self._with_filter(best, point) if best.gap > tolerance and point is not None else best


def _best_contraction(O: Tensor, reward: Tensor, price: Tensor, projections: int) -> Tensor:
    """Improve O by projected gradient ascent on 2 tr(O' reward) - tr(O' price O), over the contractions.

    The first term, with reward = S_k' B_k L_k, is the cost that this time step saves. The second, with
    price = S_k' price_k S_k, is what later steps lose because information is used up. All matrices are (n, n). The
    projection clips the singular values at 1. Several such steps give a better filter than a single clipping does.
    """
    curvature = torch.linalg.eigvalsh(price)[-1].abs() + _REWARD_DAMPING * torch.linalg.matrix_norm(reward)
    rate = _RELAXATION / (curvature + _TINY)
    for _ in range(projections):
        O = O + rate * (reward - price @ O)
        values, vectors = torch.linalg.eigh(O @ O.mT)
        O = (vectors * values.clamp_min(1).rsqrt()) @ vectors.mT @ O
    return O
