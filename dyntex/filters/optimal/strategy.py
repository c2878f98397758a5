"""Designs the gains of the optimal perceptual filter, for the code that runs filters on data.

The states are split into blocks that are independent of each other, and each block is solved alone, since a tolerance
on the whole cost would let a block in large units hide the error of one in small units. The joined gains are then
checked: their exact cost must be the one that the solver found, and must not be under its lower bound.

A perceptual filter's output has the distribution of the true states, and its cost is the sum of each step's MSE times a
weight. The optimal one has the least cost. It outputs out_k = A out_(k-1) + J_k, where the increment J_k is N(0, Q).
The unutilised information is the part of the Kalman estimate that earlier outputs do not explain, and the filter keeps
it as a white vector u, its memory. The contraction O_k, a matrix with no singular value above 1, is the correlation of
the whitened unutilised information with the whitened J_k. The Perceptual Kalman filter (PKF) is the closed-form special
case without memory. The baseline is the cost of an output that ignores the data.

The system has n states and m observed values, with the usual A, Q, C, R and P0. B_k is the cost matrix: an error e at
step k costs e' B_k e from then on. A strategy designs one kind of filter. It gives a gain rule, which is a function
that is called for each step in order, and returns that step's gain.
"""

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
from .solver import BlockSolution, SolverLimits, solve

# The check allows the first share of the cost, plus the second share of the baseline cost, from which the solver
# subtracts its savings. Smaller shares would warn of round-off, and larger ones would let inexact gains pass.
_COST_TOLERANCE = 1e-6
_BASELINE_TOLERANCE = 1e-9


class _SolvedBlock(NamedTuple):
    """This holds the indices of an independent block's states, and the filter that was found for them."""

    states: Tensor
    solution: BlockSolution


class Optimum(NamedTuple):
    """This holds the optimal filter of a whole system, for one pattern of missing data.

    Attributes:
        blocks: The solution of each independent block of states.
        bound: A cost that no causal filter with perfect perception can go below.
        gap: The share of the cost that a better filter might still save, 1 - bound / cost.
        iterations: The most iterations that any block took.
    """

    blocks: list[_SolvedBlock]
    bound: float
    gap: float
    iterations: int


def _independent_blocks(space: StateSpace) -> list[Tensor]:
    """Return the indices of each set of states that no entry of A, Q, P0, C or R ties to the others.

    They are the connected components of a graph whose nodes are the n states and then the m observed values, and whose
    edges are the entries that are not zero at some step.
    """
    n = space.n
    # Each array's entry (0, 0) lies here in the graph's adjacency matrix.
    corners = {"A": (0, 0), "Q": (0, 0), "P0": (0, 0), "C": (n, 0)} | ({} if space.diagonal_noise else {"R": (n, n)})
    edges = []
    for name, corner in corners.items():
        array = space.arrays[name]
        edges.append(np.argwhere((array != 0).reshape(-1, *array.shape[-2:]).any(0).cpu().numpy()) + corner)
    ends = np.concatenate(edges).T
    _, labels = connected_components(coo_array((np.ones(ends.shape[1]), ends), (n + space.m,) * 2), directed=False)
    device = space.arrays["A"].device
    return [torch.from_numpy(np.flatnonzero(labels[:n] == label)).to(device) for label in np.unique(labels[:n])]


def _root_of(root: NoiseRoot, states: Tensor) -> NoiseRoot:
    """Return the root of the process noise for an independent block of states."""
    return root._replace(L=block_of(root.L, states))


class OptimalStrategy(PkfStrategy):
    """This designs the optimal filter of a system. It shares the cost matrices and the noise roots of the PKF.

    Args:
        space: The system.
        weights: The weight of each step's MSE in the cost, (steps,).
        observed: The steps that are expected to be observed, as a mask (steps,). Any other pattern is solved anew.
        limits: When the solver stops.
    """

    one_at_a_time = True  # Each system and each pattern of missing data needs a solve of its own, never a batched one.
    keeps_memory = True

    def __init__(self, space: StateSpace, weights: np.ndarray, observed: np.ndarray, limits: SolverLimits) -> None:
        super().__init__(space, weights)
        self._observed = observed
        self._limits = limits
        self._planned: Optimum | None = None
        self._of_sequences: dict[int, OptimalStrategy] = {}

    def for_sequences(self, sequences: Tensor | slice | int) -> "OptimalStrategy":
        """Return the strategy for the one sequence with this number, if the system has per-sequence arrays."""
        assert isinstance(sequences, int)
        if sequences not in self._of_sequences:
            space = self.space.select(sequences)
            self._of_sequences[sequences] = OptimalStrategy(space, self.weights, self._observed, self._limits)
        return self._of_sequences[sequences]

    @property
    def planned(self) -> Optimum:
        """This is the optimum for the constructor's mask `observed`. It is solved on first use."""
        if self._planned is None:
            self._planned = self._solve(self._observed[:, None])
        return self._planned

    def gain_rule(self, seen: np.ndarray | None) -> GainRule:
        """Return the rule for the mask `seen` of observed values, (steps, 1 or m). None stands for `observed`."""
        return self._rule_of((self.planned if seen is None else self._solve(seen)).blocks)

    def _rule_of(self, blocks: list[_SolvedBlock]) -> GainRule:
        """Return the rule that applies these solutions, which is the PKF's if none of them improved on that."""
        if all(block.solution.contractions is None for block in blocks):
            return super().gain_rule(None)
        return _OptimalGainRule(CostReader(self.costs), self.roots, blocks)

    def _solve(self, seen: np.ndarray) -> Optimum:
        """Run the Kalman filter's covariances for the mask `seen`, solve each block, and check the joined result."""
        measurements = MeasurementModels(self.space)
        steps = [
            StepSummary.of(gains.kalman)
            for gains in each_step(Scheduler(measurements, kalman_rule, self.is_perceptual).schedule(seen))
        ]
        costs = list(self.costs)
        blocks = []
        for states in _independent_blocks(self.space):
            block_steps = [step.of_states(states) for step in steps]
            B = [block_of(cost, states) for cost in costs]
            roots = [_root_of(self.roots.at(k), states) for k in range(len(steps))]
            blocks.append(_SolvedBlock(states, solve(block_steps, B, roots, self.weights, self._limits)))
        errors = expected_errors(Scheduler(measurements, self._rule_of(blocks), self.is_perceptual).schedule(seen))
        return _certified(blocks, float(errors.cpu().numpy() @ self.weights))


