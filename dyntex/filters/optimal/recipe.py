"""The optimal filter as a recipe: each independent block of states is solved alone, and the result is checked."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..._support.errors import warn
from ..analysis import expected_errors
from ..kalman.observation import MeasurementModels
from ..kalman.roots import NoiseRoot, NoiseRoots
from ..kalman.step import KalmanStep
from ..linalg import eye_like, stacked
from ..perceptual.costs import CostReader
from ..perceptual.gains import Information, PerceptualGain, StepSummary, Unutilised, block_of, pkf_gain
from ..schedule import GainRule, HeldGain, Scheduler, each_step
from ..strategies import PkfStrategy, kalman_rule
from ..system.state_space import StateSpace
from .solver import Limits, Solution, solve

_ROUND_OFF = 1e-9  # of the cost without data, from which the solver's cost and its bound are both subtracted
_AGREEMENT = 1e-6  # of the cost


class _Block(NamedTuple):
    states: Tensor
    solution: Solution


class Optimum(NamedTuple):
    blocks: list[_Block]
    bound: float
    gap: float
    iterations: int


def _independent_blocks(space: StateSpace) -> list[Tensor]:
    """The sets of states that no entry of A, Q, P0, C or R ties together."""
    n = space.n
    corners = {"A": (0, 0), "Q": (0, 0), "P0": (0, 0), "C": (n, 0)} | ({} if space.diagonal_noise else {"R": (n, n)})
    ties = []
    for name, corner in corners.items():
        array = space.arrays[name]
        ties.append(np.argwhere((array != 0).reshape(-1, *array.shape[-2:]).any(0).cpu().numpy()) + corner)
    ends = np.concatenate(ties).T
    _, labels = connected_components(coo_array((np.ones(ends.shape[1]), ends), (n + space.m,) * 2), directed=False)
    device = space.arrays["A"].device
    return [torch.from_numpy(np.flatnonzero(labels[:n] == label)).to(device) for label in np.unique(labels[:n])]


def _root_of(root: NoiseRoot, states: Tensor) -> NoiseRoot:
    return root._replace(L=block_of(root.L, states))


class OptimalRecipe(PkfStrategy):
    """`observed` is the mask (steps,) that is planned for. Any other pattern is solved anew."""

    one_at_a_time = True

    def __init__(self, space: StateSpace, weights: np.ndarray, observed: np.ndarray, limits: Limits) -> None:
        super().__init__(space, weights)
        self._observed = observed
        self._limits = limits
        self._planned: Optimum | None = None
        self._of_sequences: dict[int, OptimalRecipe] = {}

    def for_sequences(self, sequences: Tensor | slice | int) -> "OptimalRecipe":
        assert isinstance(sequences, int)
        if sequences not in self._of_sequences:
            space = self.space.select(sequences)
            self._of_sequences[sequences] = OptimalRecipe(space, self.weights, self._observed, self._limits)
        return self._of_sequences[sequences]

    @property
    def planned(self) -> Optimum:
        if self._planned is None:
            self._planned = self._solve(self._observed[:, None])
        return self._planned

    def gain_rule(self, seen: np.ndarray | None) -> GainRule:
        return self._coupler((self.planned if seen is None else self._solve(seen)).blocks)

    def _coupler(self, blocks: list[_Block]) -> GainRule:
        if all(block.solution.contractions is None for block in blocks):
            return super().gain_rule(None)
        return _Spender(CostReader(self.costs), self.roots, blocks)

    def _solve(self, seen: np.ndarray) -> Optimum:
        """A tolerance on the whole cost would let a large block hide the error of a small one."""
        sensors = MeasurementModels(self.space)
        steps = [StepSummary.of(gains.kalman) for gains in each_step(Scheduler(sensors, kalman_rule).schedule(seen))]
        costs = list(self.costs)
        blocks = []
        for states in _independent_blocks(self.space):
            news = [step.of_states(states) for step in steps]
            B = [block_of(cost, states) for cost in costs]
            roots = [_root_of(self.roots.at(k), states) for k in range(len(steps))]
            blocks.append(_Block(states, solve(news, B, roots, self.weights, self._limits)))
        errors = expected_errors(Scheduler(sensors, self._coupler(blocks)).schedule(seen))
        return _certified(blocks, float(errors.cpu().numpy() @ self.weights))


def _certified(blocks: list[_Block], cost: float) -> Optimum:
    """`cost` is that of the very gains that a run applies. It must be the solver's, and not under the bound."""
    solutions = [block.solution for block in blocks]
    bound = sum(solution.bound for solution in solutions)
    promised = sum(solution.cost for solution in solutions)
    slack = _AGREEMENT * cost + _ROUND_OFF * sum(solution.unaided for solution in solutions)
    if abs(cost - promised) <= slack and bound <= cost + slack:
        bound = min(bound, cost)
    else:
        warn(
            f"the optimal filter fails its own check: its gains cost {cost:.7g}, where the solver found {promised:.7g} "
            f"and proved at least {bound:.7g}. Precision was lost, so its perception may not be perfect; use the PKF"
        )
    gap = 1 - bound / cost if cost > 0 else 0.0
    return Optimum(blocks, bound, gap, max(solution.iterations for solution in solutions))


class _Spender:
    """Couples through each block's contractions, and keeps what is unutilised. Outside them it is the PKF."""

    def __init__(self, costs: CostReader, roots: NoiseRoots, blocks: list[_Block]) -> None:
        self._costs = costs
        self._roots = roots
        self._blocks = blocks
        self._kept: list[Unutilised | None] = [None] * len(blocks)

    def _blend(self, number: int, k: int, news: StepSummary) -> PerceptualGain:
        states, solution = self._blocks[number]
        news = news.of_states(states)
        root = _root_of(self._roots.at(k), states)
        if solution.contractions is None or not 0 <= k - solution.first < len(solution.contractions):
            return pkf_gain(news.F, block_of(self._costs.at(k).B, states), root)
        spent = Information(news, self._kept[number]).recursive_gain(solution.contractions[k - solution.first], root.L)
        self._kept[number] = spent.unutilised
        return spent.gain

    def __call__(self, k: int, step: KalmanStep) -> HeldGain:
        blends = [self._blend(number, k, StepSummary.of(step)) for number in range(len(self._blocks))]
        if len(blends) == 1:
            return HeldGain(blends[0], 1)
        selectors = [eye_like(step.A)[block.states] for block in self._blocks]
        return HeldGain(_joined(blends, selectors), 1)


def _joined(blends: list[PerceptualGain], selectors: list[Tensor]) -> PerceptualGain:
    """The blend of all states. Each selector picks a block's states; all blocks read the same innovation."""

    def placed(matrix: Tensor, selector: Tensor) -> Tensor:
        J, u = matrix[..., : len(selector), :], matrix[..., len(selector) :, :]
        return stacked(selector.T @ J, selector.T[:, : u.shape[-2]] @ u)

    def total(matrices: list[Tensor | None], per_state: bool) -> Tensor | None:
        pairs = [(one, selector) for one, selector in zip(matrices, selectors, strict=True) if one is not None]
        parts = [placed(one @ selector if per_state else one, selector) for one, selector in pairs]
        return sum(parts[1:], parts[0]) if parts else None

    return PerceptualGain(
        from_memory=total([blend.from_memory for blend in blends], per_state=True),
        from_innovation=total([blend.from_innovation for blend in blends], per_state=False),
        from_noise=total([blend.from_noise for blend in blends], per_state=True),
    )
