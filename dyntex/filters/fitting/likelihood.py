"""The exact log-likelihood of a batch and its score, as functions of the arrays that are being learned.

The score is the gradient of the log-likelihood. A system with n states, m observed values and the known inputs u_k is
three regressions, target = B [x; 1] + noise:

    the first state:  x_0 = [0, initial_mean] [0; 1] + N(0, P0)
    the transition:   x_k = [A, state_offset] [x_(k-1); 1] + control u_k + N(0, Q)
    the observation:  y_k = [C, offset] [x_k; 1] + N(0, R)

Each has a `NoiseScore`, from which its gradients and their Fisher information follow. For a noise of covariance S, let
r = S^-1 E[noise | y], which a disturbance smoother computes, and let z = [E[x | y]; 1]. With sums over the time steps,
a `NoiseScore` holds `squares` = sum r r', its expected value `information` = sum Cov(r), the `gradient` with respect to
B, and `regressors` = sum z z'.

The kernel is dyntex's compiled C filter for small systems. It computes these sums where it can, whatever device the
data came on. Otherwise they come from autograd through `KalmanFilter`, on that device.
"""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.devices import require_memory
from ..._support.errors import DyntexError, DyntexWarning
from ..._support.tensors import ArrayLike, refuse_where
from ..api import KalmanFilter
from ..arguments import checked_batch
from ..backends import compiled
from ..backends.compiled import NoiseScore
from ..system.linear_system import LinearSystem
from ..system.state_space import StateSpace

MEMORY_ADVICE = "use fewer or shorter sequences"

# These two estimate the memory of a fit. With smaller values, a fit that is too large runs out of memory late instead
# of being refused at once. With larger ones, a fit is refused although there is room for it.
_MATRICES_IN_GRAPH = 16  # Autograd keeps about this many matrices for each step of a covariance recursion.
_SCORES_HELD = 3  # The search holds the scores of its best point, of its best trial, and of the trial under way.

Sequences = np.ndarray | slice  # These are the numbers of some of the batch's sequences.


class Equation(NamedTuple):
    """The names of the arrays in one regression, target = matrix x + constant + N(0, noise)."""

    matrix: str | None
    constant: str
    noise: str


EQUATIONS = (Equation(None, "initial_mean", "P0"), Equation("A", "state_offset", "Q"), Equation("C", "offset", "R"))


