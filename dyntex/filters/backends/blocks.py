"""A gain schedule as blocks of steps that are ready to apply.

For a small system, calls cost more than arithmetic. A block of steps is linear in the means and the data, so it is
*merged* into one matrix, and many equal blocks in a row are solved by a parallel scan. Both round differently from
single steps, so neither is used where a block would magnify that: after a vague start, or with a state that grows.

A *schedule* gives the gains of consecutive steps as *segments*, each of which is a set of gains and the number of steps
that it serves. The *means* are the vectors that a filter carries: the Kalman state and, in a perceptual filter, its
last output and its memory. A *pattern* is one sequence's mask of observed values, and its *members* are the sequences
that have it. The *control term* is the known part of a step's change, state_offset + control u. A *perceptual* filter
adds noise to its output, so that it is distributed like the true states. The PKF is the Perceptual Kalman Filter. A
start is *vague* if P0 is huge, which shows in a step's `uncertainty_ratio` of the prediction to the noise.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..means import Array, Means, StepMatrices, advance, step_matrices
from ..schedule import Schedule, StepGains

# Blocks are merged up to this n + m. Beyond it, a merged matrix costs more arithmetic than the calls that it saves.
_MAX_MERGED_SIZE = 40
# A merged block covers about this many values of the state or of y, and at least `_MIN_MERGED_STEPS` steps. Its cost
# for each sequence grows with the square of its length, and the number of calls falls with that length.
_MERGED_VALUES = 64
_MIN_MERGED_STEPS = 4
# A block that is not merged has this many steps, whose noise is drawn in one go. On a CPU, a longer block's data falls
# out of the cache. On a GPU, a shorter one needs more launches for each step.
_PLAIN_STEPS_ON_CPU = 8
_PLAIN_STEPS_ON_GPU = 32
# A scan does extra arithmetic to save calls, which pays up to this many sequences.
_MAX_SCANNED_SEQUENCES = 64
# One scan covers about this many values. More would fall out of the cache.
_SCANNED_VALUES = 2**18
# A merged block or a scan may magnify a state by this factor, and a merged step's prediction may be this many times as
# uncertain as the noise. Each factor of ten costs a digit of the result.
_MAX_MAGNIFICATION = 1e3
# This many converted matrices are remembered, which covers those of two steps.
_REMEMBERED_MATRICES = 16


class BlockInputs(NamedTuple):
    """The data of one block. Each is (..., steps, size), and the last two may be None."""

    y: Array
    control_term: Array
    eta: Array


def _library(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else torch


class StepwiseBlock(NamedTuple):
    """A block that takes its steps one by one."""

    steps: list[StepMatrices]

    @property
    def length(self) -> int:
        """The number of steps."""
        return len(self.steps)

    @property
    def draws_noise(self) -> bool:
        """Whether any step needs white noise."""
        return any(step.perceptual is not None and step.perceptual.from_noise is not None for step in self.steps)

    def apply(self, means: Means, inputs: BlockInputs, out: Array) -> Means:
        """Write the outputs into `out` (..., steps, n), and return the new means."""
        library = _library(out)
        by_step = ([None] * self.length if part is None else library.moveaxis(part, -2, 0) for part in inputs)
        outputs = []
        for step, y, control_term, eta in zip(self.steps, *by_step, strict=True):
            means, output, _ = advance(step, means, y, control_term, eta)
            outputs.append(output)
        if library is np:
            np.stack(outputs, -2, out=out)
        else:  # The block makes one write, since autograd copies `out` for each.
            out[:] = torch.stack(outputs, -2)
        return means


class MergedBlock(NamedTuple):
    """A block as two matrices, applied one or more times in a row.

    With everything flattened into rows, [outputs, new means] = [means, y, control term, eta] @ [to_outputs, to_means].
    """

    to_outputs: Array
    to_means: Array
    steps: int
    draws_noise: bool
    repeats: int = 1

    @property
    def length(self) -> int:
        """The number of steps in all repeats."""
        return self.steps * self.repeats

    def apply(self, means: Means, inputs: BlockInputs, out: Array) -> Means:
        """Write the outputs into `out` (sequences, steps, n), and return the new means.

        The last two dimensions of `out` must be contiguous, so that flattening them makes no copy.
        """
        library = _library(out)
        count, _, n = out.shape
        carried = self.to_means.shape[1]
        shape = count, self.repeats, -1
        data = [library.broadcast_to(one, (count, *one.shape[1:])).reshape(shape) for one in inputs if one is not None]
        starts = library.concatenate([part for part in means if part is not None], 1)[:, None]
        if self.repeats > 1:
            from_data = library.concatenate(data, 2)[:, :-1] @ self.to_means[carried:]
            starts = _scan(library.concatenate([starts, from_data], 1), self.to_means[:carried])
        rows = library.concatenate([starts, *data], 2)  # This is (sequences, repeats, all that a block reads).
        if library is np and self.repeats == 1:
            np.matmul(rows[:, 0], self.to_outputs, out=out.reshape(count, -1))
        else:
            out[:] = (rows @ self.to_outputs).reshape(out.shape)
        after = rows[:, -1] @ self.to_means
        return Means(*(after[:, start : start + n] for start in range(0, carried, n)))


Block = StepwiseBlock | MergedBlock


def _scan(terms: Array, transition: Array) -> Array:
    """Solve s_j = s_(j-1) transition + terms_j along dimension 1, by doubling the reach in each pass."""
    reach = 1
    while reach < terms.shape[1]:
        later = terms[:, reach:] + terms[:, :-reach] @ transition
        terms = _library(terms).concatenate([terms[:, :reach], later], 1)
        transition = transition @ transition
        reach *= 2
    return terms


def _safe_repeats(block: MergedBlock, wanted: int) -> int:
    """Return how many repeats may be taken at once, up to `wanted`, before a state grows too much from itself.

    The factor of a state on itself does not depend on its unit, so the diagonal of the transition is what is watched.
    That catches exponential growth. The polynomial growth of an integrator is off the diagonal, and is let pass.
    """
    transition = block.to_means[: block.to_means.shape[1]]
    repeats = 0
    while repeats < wanted and bool(abs(transition.diagonal()).max() <= _MAX_MAGNIFICATION):
        repeats = max(1, 2 * repeats)
        transition = transition @ transition
    return min(repeats, wanted)


def _pieces(schedule: Schedule, length: int, most_repeats: int) -> Iterator[tuple[list[StepGains], int]]:
    """Cut a schedule into lists of at most `length` gains, each with the number of times that it comes in a row."""
    pending: list[StepGains] = []
    for gains, steps in schedule:
        while steps:
            if not pending and steps >= length:
                repeats = min(steps // length, most_repeats)
                yield [gains] * length, repeats
                steps -= repeats * length
                continue
            taken = min(steps, length - len(pending))
            pending += [gains] * taken
            steps -= taken
            if len(pending) == length:
                yield pending, 1
                pending = []
    if pending:
        yield pending, 1


class BlockMaker:
    """Turn schedules into blocks on the CPU, for data like `y` (batch, steps, m) and for n states.

    `sequences` is the number of sequences that share the gains, or None if the gains come as a batch of patterns. With
    `numpy`, the blocks hold NumPy arrays.
    """

    def __init__(self, y: Tensor, n: int, sequences: int | None, has_control: bool, numpy: bool) -> None:
        self.dtype = y.dtype
        self._n, self._m = n, y.shape[-1]
        self._has_control = has_control
        self._numpy = numpy
        self._converted: dict[int, tuple[Tensor, Array]] = {}

        self._merges = sequences is not None and n + self._m <= _MAX_MERGED_SIZE
        self._length = _PLAIN_STEPS_ON_CPU if y.device.type == "cpu" else _PLAIN_STEPS_ON_GPU
        self._has_many_sequences = sequences is not None and sequences > _MAX_SCANNED_SEQUENCES
        self._most_repeats = 1
        if sequences is not None and self._merges:
            self._length = max(_MIN_MERGED_STEPS, _MERGED_VALUES // max(n, self._m))
            if not self._has_many_sequences:
                self._most_repeats = _SCANNED_VALUES // (_MERGED_VALUES * sequences)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_converted": {}}  # Its keys are ids, which mean nothing in a copy.

    def _transposed(self, matrix: Tensor) -> Array:
        """Transpose a matrix and give it the data's form. The latest are remembered, since steps share A and C."""
        entry = self._converted.pop(id(matrix), None)
        if entry is None:
            converted = matrix.to(self.dtype)
            entry = matrix, converted.detach().numpy().mT if self._numpy else converted.mT
        if not matrix.requires_grad:
            self._converted[id(matrix)] = entry
        if len(self._converted) > _REMEMBERED_MATRICES:
            del self._converted[next(iter(self._converted))]
        return entry[1]

    def _merged(self, block: StepwiseBlock) -> MergedBlock:
        """Find the matrices of a block by applying it to the rows of the identity."""
        n, length, like = self._n, block.length, block.steps[0].A
        library = _library(like)
        sizes = [n] * (1 if block.steps[0].perceptual is None else len(Means._fields))
        sizes += [length * self._m, length * n * self._has_control, length * n * block.draws_noise]
        identity = library.eye(sum(sizes), dtype=like.dtype)
        ends = np.cumsum(sizes).tolist()
        *means, y, control_term, eta = (identity[:, end - size : end] for size, end in zip(sizes, ends, strict=True))
        data = (part.reshape(len(part), length, -1) if part.shape[1] else None for part in (y, control_term, eta))
        outputs = library.empty((len(identity), length, n), dtype=like.dtype)
        after = block.apply(Means(*means), BlockInputs(*data), outputs)
        to_means = library.concatenate([part for part in after if part is not None], 1)
        return MergedBlock(outputs.reshape(len(identity), -1), to_means, length, block.draws_noise)

    def blocks(self, schedule: Schedule) -> Iterator[Block]:
        """Yield the blocks that take the steps of a schedule, in order."""
        last: list[StepGains] = []
        for gains, repeats in _pieces(schedule, self._length, self._most_repeats):
            if gains != last:
                last = gains
                matrices = {one: step_matrices(one, self._transposed) for one in set(gains)}
                stepwise = StepwiseBlock([matrices[one] for one in gains])
                # Merging costs as much as running a few sequences, so few sequences merge only a block that repeats.
                pays = self._merges and len(gains) > 1 and (repeats > 1 or self._has_many_sequences)
                is_safe = pays and max(one.kalman.uncertainty_ratio for one in gains) <= _MAX_MAGNIFICATION
                with np.errstate(over="ignore", invalid="ignore"):
                    merged = self._merged(stepwise) if is_safe else None
                    at_once = 0 if merged is None else _safe_repeats(merged, self._most_repeats if repeats > 1 else 1)
            if merged is None or not at_once:
                yield from [stepwise] * repeats
            else:
                yield from (
                    merged._replace(repeats=min(at_once, repeats - done)) for done in range(0, repeats, at_once)
                )
