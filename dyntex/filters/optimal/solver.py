"""The optimal filter of one block of states, with a certificate of how close it is."""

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
from .dual import DualProblem, Iterate

_SMALL_TOLERANCE = 1e-5
_LARGE_TOLERANCE = 4e-3
_FAILED_GAP = 0.008
_SECOND_TRY = 200  # the fewest `max_iterations` that allow one


class Limits(NamedTuple):
    tolerance: float | None
    max_iterations: int


@dataclass(frozen=True)
class Solution:
    first: int  # the step of the first contraction; before it nothing is known
    contractions: Tensor | None  # O for each step; None for the PKF
    cost: float
    bound: float
    iterations: int
    unaided: float  # c: the cost of an output that ignores the data

    @property
    def gap(self) -> float:
        return max(0.0, 1 - self.bound / self.cost) if self.cost > 0 else 0.0


def solve(
    steps: list[StepSummary], B: list[Tensor], roots: list[NoiseRoot], weights: np.ndarray, limits: Limits
) -> Solution:
    L = [root.L for root in roots]
    least = unaided = saved = B[0].new_zeros(())  # the Kalman cost; c less that; what the PKF saves on c
    for k, (_, F, variances) in enumerate(steps):
        least = least + float(weights[k]) * variances.sum()
        unaided = unaided + (B[k] @ L[k] * L[k]).sum()
        if F is not None:
            news = pkf_gain(F, B[k], roots[k]).from_innovation
            assert news is not None
            unaided = unaided + (B[k] @ F * F).sum()
            saved = saved + 2 * (B[k] @ F * news).sum()
    c = float(least + unaided)
    pkf = Solution(0, None, c - float(saved), float(least), 0, c)
    informed = [k for k, step in enumerate(steps) if step.F is not None and step.F.any()]
    span = slice(informed[0] if informed else len(steps), int(np.flatnonzero(weights)[-1]) + 1)
    problem = DualProblem(steps[span], B[span], L[span]) if steps[span] else None
    if problem is None or not problem.scale:  # nothing that is known can lower the cost
        return replace(pkf, bound=pkf.cost)
    return _Search(problem, steps[span], span.start, B, L).improve(pkf, limits)


@dataclass(frozen=True)
class _Search:
    """Raises the bound by the dual, and lowers the cost by the filters that its iterates suggest."""

    problem: DualProblem
    steps: list[StepSummary]
    first: int
    B: list[Tensor]
    L: list[Tensor]

    def _with_filter(self, best: Solution, point: Iterate) -> Solution:
        """Follow the iterate's targets as far as the unutilised information allows."""
        prices = None if point.G is None else self.problem.prices(point.G)
        targets = self.problem.targets(point.V)  # the wanted E[z_k e_k']
        contractions = torch.empty_like(targets)
        saved = targets.new_zeros(())  # 2 sum_k tr(B_k Psi_k)
        kept = None
        for index, step in enumerate(self.steps):
            B = self.B[self.first + index]
            L = self.L[self.first + index]
            knowledge = Information(step, kept)
            O = knowledge.whiten(targets[index])
            if prices is not None:
                root = knowledge.root.mT
                O = _best_contraction(O, root @ B @ L, sandwich(root, prices[index]), max(5, best.iterations // 4))
            contractions[index] = O
            _, kept, Psi = knowledge.recursive_gain(contractions[index], L)
            saved = saved + 2 * (B * Psi).sum()
        cost = best.unaided - float(saved)
        return replace(best, first=self.first, contractions=contractions, cost=cost) if cost < best.cost else best

    def improve(self, best: Solution, limits: Limits) -> Solution:
        steps, n, _ = self.problem.A.shape
        small = newton.affordable(steps, n)
        tolerance = limits.tolerance
        if tolerance is None:
            tolerance = _SMALL_TOLERANCE if small else _LARGE_TOLERANCE
        solver = newton.newton if small else lbfgs.lbfgs
        best = self._follow(solver(self.problem), best, tolerance, limits.max_iterations)
        failed = not small and best.gap > max(tolerance, _FAILED_GAP) and limits.max_iterations >= _SECOND_TRY
        if failed and newton.bearable(steps, n, self.problem.A.device):
            best = self._follow(newton.newton(self.problem), best, tolerance, limits.max_iterations)
        if best.gap > tolerance:
            warn(
                f"the optimal filter stopped after {best.iterations} iterations with a gap of {best.gap:.3g}, above "
                f"the tolerance of {tolerance:g}; it has perfect perception and is no worse than the PKF"
            )
        return best

    def _follow(self, iterates: Iterator[Iterate], best: Solution, tolerance: float, most: int) -> Solution:
        scale = self.problem.scale
        before = best.iterations
        # Building a filter costs several iterations, so it waits until the solver's own estimate is promising.
        promising = 1.0
        point = None
        with bar("Optimising the filter", unit="iteration") as progress:
            for iteration, point in enumerate(iterates):
                best = replace(
                    best, bound=max(best.bound, best.unaided - scale * point.g), iterations=before + iteration
                )
                estimate = scale * point.excess / max(abs(best.cost), 1e-300)
                if best.gap > tolerance and estimate < promising * tolerance:
                    best = self._with_filter(best, point)
                    promising = estimate / max(best.gap, tolerance, 1e-300) / 2
                progress.set_postfix_str(f"gap at most {best.gap:.3%}", refresh=False)
                progress.update()
                if best.gap <= tolerance or iteration >= most:
                    break
            return self._with_filter(best, point) if best.gap > tolerance and point is not None else best


def _best_contraction(O: Tensor, reward: Tensor, price: Tensor, projections: int) -> Tensor:
    """Projected gradient steps on 2 tr(O' reward) - tr(O' price O), which beat mere clipping."""
    rate = 1.5 / (torch.linalg.eigvalsh(price)[-1].abs() + 1e-3 * torch.linalg.matrix_norm(reward) + 1e-300)
    for _ in range(projections):
        O = O + rate * (reward - price @ O)
        values, vectors = torch.linalg.eigh(O @ O.mT)
        O = (vectors * values.clamp_min(1).rsqrt()) @ vectors.mT @ O
    return O
