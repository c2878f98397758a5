"""The Kalman filter for a small system whose gains never repeat: each sequence has its own gaps or arrays, or the
system varies in time.

Batched 4x4 products are slow, so the many problems, or *lanes*, go in the last dimensions, and every operation is
one long vector's. Observations are taken one element at a time, which needs no factorisation.

A few long sequences are cut into chunks of time, to make more lanes (after Sarkka and Garcia-Fernandez, 2021).
A first pass finds each chunk's result as a function of the state before it. These are joined in order, and a second
pass then filters every chunk from its true start.

Lanes work on covariances, since square roots take twice as long. That cancels digits on hard systems, so each sweep
measures what it has lost, and declines unless half of them are left.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._support.cores import parallel_map
from ..._support.tensors import all_true
from ..batch import Batch
from ..kalman.step import LEAST_LEFT
from ..linalg import eye_like, symmetric
from ..patterns import seen_elements, whole_steps
from ..system.state_space import StateSpace

LARGEST = 8  # n and m
_LANES = 4096  # at a time, so that the covariances stay in cache
_MOST_VALUES = 2**23  # sequences x steps at a time
_CHUNK = 128  # steps
_FEW = 128  # sequences, below which time is cut
_CHECK_EVERY = 16  # steps
_AGREEMENT = 1e-7  # standard deviations


@dataclass(frozen=True)
class _Problem:
    """Each is (steps of a chunk, own dimensions, sequences, chunks); a dimension of 1 is shared."""

    A: Tensor
    Q: Tensor
    C: Tensor  # whitened, like y, so that R = I
    y: Tensor
    seen: Tensor  # 1 or 0 for each element of y
    drive: Tensor | None


class _Belief(NamedTuple):
    x: Tensor  # (n, columns, lanes): the mean, and in a first pass its derivative by the chunk's start
    P: Tensor  # (n, n, lanes)


def _at(array: Tensor, k: int) -> Tensor:
    return array[k if len(array) > 1 else 0]


def _times(a: Tensor, b: Tensor) -> Tensor:
    """(i, j, lanes) by (j, k, lanes)."""
    if a.shape[2:].numel() == 1:
        return (a[:, :, 0, 0] @ b.flatten(1)).unflatten(1, b.shape[1:])
    total = a[:, 0, None] * b[0]
    for j in range(1, len(b)):
        total.addcmul_(a[:, j, None], b[j])
    return total


class _Declined(Exception):
    """Lanes would not give the plain path's answer."""


def _variances(P: Tensor) -> Tensor:
    return P.diagonal().movedim(-1, 0)


def _pivots(P: Tensor) -> Tensor:
    """Each state's variance given the earlier states, (n, lanes)."""
    pivots = [P[0, 0]]
    while len(P) > 1:
        P = torch.addcmul(P[1:, 1:], P[1:, :1], P[:1, 1:] / P[0, 0].clamp_min(1e-300), value=-1)
        pivots.append(P[0, 0])
    return torch.stack(pivots)


def _kept_digits(P: Tensor, peak: Tensor, C: Tensor) -> Tensor:
    """Whether P, and the noise of the sensors C (steps, m, n, lanes), stand clear of round-off in `peak` variances."""
    observed = (C.abs().amax(0) * peak.sqrt()).sum(1)
    return (_pivots(P) >= LEAST_LEFT * peak).all() & (LEAST_LEFT * observed.square() <= 1).all()


def _sweep(problem: _Problem, belief: _Belief, states: Tensor | None) -> tuple[_Belief, Tensor]:
    """Filter all chunks at once, writing into `states` if given. Else also sum the innovations' outer products."""
    x, P = belief
    information = x.new_zeros(())
    peak = _variances(P)
    for k, y in enumerate(problem.y):
        A = _at(problem.A, k)
        x = _times(A, x)
        P = _times(A, _times(A, P).transpose(0, 1))
        P = torch.add(_at(problem.Q, k), P + P.transpose(0, 1), alpha=0.5)
        peak = torch.maximum(peak, _variances(P))
        if problem.drive is not None:
            x[:, 0] += problem.drive[k]
        for element, c in enumerate(_at(problem.C, k).split(1)):
            Pc = _times(c, P)  # (1, n, lanes)
            precision = _at(_at(problem.seen, k), element) / _times(c, Pc.transpose(0, 1)).add_(1)
            innovation = _times(c, x).neg_()  # (1, columns, lanes)
            innovation[0, 0] += y[element]
            K = (Pc * precision).transpose(0, 1)
            x.addcmul_(K, innovation)
            P = torch.addcmul(P, K, Pc, value=-1)
            if states is None:
                information = torch.addcmul(information, innovation.transpose(0, 1), innovation * precision)
        if states is not None:
            states[k] = x[:, 0]
        # A first pass needs no check of its own: the second must bear it out.
        if states is not None and (k % _CHECK_EVERY == 0 or k == len(states) - 1):
            since = problem.C if len(problem.C) == 1 else problem.C[max(0, k - _CHECK_EVERY) : k + 1]
            if not all_true(_kept_digits(P, peak, since)):
                raise _Declined
            peak = _variances(P)
    return _Belief(x, P), information


