"""One step of EM: the smoother's moments, and the arrays that are most likely given them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..design.recipes import Recipe
from ..engine import Engine, Horizon
from ..linalg import diagonal, eye_like, sandwich, symmetric, times
from ..run import statistics
from ..run.batch import Batch
from ..system.state_space import StateSpace


class Moments(NamedTuple):
    """Given all data, (batch, steps, ...)."""

    means: Tensor
    covariances: Tensor
    lagged: Tensor  # Cov(x_k, x_(k-1))
    log_likelihood: float  # of the whole batch


def expectation(space: StateSpace, batch: Batch) -> Moments:
    likelihoods = []

    def moments(sequences: statistics.Sequences) -> Tensor:
        likelihoods.append((sequences.rows.flatten(), statistics.log_likelihood(sequences).flatten()))
        covariances = statistics.for_members(statistics.smoothed_moments(sequences.space, sequences.steps), sequences)
        return torch.cat([covariances, statistics.smoothed_states(sequences)[..., None]], -1)

    found = Engine(Horizon(space, batch.y.shape[1], None), Recipe(space.for_gains())).in_float64(batch, moments)
    covariances, lagged, means = found.split([space.n, space.n, 1], -1)
    each = found.new_zeros(len(found))
    for rows, values in likelihoods:  # a group may list a sequence twice
        each[rows] = values
    return Moments(means[..., 0], covariances, lagged, float(each.sum()))


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., :, None] * right[..., None, :]


def _regression(cross: Tensor, own: Tensor, old: Tensor) -> Tensor:
    """cross own^-1, in each state's own units. Along a direction that never varies, the `old` coefficients stay."""
    units = diagonal(own).sqrt()
    units = units.where(units > 0, 1)[..., None, :]
    inverse = torch.linalg.pinv(own / units / units.mT, hermitian=True) / units / units.mT
    return old + (cross - old @ own) @ inverse


class _Maximisation:
    """Each method gives one array's new value, from the others as they stand in `space`.

    `present` (batch, steps) marks the steps that are no padding.
    """

    def __init__(self, space: StateSpace, batch: Batch, present: Tensor, moments: Moments) -> None:
        self.space = space
        self._moments = moments
        self._present = present
        self._seen = batch.y.isfinite()
        self._y, self._drive = batch.signals(slice(None), slice(None), clean=False)

    def _array(self, name: str, steps: slice = slice(None)) -> Tensor:
        array = self.space.over(name, steps)
        assert array is not None
        return array

    def _total(self, name: str, values: Tensor, weights: Tensor) -> Tensor:
        """Of (batch, steps, ...) over the steps, and over the batch unless the array is per sequence."""
        weights = weights.reshape(*weights.shape, *[1] * (values.ndim - weights.ndim))
        return (values * weights).sum(1 if name in self.space.per_sequence else (0, 1))

    def _mean(self, name: str, values: Tensor, weights: Tensor) -> Tensor:
        """Where there is nothing to average, the old value stays."""
        count = self._total(name, torch.ones_like(values), weights)
        return torch.where(count > 0, self._total(name, values, weights) / count, self.space.arrays.get(name, 0))

    def _undriven(self) -> Tensor:
        later = self._moments.means[:, 1:]
        return later if self._drive is None else later - self._drive[:, 1:]

    def A(self) -> Tensor:
        means, covariances, lagged, _ = self._moments
        before = means[:, :-1]
        weights = self._present[:, 1:]
        cross = self._total("A", lagged[:, 1:] + _outer(self._undriven(), before), weights)
        own = self._total("A", covariances[:, :-1] + _outer(before, before), weights)
        return _regression(cross, own, self.space.arrays["A"])

    def Q(self) -> Tensor:
        means, covariances, lagged, _ = self._moments
        A = self._array("A", slice(1, None))
        noise = self._undriven() - times(A, means[:, :-1])
        doubt = covariances[:, 1:] - 2 * symmetric(lagged[:, 1:] @ A.mT) + sandwich(A, covariances[:, :-1])
        return self._mean("Q", _outer(noise, noise) + doubt, self._present[:, 1:])

    def initial_mean(self) -> Tensor:
        return self._mean("initial_mean", self._moments.means[:, :1], self._present[:, :1])

    def P0(self) -> Tensor:
        start = self._array("initial_mean") if "initial_mean" in self.space.arrays else 0
        miss = self._moments.means[:, :1] - start
        return self._mean("P0", self._moments.covariances[:, :1] + _outer(miss, miss), self._present[:, :1])

    def _from_seen(self) -> Tensor:
        """G with E[r | its observed elements] = G r, for correlated noise r."""
        R = self._array("R")
        seen = self._seen
        padded = torch.where(_outer(seen, seen), R, eye_like(R))
        return R * seen[..., None, :] @ torch.linalg.pinv(padded, hermitian=True) * seen[..., None, :]

    def C_and_errors(self, learn_C: bool) -> tuple[Tensor, Tensor]:
        """C, and each step's expected square of y - C x. What a missing element is taken to be rests on the old C."""
        means, covariances, _, _ = self._moments
        old = self._array("C")
        C = self.space.arrays["C"]
        squares = covariances + _outer(means, means)
        if self.space.diagonal_noise:  # each element is a regression of its own, on the steps that have it
            if learn_C:
                cross = self._total("C", _outer(self._y, means), self._seen)
                own = torch.einsum("bki,bkpq->bipq", self._seen.double(), squares)
                own = own if "C" in self.space.per_sequence else own.sum(0)
                C = _regression(cross[..., None, :], own, C[..., None, :])[..., 0, :]
            new = C.unsqueeze(-3) if learn_C else old
            errors = (self._y - times(new, means)).square() + (new @ covariances * new).sum(-1)
            return C, errors

        # Given x, the whole of y is expected at G y + (I - G) C x, with the covariance (I - G) R.
        G = self._from_seen()
        known = times(G, self._y)
        slope = old - G @ old
        if learn_C:
            weights = self._seen.any(-1)
            cross = self._total("C", _outer(known, means) + slope @ squares, weights)
            C = _regression(cross, self._total("C", squares, weights), C)
        slope = slope - (C.unsqueeze(-3) if learn_C else old)
        noise = known + times(slope, means)
        R = self._array("R")
        return C, _outer(noise, noise) + sandwich(slope, covariances) + symmetric(R - G @ R)

    def R(self, errors: Tensor) -> Tensor:
        return self._mean("R", errors, self._seen if self.space.diagonal_noise else self._seen.any(-1))


def maximisation(
    space: StateSpace, batch: Batch, present: Tensor, moments: Moments, learn: frozenset[str]
) -> dict[str, Tensor]:
    """The new values of the arrays in `learn`."""
    step = _Maximisation(space, batch, present, moments)
    for name, maximise in (("A", step.A), ("Q", step.Q), ("initial_mean", step.initial_mean), ("P0", step.P0)):
        if name in learn:
            step.space = replace(step.space, arrays=step.space.arrays | {name: maximise()})
    found = dict(step.space.arrays)
    if learn & {"C", "R"}:
        found["C"], errors = step.C_and_errors("C" in learn)
        if "R" in learn:
            found["R"] = step.R(errors)
    return {name: found[name] for name in sorted(learn)}
