"""Computes a filter's exact perceptual distance: how far the distribution of its output is from the prior's.

The prior is the distribution of the n true states, x_k = A x_(k-1) + N(0, Q). Over a window of steps, they and the
filter's output are both Gaussian, with the same mean. Let U and V be roots of the two covariances, which are U U' and
V V'. The Wasserstein-2 (Gelbrich) distance is then

    d = min |U - V O| over orthogonal O,      d^2 = |U|^2 + |V|^2 - 2 (the sum of the singular values of V' U),

in the Frobenius norm and in the states' units. Both processes are linear recursions that white noise drives, so U and V
are built by stepping through the window. Only roots are carried, never covariances, because near zero d^2 is a small
difference of large traces.

A filter comes as a schedule, which holds its gains for each step. The Kalman filter adds F xi_k to its prediction,
where xi_k is the whitened innovation. A perceptual filter also mixes in fresh noise, and may have a memory u: a white
vector that stands for what it has observed so far. The per-sample filter is the perceptual filter that gives each step
alone the prior's distribution, by magnifying the Kalman estimate.

In a long gap in the observations, the per-sample filter's distance over a window has jumps. They are real. Once a mode
of the Kalman estimate has decayed to round-off, that filter stops magnifying it and draws fresh noise in its place.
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

# Roots that differ by this share of the prior's count as equal. Less would spend an SVD on each window of a perfect
# filter, and more would overstate small distances.
_EQUAL_ROOTS = 1e-11
# A state's root has reached its steady state once it changes by this share. Less would never be reached, and more would
# freeze it too early.
_STEADY_ROOT = 1e-14
# If d^2 is under this share of the traces, the short formula has cancelled too many digits. Less would lose accuracy,
# and more would compute singular vectors without need.
_CANCELLATION = 1e-4
_WINDOWS_AT_ONCE = 64  # More hold more roots in memory, and fewer leave threads idle.


class _Transition(NamedTuple):
    """This is one step of a linear recursion: output = to_output [state; white], and likewise for the next state."""

    to_output: Tensor
    to_state: Tensor


class _RootedTransition(NamedTuple):
    """This is a transition, with a root of the covariance of the state that enters it."""

    step: _Transition
    root: Tensor


def _filter_transition(gains: StepGains, old_size: int) -> _Transition:
    """Return the transition of a filter at one step, for an entering state of `old_size` values.

    The state is [x; u]: the sum x_k = A x_(k-1) + J_k of the filter's increments, and its memory u. The gain gives
    [J_k; u_k] from u_(k-1), the white innovation and fresh noise. The Kalman filter has only the innovation's part. The
    per-sample filter does not accumulate, so its x stays zero and its output is J_k alone.
    """
    A = gains.kalman.A
    update = gains.kalman.update
    n = len(A)
    gain = gains.perceptual or PerceptualGain(None, None if update is None else update.F, None)
    parts = [matrix for matrix in (gain.from_memory, gain.from_innovation, gain.from_noise) if matrix is not None]
    rows = len(parts[0]) if parts else n
    from_u = A.new_zeros(rows, old_size - n) if gain.from_memory is None else gain.from_memory
    from_white = [matrix for matrix in (gain.from_innovation, gain.from_noise) if matrix is not None]
    to_increment = torch.cat([A.new_zeros(rows, n), from_u, *from_white], 1)
    to_prediction = functional.pad(A, (0, to_increment.shape[1] - n))
    output = to_prediction + to_increment[:n]
    return _Transition(output, torch.cat([output if gain.accumulate else to_prediction, to_increment[n:]]))


def _filter_transitions(schedule: Schedule, n: int) -> Iterator[_Transition]:
    """Yield a filter's transition at each step. While its gains hold, the same object is yielded again."""
    last: tuple[StepGains, int] | None = None
    size = n
    for gains in each_step(schedule):
        if (gains, size) != last:
            last = gains, size
            step = _filter_transition(gains, size)
        size = len(step.to_state)
        yield step


def _prior_transitions(space: StateSpace, steps: int) -> Iterator[_Transition]:
    """Yield the transitions x_k = A x_(k-1) + Q^(1/2) w_k. A constant system repeats one object from step 1."""
    roots = NoiseRoots(space)
    for k in range(steps):
        if k < 2 or space.gains_vary:
            matrix = torch.cat([space.at("A", k), roots.at(k).L], 1)
            step = _Transition(matrix, matrix)
        yield step


