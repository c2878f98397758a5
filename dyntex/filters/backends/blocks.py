"""A plan as blocks of steps that are ready to apply.

For a small system, calls cost more than arithmetic. A block is linear in its state and inputs, so it is merged into
one matrix, and many equal blocks in a row are solved by a scan. Both round differently from single
steps, so neither is used where a block would magnify that: after a vague start, or with a state that grows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from ..means import Array, Means, Placement, StepMatrices, advance, matrices
from ..schedule import Schedule, StepGains

_SMALL = 40  # n + m up to which blocks are merged
_PLAIN_STEPS = 8
_STEP_MATRICES = 8  # the most that a step has
_FEW = 64  # sequences, up to which a scan is worth its extra arithmetic
_SCANNED_VALUES = 2**18
_TAME = 1e3  # the largest spread of a merged step, and the most by which a block or a scan may magnify a state


class Inputs(NamedTuple):
    """(..., steps, size) each. `drive` and `eta` may be None."""

    y: Array
    drive: Array
    eta: Array


@dataclass(frozen=True)
class Layout:
    """What a program is made for."""

    place: Placement
    n: int
    m: int
    sequences: int | None  # None if the gains come per pattern
    driven: bool
    reduced: bool = False


def _xp(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else torch


def _draws_noise(steps: list[StepMatrices]) -> bool:
    return any(step.mixing is not None and step.mixing.from_noise is not None for step in steps)


class Stepwise:
    def __init__(self, steps: list[StepMatrices]) -> None:
        self._steps = steps
        self.length = len(steps)
        self.draws_noise = _draws_noise(steps)

    def apply(self, state: Means, inputs: Inputs, out: Array) -> Means:
        outputs = []
        for k, step in enumerate(self._steps):
            state, output = advance(step, state, *(None if part is None else part[..., k, :] for part in inputs))
            outputs.append(output)
        if isinstance(out, np.ndarray):
            np.stack(outputs, -2, out=out)
        else:  # one write for the block, since autograd copies `out` for each
            out[:] = torch.stack(outputs, -2)
        return state


class _Merged(NamedTuple):
    """[outputs, new state] = [state, y, drive, eta] @ [to_outputs, to_state], all flat."""

    steps: int
    draws_noise: bool
    to_outputs: Array
    to_state: Array


def _merge(steps: list[StepMatrices], layout: Layout) -> _Merged:
    """Find the matrix by running the identity."""
    n = layout.n
    length = len(steps)
    like = steps[0].A
    xp = _xp(like)
    draws_noise = _draws_noise(steps)
    state_sizes = [n] * (1 if steps[0].mixing is None else len(Means._fields))
    sizes = [*state_sizes, length * layout.m, length * n * layout.driven, length * n * draws_noise]
    identity = xp.eye(sum(sizes), dtype=like.dtype, device=like.device)
    ends = np.cumsum(sizes).tolist()
    *state, y, drive, eta = (identity[:, end - size : end] for size, end in zip(sizes, ends, strict=True))
    inputs = Inputs(*(part.reshape(len(part), length, -1) if part.shape[1] else None for part in (y, drive, eta)))
    outputs = xp.empty((len(identity), length, n), dtype=like.dtype, device=like.device)
    after = Stepwise(steps).apply(Means(*state), inputs, outputs)
    to_state = xp.concatenate([part for part in after if part is not None], 1)
    return _Merged(length, draws_noise, outputs.reshape(len(identity), -1), to_state)


def _safe_repeats(merged: _Merged, wanted: int) -> int:
    """How many of the block may be taken at once, up to `wanted`: so many that no state is much magnified.

    A state's factor on itself does not depend on its unit, so the diagonal is what is watched.
    """
    transition = merged.to_state[: merged.to_state.shape[1]]
    repeats = 0
    while repeats < wanted and bool(abs(transition.diagonal()).max() <= _TAME):
        repeats = max(1, 2 * repeats)
        transition = transition @ transition
    return min(repeats, wanted)


class Repeated:
    """A merged block, one or more times in a row."""

    def __init__(self, merged: _Merged, repeats: int) -> None:
        self._merged = merged
        self._repeats = repeats
        self.length = merged.steps * repeats
        self.draws_noise = merged.draws_noise

    def apply(self, state: Means, inputs: Inputs, out: Array) -> Means:
        xp = _xp(out)
        batch, _, n = out.shape
        to_outputs = self._merged.to_outputs
        to_state = self._merged.to_state
        held = to_state.shape[1]
        shape = batch, self._repeats, -1
        given = [xp.broadcast_to(part, (batch, *part.shape[1:])).reshape(shape) for part in inputs if part is not None]
        starts = xp.concatenate([part for part in state if part is not None], 1)[:, None]
        if self._repeats > 1:
            pushes = xp.concatenate(given, 2)[:, :-1] @ to_state[held:]
            starts = _scan(xp.concatenate([starts, pushes], 1), to_state[:held])
        rows = xp.concatenate([starts, *given], 2)  # (batch, repeats, everything that a block reads)
        if xp is np and self._repeats == 1:
            np.matmul(rows[:, 0], to_outputs, out=out.reshape(batch, -1))
        else:
            out[:] = (rows @ to_outputs).reshape(out.shape)
        after = rows[:, -1] @ to_state
        return Means(*(after[:, start : start + n] for start in range(0, held, n)))


def _scan(terms: Array, transition: Array) -> Array:
    """s_j = s_(j-1) transition + terms_j along dimension 1, by doubling."""
    reach = 1
    while reach < terms.shape[1]:
        terms = _xp(terms).concatenate([terms[:, :reach], terms[:, reach:] + terms[:, :-reach] @ transition], 1)
        transition = transition @ transition
        reach *= 2
    return terms


Block = Stepwise | Repeated


def _pieces(plan: Schedule, length: int, most_repeats: int) -> Iterator[tuple[list[StepGains], int]]:
    """Lists of at most `length` gains, each with the number of times that it comes in a row."""
    pending: list[StepGains] = []
    for gains, steps in plan:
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


def program(plan: Schedule, layout: Layout) -> Iterator[Block]:
    merging = layout.sequences is not None and layout.n + layout.m <= _SMALL
    length = _PLAIN_STEPS
    most_repeats = 1
    if layout.sequences is not None and merging:
        # A merged block costs its length squared for each sequence, and one call for all.
        length = max(4, 64 // max(layout.n, layout.m))
        if layout.sequences <= _FEW:
            most_repeats = max(1, _SCANNED_VALUES // (64 * layout.sequences))
    rows = lru_cache(_STEP_MATRICES)(layout.place.rows)  # A and the sensor are mostly those of the step before
    last: list[StepGains] = []
    for gains, repeats in _pieces(plan, length, most_repeats):
        if gains != last:
            last = gains
            placed = {one: matrices(one, rows, layout.reduced) for one in set(gains)}
            steps = [placed[one] for one in gains]
            worthwhile = merging and len(steps) > 1 and (repeats > 1 or most_repeats == 1)
            tame = worthwhile and max(one.kalman.spread for one in gains) <= _TAME
            with np.errstate(over="ignore", invalid="ignore"):
                merged = _merge(steps, layout) if tame else None
                at_once = 0 if merged is None else _safe_repeats(merged, most_repeats if repeats > 1 else 1)
        if merged is None or not at_once:
            yield from [Stepwise(steps)] * repeats
        else:
            yield from (Repeated(merged, min(at_once, repeats - done)) for done in range(0, repeats, at_once))
