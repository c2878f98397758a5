"""The function that a fit maximises, with all learned arrays packed into one vector for each problem.

If every learned array is per sequence, then each sequence is a problem of its own, and the problems are searched side
by side. Otherwise the whole batch is a single problem. Vectors have the shape (problems, parameters).

A linear system is three regressions: the first state on a constant, each state on the one before, and each observation
on its state. A *block* is the coefficients of one of them, or its noise covariance, which is held as a square root. The
*score* of a regression holds the sums over the steps from which its gradient and its Fisher information follow. The
*natural units* are a preconditioner: an approximate inverse of that information, which turns a gradient into a step.
A *gain* is a rise of the log-likelihood, in nats.
"""

from collections.abc import Collection, Iterable, Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..backends.compiled import NoiseScore
from .likelihood import EQUATIONS, Likelihood
from .parameters import CoefficientBlock, CoefficientUnits, CovarianceBlock, CovarianceUnits


class FitPoint(NamedTuple):
    """The parameters of some of the problems, and what the likelihood says there."""

    problems: np.ndarray  # These are the numbers of the problems.
    parameters: np.ndarray
    log_likelihood: np.ndarray  # This has the shape (problems,). It is -inf where it, or its gradient, does not exist.
    gradient: np.ndarray
    scores: list[NoiseScore]  # There is one for each regression, or none if no problem has a likelihood here.

    def take(self, chosen: np.ndarray) -> "FitPoint":
        """Return the point of the problems in a boolean mask, which must choose at least one."""
        if chosen.all():
            return self
        problems, parameters, log_likelihood, gradient = (part[chosen] for part in self[:4])
        scores = [NoiseScore(*(sums[chosen] for sums in score)) for score in self.scores]
        return FitPoint(problems, parameters, log_likelihood, gradient, scores)

    def updated(self, other: "FitPoint") -> "FitPoint":
        """Return this point with the entries of `other`, which is for some of the same problems and has scores."""
        if len(other.problems) == len(self.problems):
            return other
        places = np.searchsorted(self.problems, other.problems)

        def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            result = old.copy()
            result[places] = new
            return result

        problems, parameters, log_likelihood, gradient = map(merged, self[:4], other[:4])
        scores = [NoiseScore(*map(merged, old, new)) for old, new in zip(self.scores, other.scores, strict=True)]
        return FitPoint(problems, parameters, log_likelihood, gradient, scores)


class NaturalUnits:
    """The preconditioners of all blocks at one point, and the moves that they propose for whole parameter vectors.

    Along each direction of a noise covariance, rho is the smoothed noise's sum of squares over the sum that the system
    expects. A rho above 1 means that the data ask for more variance there. `length` is a line search's step length,
    (problems,), where 1 is the full move.
    """

    def __init__(self, point: FitPoint, units: list[CoefficientUnits | CovarianceUnits], spans: list[slice]) -> None:
        self._parameters = point.parameters
        self._blocks = list(zip(units, spans, strict=True))
        self._covariances = [(one, span) for one, span in self._blocks if isinstance(one, CovarianceUnits)]

    def _with_blocks(self, blocks: Iterable[tuple[np.ndarray, slice]]) -> np.ndarray:
        """Return a copy of the parameters in which these spans hold these values."""
        result = self._parameters.copy()
        for values, span in blocks:
            result[:, span] = values.reshape(len(result), -1)
        return result

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """Multiply a gradient by the approximate inverse of the information."""
        return self._with_blocks((units.step(gradient[:, span]), span) for units, span in self._blocks)

    def rescaled(self, length: np.ndarray) -> np.ndarray:
        """Return the parameters with each noise variance multiplied by rho ** length (MacKay's fixed-point update)."""
        return self._with_blocks((units.rescaled(length), span) for units, span in self._covariances)

    def grown(self, length: np.ndarray) -> np.ndarray:
        """Return the parameters after a Fisher scoring step that adds variance along the directions with rho > 1.

        Unlike `rescaled`, this can move a variance away from zero, where the gradient of its root vanishes.
        """
        return self._with_blocks((units.grown(length), span) for units, span in self._covariances)

    def growth_gain(self) -> np.ndarray:
        """Return the gain in nats, (problems,), that `grown` is predicted to bring at a length of 1."""
        problems = len(self._parameters)
        gains = (units.growth_gain().reshape(problems, -1).sum(1) for units, _ in self._covariances)
        return sum(gains, np.zeros(problems))


