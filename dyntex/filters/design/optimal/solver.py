"""The optimal causal filter with perfect perception, with a certificate of how close it is."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._support.errors import warn
from ...._support.progress import bar
from ...._support.tensors import has_values
from ...linalg import sandwich, trace
from ...system.state_space import StateSpace
from ..coupling import Knowledge, couple_update
from ..plan import Coupler, Coupling, Designer, each_step
from ..recipes import NoiseRoots, PkfRecipe, no_coupling
from ..riccati import KalmanStep
from ..sensor import Sensors
from . import lbfgs, newton
from .dual import DualProblem, Iterate

_SMALL_TOLERANCE, _LARGE_TOLERANCE = 1e-5, 4e-3


class Limits(NamedTuple):
    tolerance: float | None
    max_iterations: int


@dataclass(frozen=True)
class Solution:
    first: int  # the step of the first target; before it nothing is known
    targets: Tensor | None  # the wanted E[z_k e_k']; None for the PKF
    cost: float
    bound: float
    iterations: int

    @property
    def gap(self) -> float:
        return max(0.0, 1 - self.bound / self.cost) if self.cost > 0 else 0.0


class OptimalRecipe(PkfRecipe):
    """`observed` is the mask (steps,) that is planned for. Any other pattern is solved anew."""

    one_at_a_time = True

    def __init__(self, space: StateSpace, weights: np.ndarray, observed: np.ndarray, limits: Limits) -> None:
        super().__init__(space, weights)
        self._observed = observed
        self._limits = limits
        self._planned: Solution | None = None
        self._of_sequences: dict[int, OptimalRecipe] = {}

    def for_sequences(self, sequences: Tensor | slice | int) -> "OptimalRecipe":
        assert isinstance(sequences, int)
        if sequences not in self._of_sequences:
            space = self.space.select(sequences)
            self._of_sequences[sequences] = OptimalRecipe(space, self.weights, self._observed, self._limits)
        return self._of_sequences[sequences]

    @property
    def planned(self) -> Solution:
        if self._planned is None:
            self._planned = self._solve(self._observed[:, None])
        return self._planned

    def coupler(self, seen: np.ndarray | None) -> Coupler:
        solution = self.planned if seen is None else self._solve(seen)
        if solution.targets is None:
            return super().coupler(seen)
        return _Spender(list(self.costs), self.roots, solution.first, solution.targets)

    def _solve(self, seen: np.ndarray) -> Solution:
        steps = [gains.kalman for gains in each_step(Designer(Sensors(self.space), no_coupling).plan(seen))]
        B = list(self.costs)
        L = [self.roots.at(k).L for k in range(len(steps))]
        if not has_values(B[0]):
            return Solution(0, torch.stack(L), math.nan, math.nan, 0)
        least = unaided = saved = B[0].new_zeros(())  # the Kalman cost; c less that; what the PKF saves on c
        for k, step in enumerate(steps):
            least = least + float(self.weights[k]) * trace(step.P)
            unaided = unaided + (B[k] @ L[k] * L[k]).sum()
            if step.update is not None:
                F = step.update.F
                news = couple_update(step, B[k], self.roots.at(k)).news
                assert news is not None
                unaided = unaided + (B[k] @ F * F).sum()
                saved = saved + 2 * (B[k] @ F * news).sum()
        c = float(least + unaided)
        pkf = Solution(0, None, c - float(saved), float(least), 0)
        informed = [k for k, step in enumerate(steps) if step.update is not None and step.update.F.any()]
        span = slice(informed[0] if informed else len(steps), int(np.flatnonzero(self.weights)[-1]) + 1)
        problem = DualProblem(steps[span], B[span], L[span]) if steps[span] else None
        if problem is None or not problem.scale:  # nothing that is known can lower the cost
            return replace(pkf, bound=pkf.cost)
        return _Search(problem, steps[span], span.start, B, self.roots, c).improve(pkf, self._limits)


@dataclass(frozen=True)
class _Search:
    """Raises the bound by the dual, and lowers the cost by the filters that its iterates suggest."""

    problem: DualProblem
    steps: list[KalmanStep]
    first: int
    B: list[Tensor]
    roots: NoiseRoots
    c: float

    def _with_filter(self, best: Solution, point: Iterate) -> Solution:
        prices = None if point.G is None else self.problem.prices(point.G)
        targets = self.problem.targets(point.V)
        spender = _Spender(self.B, self.roots, self.first, targets, prices, projections=max(5, best.iterations // 4))
        for k, step in enumerate(self.steps, self.first):
            spender(k, step)
        cost = self.c - float(spender.saved)
        return replace(best, first=self.first, targets=targets, cost=cost) if cost < best.cost else best

    def improve(self, best: Solution, limits: Limits) -> Solution:
        problem = self.problem
        small = newton.affordable(len(self.steps), problem.A.shape[-1])
        tolerance = limits.tolerance
        if tolerance is None:
            tolerance = _SMALL_TOLERANCE if small else _LARGE_TOLERANCE
        # Building a filter costs several iterations, so it waits until the solver's own estimate is promising.
        promising = 1.0
        point = None
        with bar("Optimising the filter", unit="iteration") as progress:
            for iteration, point in enumerate(newton.newton(problem) if small else lbfgs.lbfgs(problem)):
                best = replace(best, bound=max(best.bound, self.c - problem.scale * point.g), iterations=iteration)
                estimate = problem.scale * point.excess / max(abs(best.cost), 1e-300)
                if best.gap > tolerance and estimate < promising * tolerance:
                    best = self._with_filter(best, point)
                    promising = estimate / max(best.gap, tolerance, 1e-300) / 2
                progress.set_postfix_str(f"gap at most {best.gap:.3%}", refresh=False)
                progress.update()
                if best.gap <= tolerance or iteration >= limits.max_iterations:
                    break
            if best.gap > tolerance and point is not None:
                best = self._with_filter(best, point)
        if best.gap > tolerance:
            warn(
                f"the optimal filter stopped after {best.iterations} iterations with a gap of {best.gap:.3g}, above "
                f"the tolerance of {tolerance:g}; it has perfect perception and is no worse than the PKF"
            )
        return replace(best, bound=min(best.bound, best.cost))


class _Spender:
    """Follows the targets as far as the unutilised information allows. `saved` is 2 sum_k tr(B_k Psi_k).

    With `prices` for the knowledge that is kept, it improves the targets in place as it goes.
    """

    def __init__(
        self,
        B: list[Tensor],
        roots: NoiseRoots,
        first: int,
        targets: Tensor,
        prices: Tensor | None = None,
        projections: int = 0,
    ) -> None:
        self._B = torch.stack(B)
        self._roots = roots
        self._first = first
        self._targets = targets
        self._prices = prices
        self._projections = projections
        self._G: Tensor | None = None
        self.saved = targets.new_zeros(())

    def __call__(self, k: int, step: KalmanStep) -> Coupling:
        B = self._B[k]
        index = k - self._first
        if not 0 <= index < len(self._targets):
            return Coupling(couple_update(step, B, self._roots.at(k)), 1)
        L = self._roots.at(k).L
        knowledge = Knowledge(step, self._G)
        O = knowledge.whiten(self._targets[index])
        if self._prices is not None:
            root = knowledge.root
            O = _best_contraction(O, root @ B @ L, sandwich(root, self._prices[index]), self._projections)
            self._targets[index] = root @ O
        spent = knowledge.spend(O, L)
        self._G = spent.G
        self.saved = self.saved + 2 * (B * spent.Psi).sum()
        return Coupling(spent.blend, 1)


def _best_contraction(O: Tensor, reward: Tensor, price: Tensor, projections: int) -> Tensor:
    """Projected gradient steps on 2 tr(O' reward) - tr(O' price O), which beat mere clipping."""
    rate = 1.5 / (torch.linalg.eigvalsh(price)[-1].abs() + 1e-3 * torch.linalg.matrix_norm(reward) + 1e-300)
    for _ in range(projections):
        O = O + rate * (reward - price @ O)
        values, vectors = torch.linalg.eigh(O @ O.mT)
        O = (vectors * values.clamp_min(1).rsqrt()) @ vectors.mT @ O
    return O
