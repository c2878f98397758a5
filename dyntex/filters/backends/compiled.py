"""The Kalman filter, log-likelihood, smoother and score of a small system on a CPU, by the kernel in small_kalman.c.

A step of a small system is so little arithmetic that torch spends nearly all its time on the calls. The kernel is a
plain loop instead. It carries each covariance as U D U' factors, so vague starts and singular covariances cost neither
precision nor time. It is compiled when dyntex is installed. Where there was no C compiler, torch does the same work.

The system is x_0 = initial_mean + N(0, P0), x_k = A x_(k-1) + drive + N(0, Q) and y_k = C x_k + offset + N(0, R), with
n states and m observed values. The drive is the known part of a transition, from the state offset and the inputs. The
score is the gradient of the log-likelihood. A shard is a range of sequences that one thread passes to the kernel.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from importlib import import_module
from itertools import accumulate, pairwise
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.cores import parallel_map

# These follow the order and the limit in job.h.
_SYSTEM_ARRAYS = ("A", "Q", "C", "R", "P0", "initial_mean", "drive", "offset")
_STEP_OUTPUTS = ("means", "covariances", "smoothed_means", "smoothed_covariances", "lag_one_covariances")
_MAX_STATES = 64
_SEQUENCES_SHARING_COVARIANCES = 32

# One call of the kernel, and so one thread, gets about this many nanoseconds of work. With less, starting the threads
# costs more than they save. With more, mid-sized batches stay on one core and Ctrl-C waits longer.
_SHARD_NANOSECONDS = 4e6

# These rough costs only choose between the kernel and torch, and size the shards. A wrong value costs time near the
# point where the two are level, and never changes a result. All are in nanoseconds, and a product is one
# multiplication and addition.
_KERNEL_PER_OBSERVED_VALUE = 6.0
_KERNEL_PER_COVARIANCE_PRODUCT = 0.22
_KERNEL_PER_MEAN_PRODUCT = 0.5
_TORCH_PER_DESIGNED_STEP = 200e3  # This is the overhead of the calls that make one step of the covariance recursion.
_TORCH_PER_MEAN = 35.0
_TORCH_PER_MEAN_PRODUCT = 0.15
_TORCH_PER_SETTLED_STEP = 500.0  # This is the least that a step of a whole batch takes, once the gains have converged.


class NoiseScore(NamedTuple):
    """The sums over steps that make up the score of one regression, target = B [x; 1] + noise.

    Here u is the smoothed noise divided by the noise's covariance, and z is [smoothed x; 1]. The gradient of the
    log-likelihood with respect to the noise's covariance is (squares - information) / 2. The first dimension is for the
    sequences, or is 1 if they are summed. For a diagonal R, `squares` and `information` hold only their diagonals.
    """

    squares: np.ndarray  # This is sum u u', of shape (sequences, size, size).
    information: np.ndarray  # This is sum Cov(u), which is what the system expects `squares` to be.
    gradient: np.ndarray  # This is the gradient with respect to B, of shape (sequences, size, n + 1).
    regressors: np.ndarray  # This is sum z z', of shape (sequences, n + 1, n + 1).


@cache
def _kernel() -> ModuleType | None:
    try:
        return import_module(".small_kalman", __package__)
    except ImportError:
        return None


def is_available() -> bool:
    """Return whether the C kernel was compiled when dyntex was installed."""
    return _kernel() is not None


def accepts(n: int) -> bool:
    """Return whether the kernel is there and takes a system of n states."""
    return is_available() and n <= _MAX_STATES


def _mean_products(n: int, m: int) -> int:
    return n**2 + 2 * m * n


def _kernel_nanoseconds(n: int, m: int, diagonal_noise: bool) -> tuple[float, float]:
    """Estimate the kernel's time for one step of a covariance, and for one step of a sequence's mean."""
    mean_products = _mean_products(n, m) + (0 if diagonal_noise else m**2)
    return (
        _KERNEL_PER_COVARIANCE_PRODUCT * (3 * n**3 + 2 * m * n**2) + _KERNEL_PER_OBSERVED_VALUE * (n + m),
        _KERNEL_PER_MEAN_PRODUCT * mean_products + _KERNEL_PER_OBSERVED_VALUE * m,
    )


def suits(n: int, m: int, *, diagonal_noise: bool, sequences: int, shared_gains: bool, design_share: float = 1) -> bool:
    """Return whether the kernel is there, takes this size of system, and should be faster than a schedule in torch.

    `shared_gains` says that all sequences have the same gaps and the same A, Q, C, R and P0. Otherwise torch needs many
    covariance recursions, and the kernel always wins. If they do, torch runs one recursion, and only for the
    `design_share` of the steps in which it has not converged. It then moves all the means by large matrix products, at
    which BLAS beats the kernel.
    """
    if not accepts(n) or not shared_gains:
        return accepts(n)
    covariance, mean = _kernel_nanoseconds(n, m, diagonal_noise)
    in_kernel = sequences * mean + math.ceil(sequences / _SEQUENCES_SHARING_COVARIANCES) * covariance
    means_in_torch = sequences * (_TORCH_PER_MEAN + _TORCH_PER_MEAN_PRODUCT * _mean_products(n, m))
    return in_kernel < design_share * _TORCH_PER_DESIGNED_STEP + _TORCH_PER_SETTLED_STEP + means_in_torch


def _extents(leading: tuple[int, ...], lengths: Sequence[int] | None) -> np.ndarray:
    """Return (first row, length) of each sequence, for data of shape (batch, steps, m) or packed as (rows, m)."""
    if len(leading) == 1:
        counts = np.array(leading if lengths is None else lengths, np.int64)
        return np.stack([counts.cumsum() - counts, counts], 1)
    batch, steps = leading
    counts = np.full(batch, steps, np.int64) if lengths is None else np.array(lengths, np.int64)
    return np.stack([np.arange(batch) * steps, counts], 1)


def _kernel_inputs(arrays: Mapping[str, np.ndarray], y: np.ndarray) -> list[np.ndarray]:
    """Return the system's arrays and y in the kernel's order, each contiguous and with three dimensions."""
    n, m = arrays["A"].shape[-1], y.shape[-1]
    inputs = []
    for name in _SYSTEM_ARRAYS:
        array = arrays[name] if name in arrays else np.zeros((1, 1, m if name == "offset" else n))
        inputs.append(np.ascontiguousarray(array, np.float64).reshape(*array.shape[:2], -1))
    return [*inputs, np.ascontiguousarray(y, np.float64).reshape(1, -1, m)]


def _shards(arrays: Mapping[str, np.ndarray], extents: np.ndarray) -> list[tuple[int, int]]:
    """Split the sequences into ranges (first, stop) that hold about equal work.

    The split does not depend on the number of cores, so neither does the round-off in a sum over sequences.
    """
    if len(extents) == 1:
        return [(0, 1)]
    m, n = arrays["C"].shape[-2:]
    work = extents[:, 1].cumsum() * sum(_kernel_nanoseconds(n, m, arrays["R"].ndim == 3))
    if work[-1] < 2 * _SHARD_NANOSECONDS:
        return [(0, len(extents))]
    # A shard holds whole groups of sequences that can share their covariances, unless that leaves a single shard.
    unit = _SEQUENCES_SHARING_COVARIANCES if len(extents) >= 2 * _SEQUENCES_SHARING_COVARIANCES else 1
    starts = np.flatnonzero(np.diff(work // _SHARD_NANOSECONDS)) + 1
    return list(pairwise(np.unique([0, *(starts // unit * unit), len(extents)]).tolist()))


def _run_shards(
    inputs: list[np.ndarray], outputs: list[list[np.ndarray | None]], extents: np.ndarray, shards: list[tuple[int, int]]
) -> bool:
    """Run the kernel on each shard with that shard's `outputs`, and return whether all of them kept their precision."""
    kernel = _kernel()
    assert kernel is not None

    def run_shard(number: int) -> bool:
        return kernel.run((*inputs, *outputs[number]), extents, *shards[number])

    return run_shard(0) if len(shards) == 1 else all(parallel_map(run_shard, range(len(shards))))