class FitObjective:
    """The log-likelihood as a function of the packed parameters.

    Args:
        likelihood: The data and the fixed arrays.
        start: The first value of each learned array, with a first dimension for the sequences or of 1.
        per_sequence: The names of the arrays that each sequence has for itself.
        diagonal: The names of the covariances that are kept diagonal.

    Attributes:
        independent: Whether each sequence is a problem of its own.
        counts: The number of observed values of each problem in each column of y, (problems, m).
        has_covariances: Whether any covariance is learned.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        start: dict[str, np.ndarray],
        per_sequence: Collection[str],
        diagonal: Collection[str],
    ) -> None:
        self._likelihood = likelihood
        self.independent = set(start) <= set(per_sequence)
        self.counts = likelihood.counts if self.independent else likelihood.counts.sum(0, keepdims=True)
        self._blocks = list(_blocks(start, per_sequence, diagonal, likelihood.counts))
        self.has_covariances = any(isinstance(block, CovarianceBlock) for block in self._blocks)
        sizes = [block.start.size // len(self.counts) for block in self._blocks]
        self._spans = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self._latest_units: tuple[FitPoint, NaturalUnits] | None = None

    def _unpacked(self, parameters: np.ndarray) -> Iterator[tuple[CoefficientBlock | CovarianceBlock, np.ndarray]]:
        """Yield each block with its part of the parameters, in the block's own shape."""
        for block, span in zip(self._blocks, self._spans, strict=True):
            yield block, parameters[:, span].reshape(-1, *block.start.shape[1:])

    def arrays(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        """Return the learned arrays, each with a first dimension for the sequences or of 1."""
        return {name: array for block, part in self._unpacked(parameters) for name, array in block.arrays(part).items()}

    def with_coefficients(self, parameters: np.ndarray, arrays: dict[str, np.ndarray]) -> np.ndarray:
        """Return the parameters with the coefficients of the learned `arrays`, and with their own covariances."""
        parts = [
            block.values(arrays) if isinstance(block, CoefficientBlock) else part
            for block, part in self._unpacked(parameters)
        ]
        return np.concatenate([part.reshape(len(parameters), -1) for part in parts], 1)

    def final_arrays(self, point: FitPoint) -> dict[str, np.ndarray]:
        """Return the learned arrays at a point of all problems.

        A learned R gets a tiny variance added, too small to change the likelihood. An R of zero would make a filter
        that starts from a large P0 lose its precision.
        """
        arrays = self.arrays(point.parameters)
        for block, part in self._unpacked(point.parameters):
            if isinstance(block, CovarianceBlock) and block.name == "R":
                arrays |= block.arrays(block.units(part, point.scores[block.equation], slice(None)).floored())
        return arrays

    def at_start(self) -> FitPoint:
        """Evaluate all problems at the start."""
        count = len(self.counts)
        return self.at(np.arange(count), np.concatenate([block.start.reshape(count, -1) for block in self._blocks], 1))

    def at(self, problems: np.ndarray, parameters: np.ndarray) -> FitPoint:
        """Evaluate the log-likelihood and its gradient, for the problems that have these numbers."""
        count = len(problems)
        each, scores = self._likelihood.evaluate(self.arrays(parameters), problems if self.independent else slice(None))
        if not scores:
            return FitPoint(problems, parameters, np.full(count, -np.inf), np.zeros_like(parameters), [])
        gradients = [block.gradient(part, scores[block.equation]) for block, part in self._unpacked(parameters)]
        gradient = np.concatenate([part.reshape(count, -1) for part in gradients], 1)
        log_likelihood = each.reshape(count, -1).sum(1)
        # A single overflow anywhere makes this sum infinite or NaN.
        total = log_likelihood + gradient.sum(1)
        for equation in {block.equation for block in self._blocks}:
            total += sum(sums.reshape(count, -1).sum(1) for sums in scores[equation])
        return FitPoint(problems, parameters, np.where(np.isfinite(total), log_likelihood, -np.inf), gradient, scores)

    def units(self, point: FitPoint) -> NaturalUnits:
        """Return the natural units at a point. The latest are kept, since the search often asks for them again."""
        if self._latest_units is None or self._latest_units[0] is not point:
            sequences = point.problems if self.independent else slice(None)
            blocks = self._unpacked(point.parameters)
            units = [block.units(part, point.scores[block.equation], sequences) for block, part in blocks]
            self._latest_units = point, NaturalUnits(point, units, self._spans)
        return self._latest_units[1]


def _blocks(
    start: dict[str, np.ndarray], per_sequence: Collection[str], diagonal: Collection[str], counts: np.ndarray
) -> Iterator[CoefficientBlock | CovarianceBlock]:
    """Split the learned arrays into blocks.

    A regression's matrix and its constant share a block if both are per sequence, or both are shared by the batch.
    """
    for number, (matrix, constant, noise) in enumerate(EQUATIONS):
        for own in (False, True):
            learned = [name if name in start and (name in per_sequence) == own else None for name in (matrix, constant)]
            if any(learned):
                yield CoefficientBlock(number, learned[0], learned[1], start, own)
        if noise in start:
            own = noise in per_sequence
            block_counts = counts if own else counts.sum(0, keepdims=True)
            is_vector = start[noise].ndim == 2  # Only R is ever held as a vector.
            yield CovarianceBlock(
                number, noise, start[noise], own, noise in diagonal, block_counts if is_vector else None
            )