class Likelihood:
    """The data of a fit, and the arrays of the system that stay fixed.

    Args:
        space: The system from which the fit starts.
        y: The observations, in any form that a filter takes.
        inputs: The inputs of a system that has a control matrix.
        learn: The names of the arrays that are learned.

    Attributes:
        y: The observations (batch, steps, m) in float64, with NaN where they are missing or a sequence has ended.
        counts: The number of observed values of each sequence in each column, (batch, m).
    """

    def __init__(self, space: StateSpace, y: ArrayLike, inputs: ArrayLike | None, learn: Collection[str]) -> None:
        self._space = space
        self._learn = learn
        self._pooled = space.per_sequence.isdisjoint(learn)  # The scores may then be summed over the sequences.
        if "state_offset" in learn:  # It is taken out here, so that `batch.control_term` is control u_k alone.
            fixed = {name: array for name, array in space.arrays.items() if name != "state_offset"}
            space = replace(space, arrays=fixed, per_sequence=space.per_sequence - {"state_offset"})
        batch, _ = checked_batch(space, space.steps, y, inputs, None)
        self.y = _to_numpy(batch.y)
        count, steps, _ = self.y.shape
        if self._space.batch not in (None, count):
            raise DyntexError(f"y has {count} sequences, but the per-sequence arrays are for {self._space.batch}")
        if np.isinf(self.y).any():
            values = torch.from_numpy(self.y)
            refuse_where(values.isinf(), "y", values, "must be finite, or NaN where missing")
        self.counts = steps - np.isnan(self.y).sum(1)
        if not self.counts.any():
            raise DyntexError("y has no observed value to learn from")

        # Every array gets the dimensions (batch or 1, steps or 1, its own). "state_offset" includes the inputs' part.
        fixed_arrays = {name: space.over(name, slice(None)) for name in space.arrays if name != "control"}
        fixed_arrays["state_offset"] = batch.control_term
        self._arrays = {name: _to_numpy(array) for name, array in fixed_arrays.items() if array is not None}
        # Each sequence ends at its last observation. A final gap adds nothing, and an unstable state overflows in it.
        observed = ~np.isnan(self.y).all(2)
        observed[:, 0] = True
        self._lengths = (steps - observed[:, ::-1].argmax(1)).astype(np.int64)
        # The kernel reads y as (batch * steps, m), and is told the first row and the length of each sequence.
        self._extents = np.stack([np.arange(count) * steps, self._lengths], 1)
        self._in_kernel = compiled.accepts(space.n)
        if not (self._in_kernel and self._pooled):  # That common case needs nothing beyond the data.
            self._require_memory()

    def _require_memory(self) -> None:
        """Refuse a fit whose scores or autograd graph cannot fit, since the OS may kill the process otherwise."""
        count, steps, m = self.y.shape
        n = self._space.n
        if not self._pooled:
            # This is about the number of float64 values in one sequence's three scores.
            score = 2 * (m if self._space.diagonal_noise else m * m) + (m + 9 * n) * n
            require_memory(8 * _SCORES_HELD * count * score, "fit_system", MEMORY_ADVICE)
        if not self._in_kernel:
            # Sequences with the same arrays and the same pattern of missing values share one covariance recursion.
            patterns = count if self._space.gains_per_sequence else len({np.isnan(one).tobytes() for one in self.y})
            graph = steps * _MATRICES_IN_GRAPH * (patterns * n * n + count * n) + 4 * self.y.size
            require_memory(8 * graph, "fit_system", MEMORY_ADVICE, self._space.arrays["A"].device)

    def array(self, name: str) -> np.ndarray:
        """Return one of the start's A, Q, C, R and P0, with the dimensions (batch or 1, steps or 1, its own)."""
        return self._arrays[name]

    def first_variances(self, learned: dict[str, np.ndarray]) -> np.ndarray:
        """Return the diagonal of C P0 C' at step 0, (batch or 1, m), with the `learned` arrays in the start's place."""
        C, P0 = (learned.get(name, self._arrays[name][:, 0]) for name in ("C", "P0"))
        return (C @ P0 * C).sum(-1)

    def evaluate(self, learned: dict[str, np.ndarray], sequences: Sequences) -> tuple[np.ndarray, list[NoiseScore]]:
        """Return the log-likelihood of each of the `sequences`, and the scores of the three regressions.

        Each of the `learned` arrays has a first dimension for those sequences, or of 1 if they share it. The scores are
        summed over the sequences if all learned arrays are shared. A log-likelihood that does not exist is NaN.
        """
        arrays = {name: array if len(array) == 1 else array[sequences] for name, array in self._arrays.items()}
        for name, array in learned.items():
            arrays[name] = array[:, None] + arrays.get(name, 0) if name == "state_offset" else array[:, None]
        if self._in_kernel:  # The kernel's name for state_offset + control u_k is "drive".
            arrays = {"drive" if name == "state_offset" else name: array for name, array in arrays.items()}
            return compiled.score(arrays, self.y, self._extents[sequences], pooled=self._pooled)
        # A trial step may go so far that the filter warns or raises. The search then takes a shorter one.
        with warnings.catch_warnings(action="ignore", category=DyntexWarning):
            try:
                return self._by_autograd(arrays, self.y[sequences], self._lengths[sequences])
            except DyntexError:
                return np.full(len(self._lengths[sequences]), np.nan), []

    def _by_autograd(
        self, arrays: dict[str, np.ndarray], y: np.ndarray, lengths: np.ndarray
    ) -> tuple[np.ndarray, list[NoiseScore]]:
        """Compute the same as `compiled.score`, through the public Kalman filter.

        The gradient with respect to a noise's covariance is (squares - information) / 2. `squares` vanishes when the
        data and all means are zero, so a second pass, with those set to zero, gives `information` alone.
        """
        # The score of R is always needed, to tell whether a column of y is predicted exactly.
        noises = {"R"} | {equation.noise for equation in EQUATIONS if not set(equation).isdisjoint(self._learn)}
        log_likelihoods, gradients = self._gradients(arrays, y, lengths, {*noises, *self._learn})
        without_means = {name: arrays[name] for name in ("A", "Q", "C", "R", "P0")}
        _, at_zero = self._gradients(without_means, 0 * y, lengths, noises)
        regressors = self._regressors(arrays, y, lengths)

        scores = []
        for equation, moments in zip(EQUATIONS, regressors, strict=True):
            information = -2 * at_zero.get(equation.noise, np.zeros((len(y), 1)))
            squares = 2 * gradients.get(equation.noise, 0) + information
            gradient = np.zeros((len(y), information.shape[1], self._space.n + 1))
            gradient[..., :-1] = gradients.get(equation.matrix or "", 0)
            gradient[..., -1] = gradients.get(equation.constant, 0)
            parts = (squares, information, gradient, moments)
            scores.append(NoiseScore(*(part.sum(0, keepdims=True) if self._pooled else part for part in parts)))
        return log_likelihoods, scores

    def _gradients(
        self, arrays: dict[str, np.ndarray], y: np.ndarray, lengths: np.ndarray, names: Collection[str]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the log-likelihoods (sequences,), and their gradients (sequences, ...) summed over the steps.

        An array that the sequences share has a single gradient, of which each sequence is given an equal part.
        """
        with torch.enable_grad():
            kalman, data, tensors = self._in_torch(arrays, y, lengths, differentiable=names)
            log_likelihoods = kalman.log_likelihood(data)
            found = torch.autograd.grad(log_likelihoods.sum(), [tensors[name] for name in names], allow_unused=True)
        gradients = {}
        for name, gradient in zip(names, found, strict=True):
            shaped = (
                np.zeros_like(arrays[name]) if gradient is None else _to_numpy(gradient).reshape(arrays[name].shape)
            )
            gradients[name] = np.broadcast_to(shaped.sum(1) * (len(shaped) / len(y)), (len(y), *shaped.shape[2:]))
        return _to_numpy(log_likelihoods), gradients

    def _regressors(self, arrays: dict[str, np.ndarray], y: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
        """Return sum z z' (sequences, n + 1, n + 1) for each regression, where z = [smoothed x; 1]."""
        count, steps, _ = y.shape
        z = np.zeros((count, steps, self._space.n + 1))
        z[..., -1] = np.arange(steps) < lengths[:, None]
        if "A" in self._learn or "C" in self._learn:  # Otherwise only the constant's entry is used.
            kalman, data, _ = self._in_torch(arrays, y, lengths)
            for row, states in enumerate(kalman.smooth(data)):
                z[row, : lengths[row], :-1] = _to_numpy(states[: lengths[row]])
        start = np.zeros_like(z[:, :1])
        start[..., -1] = 1
        before_transitions = z[:, :-1] * z[:, 1:, -1:]
        at_observations = z * ~np.isnan(y).all(-1, keepdims=True)
        return [part.mT @ part for part in (start, before_transitions, at_observations)]

    def _in_torch(
        self, arrays: dict[str, np.ndarray], y: np.ndarray, lengths: np.ndarray, differentiable: Collection[str] = ()
    ) -> tuple[KalmanFilter, Tensor | list[Tensor], dict[str, Tensor]]:
        """Return a Kalman filter for the `arrays`, the observations in the form that it takes, and the arrays' tensors.

        Each array is (sequences or 1, steps or 1, ...). The tensors named in `differentiable` require gradients.
        """
        device = self._space.arrays["A"].device
        tensors: dict[str, Any] = {
            name: torch.from_numpy(array.copy()).squeeze((0, 1)).to(device).requires_grad_(name in differentiable)
            for name, array in arrays.items()
        }
        per_sequence = [name for name, array in arrays.items() if array.shape[0] > 1]
        time_varying = [name for name, array in arrays.items() if array.shape[1] > 1]
        kalman = KalmanFilter(LinearSystem(**tensors, per_sequence=per_sequence, time_varying=time_varying))
        data = torch.from_numpy(y).to(device)
        if time_varying or lengths.min() == y.shape[1]:
            return kalman, data, tensors
        return kalman, [one[:length] for one, length in zip(data, lengths.tolist(), strict=True)], tensors


def _to_numpy(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().cpu().numpy(), np.float64)