def run(
    arrays: Mapping[str, Tensor | None],
    y: Tensor,
    wanted: Collection[str],
    *,
    lengths: Sequence[int] | None = None,
    observed: np.ndarray | None = None,
) -> dict[str, Tensor] | None:
    """Filter or smooth a batch, and return the `wanted` results by name.

    Args:
        arrays: The system's A, Q, C, R and P0, and optionally its initial_mean, drive and offset. Each is a CPU tensor
            of shape (batch or 1, steps or 1, its own dimensions). R is a matrix or its diagonal.
        y: The observations, with NaN where they are missing. The shape is (batch, steps, m), or (rows, m) for
            sequences that are packed one after another.
        wanted: Any of "means", "covariances", "smoothed_means", "smoothed_covariances", "lag_one_covariances" and
            "log_likelihood". Entry k of the lag-one covariances is Cov(x_k, x_(k-1) | all of y), and entry 0 is zero.
        lengths: The number of steps in each sequence, if they differ. Results beyond a sequence's end are zero.
        observed: A boolean mask of the steps whose observations count, in all sequences.

    Returns:
        Tensors in float64. The log-likelihood has the shape (batch,), and the others have the leading dimensions of y.
        The result is None if C P C' + R is singular, a value overflows or precision is lost. The caller then runs the
        torch filter, which explains the cause.
    """
    system = {name: array.detach().numpy() for name, array in arrays.items() if array is not None}
    values = y.detach().numpy()
    leading, n = values.shape[:-1], system["A"].shape[-1]
    extents = _extents(leading, lengths)
    if observed is not None and not observed.all():
        counted = observed[: leading[1]] if len(leading) == 2 else np.concatenate([observed[:k] for k in extents[:, 1]])
        values = np.where(counted[:, None], values, np.nan)

    shapes = {name: (*leading, n) if name.endswith("means") else (*leading, n, n) for name in _STEP_OUTPUTS}
    results = {name: np.zeros((shapes | {"log_likelihood": (len(extents),)})[name]) for name in wanted}
    rows = values.size // values.shape[-1]
    outputs = [results[name].reshape(1, rows, -1) if name in results else None for name in _STEP_OUTPUTS]
    outputs.append(results["log_likelihood"].reshape(-1, 1, 1) if "log_likelihood" in results else None)
    shards = _shards(system, extents)
    if not _run_shards(_kernel_inputs(system, values), [[*outputs, None, None, None]] * len(shards), extents, shards):
        return None
    return {name: torch.from_numpy(result) for name, result in results.items()}