def _certified(blocks: list[_SolvedBlock], cost: float) -> Optimum:
    """Return the optimum, with a warning if `cost` disagrees with the solver's own cost or is under its bound.

    `cost` is computed independently of the solver, from the very gains that a run applies.
    """
    solutions = [block.solution for block in blocks]
    bound = sum(solution.bound for solution in solutions)
    claimed = sum(solution.cost for solution in solutions)
    slack = _COST_TOLERANCE * cost + _BASELINE_TOLERANCE * sum(solution.baseline for solution in solutions)
    if abs(cost - claimed) <= slack and bound <= cost + slack:
        bound = min(bound, cost)
    else:
        warn(
            f"the optimal filter fails its own check: its gains cost {cost:.7g}, where the solver found {claimed:.7g} "
            f"and proved at least {bound:.7g}. Precision was lost, so its perception may not be perfect; use the PKF"
        )
    gap = 1 - bound / cost if cost > 0 else 0.0
    return Optimum(blocks, bound, gap, max(solution.iterations for solution in solutions))


class _OptimalGainRule:
    """This gives the gain of each step in turn, and carries each block's unutilised information between steps.

    A block uses the solver's contraction O_k where it has one, and the PKF's closed-form gain at any other step.
    """

    def __init__(self, costs: CostReader, roots: NoiseRoots, blocks: list[_SolvedBlock]) -> None:
        self._costs = costs
        self._roots = roots
        self._blocks = blocks
        self._unutilised: list[Unutilised | None] = [None] * len(blocks)

    def _block_gain(self, number: int, k: int, step: StepSummary) -> PerceptualGain:
        """Return the gain of the block `number` at step k, and update its unutilised information."""
        states, solution = self._blocks[number]
        step = step.of_states(states)
        root = _root_of(self._roots.at(k), states)
        if solution.contractions is None or not 0 <= k - solution.first < len(solution.contractions):
            return pkf_gain(step.F, block_of(self._costs.at(k).B, states), root)
        O = solution.contractions[k - solution.first]
        result = Information(step, self._unutilised[number]).recursive_gain(O, root.L)
        self._unutilised[number] = result.unutilised
        return result.gain

    def __call__(self, k: int, step: KalmanStep) -> HeldGain:
        """Return the gain of all states at step k, and the number of steps for which it is valid, which is 1."""
        block_gains = [self._block_gain(number, k, StepSummary.of(step)) for number in range(len(self._blocks))]
        if len(block_gains) == 1:
            return HeldGain(block_gains[0], 1)
        selectors = [eye_like(step.A)[block.states] for block in self._blocks]
        return HeldGain(_joined(block_gains, selectors), 1)


def _joined(block_gains: list[PerceptualGain], selectors: list[Tensor]) -> PerceptualGain:
    """Return the gain of all n states, from the gains of the blocks.

    A gain maps the memory u, the innovation and fresh noise to [J; u], where J is the output's increment. A selector
    is the rows of the identity that pick a block's states. Each block has its own part of u and of the noise, and all
    blocks read the same innovation.
    """

    def placed(matrix: Tensor, selector: Tensor) -> Tensor:
        """Move a block's rows of J, and of u if it has any, to their places among all states."""
        J, u = matrix[..., : len(selector), :], matrix[..., len(selector) :, :]
        return stacked(selector.T @ J, selector.T[:, : u.shape[-2]] @ u)

    def total(matrices: list[Tensor | None], per_state: bool) -> Tensor | None:
        """Add up the blocks' matrices. With `per_state`, the columns stand for states and are moved too."""
        pairs = [(one, selector) for one, selector in zip(matrices, selectors, strict=True) if one is not None]
        parts = [placed(one @ selector if per_state else one, selector) for one, selector in pairs]
        return sum(parts[1:], parts[0]) if parts else None

    return PerceptualGain(
        from_memory=total([gain.from_memory for gain in block_gains], per_state=True),
        from_innovation=total([gain.from_innovation for gain in block_gains], per_state=False),
        from_noise=total([gain.from_noise for gain in block_gains], per_state=True),
    )