def _applied(matrix: Tensor, root: Tensor) -> Tensor:
    """Return a root of the covariance of `matrix` [state; white], where the state's covariance has the given root.

    The result's first columns belong to the same sources of noise as the columns of `root`, and the rest are new.
    """
    return torch.cat([product(matrix[:, : len(root)], root), matrix[:, len(root) :]], 1)


def _with_roots(steps: Iterable[_Transition], start: Tensor) -> Iterator[_RootedTransition]:
    """Yield each transition with the root of its entering state, which is `start` for the first.

    Once neither changes any more, the same object is yielded again, so that equal windows can be recognised.
    """
    root = start
    rooted = None
    for step in steps:
        if rooted is None or rooted.step is not step or rooted.root is not root:
            rooted = _RootedTransition(step, root)
            after = triangular(_applied(step.to_state, root))
            if after.shape != root.shape or not all_true((after - root).norm() <= _STEADY_ROOT * root.norm()):
                root = after
        yield rooted


def _window_root(transitions: tuple[_RootedTransition, ...]) -> Tensor:
    """Return the triangular root of the joint covariance of a window's outputs, (window * n, window * n)."""
    root = transitions[0].root
    rows = []
    for step, _ in transitions:
        rows.append(_applied(step.to_output, root))
        if len(rows) < len(transitions):
            root = _applied(step.to_state, root)
    width = rows[-1].shape[1]
    return triangular(torch.cat([functional.pad(row, (0, width - row.shape[1])) for row in rows]))


def _distance(window: tuple[tuple[_RootedTransition, ...], tuple[_RootedTransition, ...]]) -> Tensor:
    """Return the distance d between the prior's window and the filter's, by the cheapest way that is accurate."""
    U, V = map(_window_root, window)
    aligned = (U - V).norm()  # This is the value at O = I. Equal covariances have equal triangular roots.
    if all_true(aligned <= _EQUAL_ROOTS * U.norm()):
        return aligned
    overlap = product(V.T, U)
    traces = U.square().sum() + V.square().sum()
    square = traces - 2 * torch.linalg.svdvals(overlap).sum()
    if all_true(square > _CANCELLATION * traces):
        return square.sqrt()
    # The best O is the polar factor of V' U (the orthogonal Procrustes problem).
    left, _, right = torch.linalg.svd(overlap)
    return torch.minimum(aligned, (U - product(V, left, right)).norm())


def _windows(
    transitions: Iterable[_RootedTransition], window: int, stride: int
) -> Iterator[tuple[_RootedTransition, ...]]:
    """Yield `window` consecutive transitions at a time, starting at steps 0, stride, 2 stride and so on."""
    recent: deque[_RootedTransition] = deque(maxlen=window)
    for k, rooted in enumerate(transitions):
        recent.append(rooted)
        if len(recent) == window and (k + 1 - window) % stride == 0:
            yield tuple(recent)


def exact_distances(space: StateSpace, schedule: Schedule, steps: int, window: int, stride: int) -> Tensor:
    """Return the distance for each window of `window` steps that starts at 0, stride, 2 stride and so on.

    `schedule` gives the filter's gains for `steps` steps of the system `space`. The result is (windows,), in float64.
    """
    zero_root = 0 * eye_like(space.arrays["A"])  # No randomness enters before step 0.
    priors = _windows(_with_roots(_prior_transitions(space, steps), zero_root), window, stride)
    outputs = _windows(_with_roots(_filter_transitions(schedule, space.n), zero_root), window, stride)
    pairs = zip(priors, outputs, strict=True)
    distances = []
    while some := list(islice(pairs, _WINDOWS_AT_ONCE)):
        # In the steady state, windows consist of the same objects, and are computed once.
        keys = [tuple(map(id, prior + output)) for prior, output in some]
        distinct = dict(zip(keys, some, strict=True))
        found = dict(zip(distinct, parallel_map(_distance, list(distinct.values()), zero_root.device), strict=True))
        distances += [found[key] for key in keys]
    return torch.stack(distances)