@cache
def _score_layout(n: int, noise: tuple[int, ...]) -> tuple[int, list[tuple[slice, tuple[int, ...]]]]:
    """Return the length of the kernel's row for one score, and the span and shape in it of each field of `NoiseScore`.

    `noise` is the shape of the regression's noise covariance, or of its diagonal.
    """
    shapes = [noise, noise, (noise[0], n + 1), (n + 1, n + 1)]
    ends = list(accumulate(map(math.prod, shapes), initial=0))
    return ends[-1], [(slice(*span), (-1, *shape)) for span, shape in zip(pairwise(ends), shapes, strict=True)]


def score(
    arrays: Mapping[str, np.ndarray], y: np.ndarray, extents: np.ndarray, *, pooled: bool
) -> tuple[np.ndarray, list[NoiseScore]]:
    """Compute the log-likelihood of each sequence, and its gradient with respect to the system's arrays.

    Args:
        arrays: The system, as for `run` but in numpy arrays.
        y: The observations (..., m), with NaN where they are missing. The leading dimensions are flattened into rows.
        extents: The first row and the length of each sequence, as int64 of shape (sequences, 2).
        pooled: Whether to sum the scores over the sequences.

    Returns:
        The log-likelihoods (sequences,), which are not finite where C P C' + R is singular or a value overflows, and
        the scores of the start, the transition and the observation.
    """
    n = arrays["A"].shape[-1]
    layouts = [_score_layout(n, noise) for noise in ((n, n), (n, n), arrays["R"].shape[2:])]
    shards = _shards(arrays, extents)
    log_likelihoods = np.zeros((len(extents), 1, 1))
    # Pooled sums get a row for each shard, so that no two threads add to the same numbers.
    sums = [np.zeros((len(shards) if pooled else len(extents), 1, size)) for size, _ in layouts]
    outputs = [
        [*[None] * len(_STEP_OUTPUTS), log_likelihoods, *(part[row : row + 1] if pooled else part for part in sums)]
        for row in range(len(shards))
    ]
    _run_shards(_kernel_inputs(arrays, y), outputs, extents, shards)

    scores = []
    for part, (_, fields) in zip(sums, layouts, strict=True):
        flat = part.sum(0) if pooled else part[:, 0]
        scores.append(NoiseScore(*[flat[:, span].reshape(shape) for span, shape in fields]))
    return log_likelihoods[:, 0, 0], scores
