"""A filter's exact perceptual distance: how far its output's distribution is from the prior's.

The output is a linear function of white innovations and white noise. So a window of it is G w for a white w, as
the prior's is F w, and their Wasserstein-2 (Gelbrich) distance is the least |F - G O| over orthogonal O.
Both have the prior's mean. Factors are carried throughout: near zero the distance is a difference of large traces.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._support.cores import parallel_map
from .._support.tensors import all_true
from .kalman.roots import NoiseRoots
from .linalg import eye_like, product, triangular
from .perceptual.gains import PerceptualGain
from .schedule import Schedule, StepGains, each_step
from .system.state_space import StateSpace

_ROUND_OFF = 1e-11  # relative to the prior's factor
_AT_ONCE = 64  # windows


class _Step(NamedTuple):
    """[output; state] = [shown; carried] [old state; white]."""

    shown: Tensor
    carried: Tensor


class _Moment(NamedTuple):
    step: _Step
    before: Tensor  # a factor of the old state's covariance


def _filter_step(gains: StepGains, old_size: int) -> _Step:
    """The state is the accumulated output, then u."""
    A = gains.kalman.A
    update = gains.kalman.update
    n = len(A)
    blend = gains.perceptual or PerceptualGain(None, None if update is None else update.F, None)
    parts = [matrix for matrix in (blend.from_memory, blend.from_innovation, blend.from_noise) if matrix is not None]
    rows = len(parts[0]) if parts else n
    from_u = A.new_zeros(rows, old_size - n) if blend.from_memory is None else blend.from_memory
    mix = torch.cat(
        [A.new_zeros(rows, n), from_u, *(m for m in (blend.from_innovation, blend.from_noise) if m is not None)], 1
    )
    base = functional.pad(A, (0, mix.shape[1] - n))
    shown = base + mix[:n]
    return _Step(shown, torch.cat([shown if blend.accumulate else base, mix[n:]]))


def _filter_steps(plan: Schedule, n: int) -> Iterator[_Step]:
    last: tuple[StepGains, int] | None = None
    size = n
    for gains in each_step(plan):
        if (gains, size) != last:
            last = gains, size
            step = _filter_step(gains, size)
        size = len(step.carried)
        yield step


def _prior_steps(space: StateSpace, steps: int) -> Iterator[_Step]:
    roots = NoiseRoots(space)
    for k in range(steps):
        if k < 2 or space.gains_vary:
            matrix = torch.cat([space.at("A", k), roots.at(k).L], 1)
            step = _Step(matrix, matrix)
        yield step


def _applied(matrix: Tensor, state: Tensor) -> Tensor:
    """A factor of matrix [state; white], whose first columns are those of `state`."""
    return torch.cat([product(matrix[:, : len(state)], state), matrix[:, len(state) :]], 1)


def _moments(steps: Iterable[_Step], start: Tensor) -> Iterator[_Moment]:
    """Once neither the step nor the factor changes, the same object comes again."""
    state = start
    moment = None
    for step in steps:
        if moment is None or moment.step is not step or moment.before is not state:
            moment = _Moment(step, state)
            after = triangular(_applied(step.carried, state))
            if after.shape != state.shape or not all_true((after - state).norm() <= 1e-14 * state.norm()):
                state = after
        yield moment


def _window_factor(moments: tuple[_Moment, ...]) -> Tensor:
    state = moments[0].before
    rows = []
    for step, _ in moments:
        rows.append(_applied(step.shown, state))
        if len(rows) < len(moments):
            state = _applied(step.carried, state)
    width = rows[-1].shape[1]
    return triangular(torch.cat([functional.pad(row, (0, width - row.shape[1])) for row in rows]))


def _distance(window: tuple[tuple[_Moment, ...], tuple[_Moment, ...]]) -> Tensor:
    F, G = map(_window_factor, window)
    if all_true(
        (aligned := (F - G).norm()) <= _ROUND_OFF * F.norm()
    ):  # equal covariances have equal triangular factors
        return aligned
    overlap = product(G.T, F)
    traces = F.square().sum() + G.square().sum()
    square = traces - 2 * torch.linalg.svdvals(overlap).sum()
    if all_true(square > 1e-4 * traces):
        return square.sqrt()
    U, _, Vh = torch.linalg.svd(overlap)
    return torch.minimum(aligned, (F - product(G, U, Vh)).norm())


def _windows(moments: Iterable[_Moment], window: int, stride: int) -> Iterator[tuple[_Moment, ...]]:
    recent: deque[_Moment] = deque(maxlen=window)
    for k, moment in enumerate(moments):
        recent.append(moment)
        if len(recent) == window and (k + 1 - window) % stride == 0:
            yield tuple(recent)


def exact_distances(space: StateSpace, plan: Schedule, steps: int, window: int, stride: int) -> Tensor:
    """For the windows that start at 0, stride, 2 stride and so on."""
    nothing = 0 * eye_like(space.arrays["A"])
    priors = _windows(_moments(_prior_steps(space, steps), nothing), window, stride)
    outputs = _windows(_moments(_filter_steps(plan, space.n), nothing), window, stride)
    pairs = zip(priors, outputs, strict=True)
    distances = []
    while some := list(islice(pairs, _AT_ONCE)):
        keys = [tuple(map(id, prior + output)) for prior, output in some]
        distinct = dict(zip(keys, some, strict=True))
        found = dict(zip(distinct, parallel_map(_distance, list(distinct.values()), nothing.device), strict=True))
        distances += [found[key] for key in keys]
    return torch.stack(distances)
