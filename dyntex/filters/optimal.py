"""The optimal causal filter with perfect perception, with a certificate of how close it is."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._support.devices import require_memory
from .._support.errors import real_number, warn, whole_number
from .._support.progress import bar
from .._support.tensors import ArrayLike, has_values
from . import dual_lbfgs, dual_newton
from .coupling import Blend, Knowledge, couple_update
from .design import Coupler, Designer, Plan, each_step
from .dual import DualProblem, Iterate
from .kalman import no_coupling
from .linalg import sandwich, trace
from .perceptual import WeightedFilter
from .riccati import KalmanStep
from .system import LinearSystem

_SMALL_TOLERANCE, _LARGE_TOLERANCE = 1e-5, 4e-3


@dataclass(frozen=True)
class _Solution:
    first: int  # the step of the first target; before it nothing is known
    targets: Tensor | None  # the wanted E[z_k e_k']; None for the PKF
    cost: float
    bound: float
    iterations: int

    @property
    def gap(self) -> float:
        return max(0.0, 1 - self.bound / self.cost) if self.cost > 0 else 0.0


class OptimalPerceptualFilter(WeightedFilter):
    """The paper's recursive filter with unutilised information, J_k = Phi A Upsilon + Pi K I + w, optimised.

    The solver stops once `gap`, (cost - lower_bound) / cost, is within `tolerance`: by default 1e-5 for small
    states and 0.004 for large ones. It warns if `max_iterations` comes first. Wherever it stops, perception is
    exactly perfect and the cost is at most the PKF's. No causal filter with perfect perception, linear or not,
    costs less than `lower_bound`.
    """

    def __init__(
        self,
        system: LinearSystem,
        steps: int | None = None,
        observed: ArrayLike | None = None,
        weights: str | ArrayLike = "total",
        *,
        tolerance: float | None = None,
        max_iterations: int = 500,
    ) -> None:
        self._describe(system, steps, observed)
        self._tolerance = None if tolerance is None else real_number("tolerance", tolerance, 0, 1)
        self._max_iterations = whole_number("max_iterations", max_iterations, 0)
        needed = self._horizon(type(self).__name__) * system.state_size**2 * dual_lbfgs.BYTES_PER_ENTRY
        require_memory(needed, "the optimal filter", "use fewer steps, or the PKF", system.A.device)
        self._weigh(weights)
        seen = self._mask(0, len(self._B))[:, None]
        self._solution = self._solve(seen)
        self.lower_bound, self.gap = self._solution.bound, self._solution.gap
        self.iterations = self._solution.iterations
        self._plan = list(super()._plan_for(seen))

    def _coupler(self) -> Coupler:
        return self._coupler_for(self._solution)

    def _most_patterns(self, members: int, width: int, steps: int, steps_held: int) -> int:
        return 1

    def _plan_for(self, seen: np.ndarray) -> Plan:
        return Designer(self._sensors, self._coupler_for(self._solve(seen))).plan(seen)

    def _coupler_for(self, solution: _Solution) -> Coupler:
        if solution.targets is None:
            return super()._coupler()
        return _Spender(self, solution.first, solution.targets)

    def _solve(self, seen: np.ndarray) -> _Solution:
        steps = [gains.kalman for gains in each_step(Designer(self._sensors, no_coupling).plan(seen))]
        B, L = self._B, [self._roots(k) for k in range(len(steps))]
        if not has_values(B[0]):
            return _Solution(0, torch.stack(L), math.nan, math.nan, 0)
        least, unaided, saved = (B[0].new_zeros(()) for _ in range(3))
        for weight, step, B_k, L_k in zip(self.weights, steps, B, L, strict=True):
            least += weight * trace(step.P)
            unaided += (B_k @ L_k * L_k).sum()
            if step.update is not None:
                F = step.update.F
                unaided += (B_k @ F * F).sum()
                saved += 2 * (B_k @ F * couple_update(step, B_k, L_k).news).sum()  # type: ignore[operator]
        c = float(least + unaided)
        best = _Solution(0, None, c - float(saved), float(least), 0)
        informed = [k for k, step in enumerate(steps) if step.update is not None and step.update.F.any()]
        span = slice(informed[0] if informed else len(steps), int(self.weights.nonzero()[-1]) + 1)
        problem = DualProblem(steps[span], B[span], L[span]) if steps[span] else None
        if problem is None or not problem.scale:  # nothing that is known can lower the cost
            return replace(best, bound=best.cost)
        return self._improve(best, problem, steps[span], span.start, c)

    def _improve(
        self, best: _Solution, problem: DualProblem, steps: list[KalmanStep], first: int, c: float
    ) -> _Solution:
        small = dual_newton.affordable(len(steps), self.system.state_size)
        tolerance = self._tolerance
        if tolerance is None:
            tolerance = _SMALL_TOLERANCE if small else _LARGE_TOLERANCE

        def with_filter(best: _Solution, point: Iterate) -> _Solution:
            prices = None if point.G is None else problem.prices(point.G)
            spender = _Spender(self, first, problem.targets(point.V), prices, projections=max(5, best.iterations // 4))
            for k, step in enumerate(steps, first):
                spender(k, step)
            cost = c - float(spender.saved)
            return replace(best, first=first, targets=spender.targets, cost=cost) if cost < best.cost else best

        # Building a filter costs several iterations, so it waits until the solver's own estimate is promising.
        promising, point = 1.0, None
        with bar("Optimising the filter", unit="iteration") as progress:
            solver = dual_newton.newton(problem) if small else dual_lbfgs.lbfgs(problem)
            for iteration, point in enumerate(solver):
                best = replace(best, bound=max(best.bound, c - problem.scale * point.g), iterations=iteration)
                estimate = problem.scale * point.excess / max(abs(best.cost), 1e-300)
                if best.gap > tolerance and estimate < promising * tolerance:
                    best = with_filter(best, point)
                    promising = estimate / max(best.gap, tolerance, 1e-300) / 2
                progress.set_postfix_str(f"gap at most {best.gap:.3%}", refresh=False)
                progress.update()
                if best.gap <= tolerance or iteration >= self._max_iterations:
                    break
            if best.gap > tolerance and point is not None:
                best = with_filter(best, point)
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
        self, owner: WeightedFilter, first: int, targets: Tensor, prices: Tensor | None = None, projections: int = 0
    ) -> None:
        self._prices, self._projections = prices, projections
        self._B, self._roots, self._first, self.targets = owner._B, owner._roots, first, targets
        self._G: Tensor | None = None
        self.saved = targets.new_zeros(())

    def __call__(self, k: int, step: KalmanStep) -> tuple[Blend, int]:
        B, L = self._B[k], self._roots(k)
        if not 0 <= k - self._first < len(self.targets):
            return couple_update(step, B, L), 1
        knowledge = Knowledge(step, self._G)
        root, O = knowledge.root, knowledge.whiten(self.targets[k - self._first])
        if self._prices is not None:
            O = _best_contraction(O, root @ B @ L, sandwich(root, self._prices[k - self._first]), self._projections)
            self.targets[k - self._first] = root @ O
        blend, self._G, Psi = knowledge.spend(O, L)
        self.saved = self.saved + 2 * (B * Psi).sum()
        return blend, 1


def _best_contraction(O: Tensor, reward: Tensor, price: Tensor, projections: int) -> Tensor:
    """Projected gradient steps on 2 tr(O' reward) - tr(O' price O), which beat mere clipping."""
    rate = 1.5 / (torch.linalg.eigvalsh(price)[-1].abs() + 1e-3 * torch.linalg.matrix_norm(reward) + 1e-300)
    for _ in range(projections):
        O = O + rate * (reward - price @ O)
        values, vectors = torch.linalg.eigh(O @ O.mT)
        O = (vectors * values.clamp_min(1).rsqrt()) @ vectors.mT @ O
    return O