def _chunk_starts(problem: _Problem, start: _Belief, chunks: int) -> _Belief:
    """The belief before each chunk, from that before the first."""
    x, P = (array[..., 0].permute(2, 0, 1) for array in start)  # here matrices come last
    count, n, _ = x.shape
    P = P.expand(count, n, n)
    I = eye_like(P)
    identity = functional.pad(I, (1, 0))[..., None, None].repeat(1, 1, count, chunks)
    given_start, information = _sweep(problem, _Belief(identity, x.new_zeros(n, n, 1, 1)), None)
    ends, noises, sums = (
        array.permute(3, 2, 0, 1).expand(chunks, count, -1, -1) for array in (*given_start, information)
    )
    means = []
    covariances = []
    for end, noise, total in zip(ends, noises, sums, strict=True):
        means.append(x)
        covariances.append(P)
        # The chunk's innovations are e + E x_start. Condition the start on them, and carry it to the end.
        EE = total[:, 1:, 1:]
        Ee = total[:, 1:, :1]
        known = torch.linalg.solve_ex(I + P @ EE, torch.cat([x - P @ Ee, P], 2)).result
        carried = end[..., 1:] @ known
        x = carried[..., :1] + end[..., :1]
        P = symmetric(carried[..., 1:] @ end[..., 1:].mT) + noise
    return _Belief(*(torch.stack(parts).permute(2, 3, 1, 0).contiguous() for parts in (means, covariances)))


def _as_lanes(array: Tensor, chunks: int, length: int) -> Tensor:
    """(sequences or 1, steps or 1, own dimensions) in the layout of `_Problem`, padded with its last step."""
    if array.shape[1] == 1 and chunks * length > 1:
        return array.movedim(0, -1)[..., None]
    spare = chunks * length - array.shape[1]
    padded = torch.cat([array, array[:, -1:].expand(-1, spare, *array.shape[2:])], 1) if spare else array
    return padded.unflatten(1, (chunks, length)).movedim((0, 1), (-2, -1)).contiguous()


def _filter(space: StateSpace, batch: Batch, observed: np.ndarray, rows: slice, out: Tensor) -> None:
    count, steps, n = out[rows].shape
    seen = whole_steps(seen_elements(batch, observed, rows))
    if seen.shape[2] > 1 and not space.diagonal_noise:
        raise _Declined
    space = space.select(slice(batch.first_row + rows.start, batch.first_row + rows.start + count))
    y, drive = (None if part is None else part.double() for part in batch.signals(rows, slice(None), clean=False))
    A, Q, C, R, P0 = (space.over(name, slice(None)) for name in ("A", "Q", "C", "R", "P0"))
    assert y is not None and A is not None and Q is not None and C is not None and R is not None and P0 is not None
    if space.diagonal_noise:
        C = C * R.rsqrt()[..., None]
        y = y * R.rsqrt()
    else:
        whitener = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(R).L, eye_like(R), upper=False)
        C = whitener @ C
        y = torch.einsum("bkij,bkj->bki", whitener, y)
    mask = torch.from_numpy((seen[:1] if (seen == seen[0]).all() else seen).copy()).to(y)

    # Step 0 has A = I and Q = P0. It goes alone, so that the others may share their arrays.
    def problem(span: slice, A: Tensor, Q: Tensor, chunks: int, length: int) -> _Problem:
        arrays = (A, Q, C, y, mask, drive)
        parts = [array if array is None or array.shape[1] == 1 else array[:, span] for array in arrays]
        return _Problem(*(None if part is None else _as_lanes(part, chunks, length) for part in parts))  # type: ignore[arg-type]

    first = y.new_empty(1, n, count, 1)
    start = batch.initial_state(rows, n).double().T[:, None, :, None]
    belief, _ = _sweep(
        problem(slice(0, 1), eye_like(A)[None, None], P0, 1, 1), _Belief(start, 0 * _as_lanes(P0, 1, 1)[0]), first
    )
    chunks = -(-(steps - 1) // _CHUNK) if count < _FEW else 1
    length = -(-(steps - 1) // chunks)
    rest = problem(slice(1, steps), A, Q, chunks, length)
    starts = _chunk_starts(rest, belief, chunks) if chunks > 1 else belief
    states = y.new_empty(length, n, count, chunks)
    ends, _ = _sweep(rest, starts, states)
    out[rows, 0] = first[0, :, :, 0].T
    out[rows, 1:] = states.permute(2, 3, 0, 1).flatten(1, 2)[:, : steps - 1]
    if not all_true(ends.x.isfinite()) or (chunks > 1 and not _joins_up(ends, starts)):
        raise _Declined


def _joins_up(ends: _Belief, starts: _Belief) -> bool:
    """Whether each chunk ended where the next was started, on the scale of the least uncertain directions."""
    x, P = (array[..., :-1] for array in ends)
    deviations = _pivots(P).sqrt()
    allowed = _AGREEMENT * deviations[:, None] + 1e-13 * x.abs().amax(-1, keepdim=True)
    means_agree = all_true((starts.x[..., 1:] - x).abs() <= allowed)
    return means_agree and all_true((starts.P[..., 1:] - P).abs() <= _AGREEMENT * deviations[:, None] * deviations)


def filter_in_lanes(space: StateSpace, batch: Batch, observed: np.ndarray, out: Tensor) -> bool:
    """Fill `out`, or return False if this way cannot serve. R must be regular, and the steps at least 3."""
    count, steps, _ = out.shape
    most = max(1, min(_LANES, _MOST_VALUES // steps))
    shards = -(-count // most)
    shards += shards % 2 * (count >= 2 * _FEW)
    parts = [slice(count * shard // shards, count * (shard + 1) // shards) for shard in range(shards)]

    try:
        parallel_map(lambda rows: _filter(space, batch, observed, rows, out), parts, out.device)
    except _Declined:
        return False
    return True
