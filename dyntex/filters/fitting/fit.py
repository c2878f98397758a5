"""`fit_system`: EM, with the squared extrapolation of Varadhan and Roland (2008) to speed it up."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.cores import limit_threads
from ..._support.devices import require_memory
from ..._support.errors import DyntexError, DyntexWarning, real_number, warn, whole_number
from ..._support.progress import bar
from ..._support.settings import guard_settings_no_grad
from ..._support.tensors import ArrayLike, all_true
from ..linalg import diagonal, factor, symmetric
from ..run.batch import checked_batch
from ..system.linear_system import LinearSystem, space_of, system_of
from ..system.state_space import StateSpace
from .step import expectation, maximisation

_LEARNABLE = ("A", "Q", "C", "R", "P0", "initial_mean")
_NOISE_OF = {"A": "Q", "C": "R", "initial_mean": "P0"}
_GROWTH = 4.0  # of the longest extrapolation that is tried

Arrays = dict[str, Tensor]


class Fit(NamedTuple):
    system: LinearSystem
    log_likelihood: Tensor  # of all the data: at the start, and after each iteration. It never falls.


def _checked_names(learn: str | Iterable[str], space: StateSpace) -> frozenset[str]:
    names = frozenset([learn] if isinstance(learn, str) or not isinstance(learn, Iterable) else learn)
    if not names or not names <= set(_LEARNABLE):
        raise DyntexError(f"learn must name one or more of {', '.join(_LEARNABLE)}, got {learn!r}")
    if varying := sorted(names & space.time_varying):
        raise DyntexError(f"{varying[0]} is time-varying, and only a constant array can be learned")
    for name in sorted(names & _NOISE_OF.keys()):
        noise = _NOISE_OF[name]
        if noise in space.time_varying or (noise in space.per_sequence and name not in space.per_sequence):
            raise DyntexError(f"{name} can be learned only if {noise} is the same for all the steps that {name} serves")
    return names


class _Point(NamedTuple):
    arrays: Arrays
    log_likelihood: float
    following: Arrays  # after one step of EM


class _Problem:
    def __init__(self, space: StateSpace, y: ArrayLike, inputs: ArrayLike | None, learn: frozenset[str]) -> None:
        self._space = space
        self._learn = learn
        batch, form = checked_batch(space, space.steps, y, inputs, None)
        self._batch = batch.in_float64(space.arrays["A"].device)
        count, steps, m = batch.y.shape
        device = self._batch.y.device
        self._present = (
            torch.arange(steps, device=device) < torch.tensor(form.lengths or [steps] * count).to(device)[:, None]
        )
        self.values = int(batch.y.isfinite().sum())
        if not self.values:
            raise DyntexError("y has no observed value to learn from")
        side = space.n if space.diagonal_noise else max(space.n, m)
        needed = 8 * count * steps * (10 * side**2 + 3 * m * space.n)
        require_memory(needed, "fit_system", "use fewer or shorter sequences", device)

    def space(self, arrays: Arrays) -> StateSpace:
        return replace(self._space, arrays=self._space.arrays | arrays)

    def at(self, arrays: Arrays) -> _Point:
        space = self.space(arrays)
        batch = replace(self._batch, start=space.over("initial_mean", slice(None)))
        moments = expectation(space, batch)
        following = maximisation(space, batch, self._present, moments, self._learn)
        return _Point(arrays, moments.log_likelihood, {name: self._valid(name, one) for name, one in following.items()})

    def _is_matrix_of_noise(self, name: str) -> bool:
        return name in ("Q", "P0") or (name == "R" and not self._space.diagonal_noise)

    def _valid(self, name: str, array: Tensor) -> Tensor:
        """A covariance without what is below zero, by round-off or by extrapolation."""
        if self._is_matrix_of_noise(name):
            root = factor(symmetric(array))
            return symmetric(root @ root.mT)
        return array.clamp_min(0) if name == "R" else array

    def _keeps_rank(self, name: str, trial: Tensor, plain: Tensor) -> bool:
        """EM never brings back a variance that has reached zero, so an extrapolation may not go most of the way."""
        if not self._is_matrix_of_noise(name):
            return name != "R" or all_true(trial >= plain / _GROWTH)
        units = diagonal(plain).sqrt()
        units = units.where(units > 0, 1)[..., None]
        return all_true(torch.linalg.eigvalsh((trial - plain / _GROWTH) / units / units.mT) > -1e-10)

    def _size(self, change: Arrays, scale: Arrays) -> float:
        return sum(float(change[name].square().sum() / (scale[name].square().sum() + 1e-300)) for name in scale) ** 0.5

    def leap(self, start: _Point, second: _Point, longest: float) -> _Point | None:
        """Along the curve through three steps of EM, if that is more likely than the second."""
        first = start.arrays
        step = {name: second.arrays[name] - first[name] for name in first}
        bend = {name: second.following[name] - second.arrays[name] - step[name] for name in first}
        length = min(self._size(step, second.arrays) / (self._size(bend, second.arrays) + 1e-300), longest)
        while length > 1:
            trial = {name: first[name] + 2 * length * step[name] + length**2 * bend[name] for name in first}
            if all(self._keeps_rank(name, trial[name], second.following[name]) for name in trial):
                try:
                    with warnings.catch_warnings(action="error", category=DyntexWarning):
                        point = self.at({name: self._valid(name, array) for name, array in trial.items()})
                        point = self.at(point.following)
                except (DyntexError, DyntexWarning):  # it went so far that the filter loses its precision
                    return None
                return point if point.log_likelihood >= second.log_likelihood else None
            length /= 2
        return None


@guard_settings_no_grad
def fit_system(
    y: ArrayLike,
    start: LinearSystem,
    learn: str | Iterable[str] = ("Q", "R"),
    *,
    inputs: ArrayLike | None = None,
    max_iterations: int = 100,
    tolerance: float = 1e-10,
) -> Fit:
    """The system that makes y most likely, found by EM from `start`, and the trace of the log-likelihood.

    `learn` names any of A, Q, C, R, P0 and initial_mean. y is as for `KalmanFilter.run`. An array is learned from all
    sequences together, or from each alone if `start` has it `per_sequence`. A diagonal R stays diagonal, and a
    variance of zero stays zero. It stops once an iteration gains less than `tolerance` for each observed value, and
    warns if `max_iterations` comes first. Like any EM, it finds a local maximum.
    """
    space = space_of(start).detached()
    names = _checked_names(learn, space)
    max_iterations = whole_number("max_iterations", max_iterations)
    tolerance = real_number("tolerance", tolerance, 0, 1)
    if "initial_mean" in names:
        space = replace(space, arrays={"initial_mean": space.arrays["A"].new_zeros(space.n)} | space.arrays)
    problem = _Problem(space, y, inputs, names)
    longest = _GROWTH
    with limit_threads(1), bar("Fitting the system", unit="iteration") as progress:
        point = problem.at({name: space.arrays[name] for name in sorted(names)})
        trace = [point.log_likelihood]
        for _ in range(max_iterations):
            second = problem.at(point.following)
            leap = problem.leap(point, second, longest)
            longest = longest * _GROWTH if leap else max(_GROWTH, longest / _GROWTH)
            best = leap or problem.at(second.following)
            gain = best.log_likelihood - point.log_likelihood
            if gain >= 0:  # only round-off can make it fall
                point = best
                trace.append(point.log_likelihood)
            progress.update()
            if gain <= tolerance * problem.values:
                break
        else:
            warn(
                f"EM has not converged after {max_iterations} iterations; the last raised the likelihood by {gain:.2g}"
            )
    return Fit(system_of(problem.space(point.arrays)), torch.tensor(trace, dtype=torch.float64))
