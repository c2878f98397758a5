"""Explaining, in one message, why a fit has no maximum, has not reached it, or rests on doubtful data.

If the system can predict a column of y exactly, as it can a constant one, the likelihood grows without bound as that
column's noise goes to zero. The search then has to be stopped, and the message names the column.

A problem is one independent maximisation: a sequence if each has learned arrays of its own, and otherwise the whole
batch. A point holds the problems' parameters and their scores, which are the sums over time steps that make up the
gradient of the log-likelihood there. The start is the system from which the fit begins, and y has m columns.
"""

from collections.abc import Collection, Sequence

import numpy as np

from ..._support.errors import DyntexError
from .objective import FitObjective, FitPoint

# A column is predicted exactly once its errors are below this share of its largest value. With a smaller share,
# round-off keeps the errors above it and the search never stops. With a larger one, precise data is refused.
_EXACT_SHARE = 1e-13

# Round-off can stall the search before that. In a fit that has failed, errors below this share of the column's range
# are therefore named as the cause. With a smaller share the cause is missed, and with a larger one it is made up.
_SUSPECT_SHARE = 1e-6

# A column counts as exact only if its squared errors are at most this many times the variance that the system predicts.
# With a larger factor, a start whose R is far too small looks exact. With a smaller one, chance hides an exact column.
_MAX_MISFIT = 100.0

# A column counts as constant from this many equal values on. Fewer are equal by chance in rounded data.
_MIN_CONSTANT_VALUES = 8

# An exact column's noise is raised by these shares of its own variance, and of the variance of its first prediction and
# its squared range. With a smaller first share, a full R is singular once rounded. With a smaller second one, a filter
# loses its precision. Larger shares only move R further from what the data say.
_SHARE_OF_OWN_NOISE = 1e-10
_SHARE_OF_PREDICTION = 1e-19

_MAX_LISTED = 5  # A message lists this many columns or sequences, so that it stays one readable line.


def _listed(noun: str, items: Sequence[object]) -> str:
    """Return text such as "column 2", "columns 0 and 3" or "sequences 0, 1, 2, 3, 4 and 7 more"."""
    words = [str(item) for item in items[:_MAX_LISTED]]
    if len(items) > _MAX_LISTED:
        words.append(f"{len(items) - _MAX_LISTED} more")
    return f"{noun} {words[0]}" if len(words) == 1 else f"{noun}s {', '.join(words[:-1])} and {words[-1]}"


class FitDiagnosis:
    """What the data and a point of the search say about each column of each problem.

    Args:
        objective: The function that is being maximised.
        y: The observations (batch, steps, m), with NaN where they are missing.
        labels: The names of the columns, if y came as a DataFrame.
        learn: The names of the learned arrays.
    """

    def __init__(
        self, objective: FitObjective, y: np.ndarray, labels: Sequence[object] | None, learn: Collection[str]
    ) -> None:
        self._objective = objective
        self._labels = labels
        self._learn = learn
        by_problem = y.reshape(len(objective.counts), -1, y.shape[-1])
        self._lowest, highest = np.fmin.reduce(by_problem, 1), np.fmax.reduce(by_problem, 1)
        self._constant = (highest == self._lowest) & (objective.counts >= _MIN_CONSTANT_VALUES)
        # A column of zeros has no size of its own, and a constant one has no range.
        self._size = np.maximum(np.abs(self._lowest), np.abs(highest))
        self._size[self._size == 0] = 1
        self._range = np.where(highest > self._lowest, highest - self._lowest, self._size)

    def _predicted_within(self, point: FitPoint, errors: np.ndarray) -> np.ndarray:
        """Return a mask (problems, m) of the columns whose leave-one-out errors are below `errors`, (all problems, m).

        Let e be the error of predicting one value of y from all the others, and d = 1 / Var(e) the precision that the
        system gives it. For each column, the observation's score holds sum d as `information`, and sum (d e)^2 as
        `squares`. A column passes if its mean d is above 1 / errors^2, and its actual e are not far larger than d says.
        """
        counts = self._objective.counts[point.problems]
        if not self._objective.has_covariances:
            return np.zeros(counts.shape, bool)
        score = point.scores[-1]
        squares, precisions = (
            (sums if sums.ndim == 2 else sums.diagonal(0, 1, 2)).reshape(len(counts), -1, counts.shape[1]).sum(1)
            for sums in (score.squares, score.information)
        )
        return (precisions * errors[point.problems] ** 2 > counts) & (squares < _MAX_MISFIT * precisions)

    def is_unbounded(self, point: FitPoint) -> np.ndarray:
        """Return which problems of a point predict a column exactly, so that their likelihood has no maximum."""
        return self._predicted_within(point, _EXACT_SHARE * self._size).sum(1) > 0

    def _exact_columns(self, point: FitPoint, converged: np.ndarray) -> np.ndarray:
        """Return a mask (problems, m) of the columns that kept a finished fit from converging, by being exact."""
        errors = np.maximum(_SUSPECT_SHARE * self._range, _EXACT_SHARE * self._size)
        return self._predicted_within(point, errors) & ~converged[:, None]

    def filterable_noise(
        self, point: FitPoint, converged: np.ndarray, R: np.ndarray, first_variances: np.ndarray
    ) -> np.ndarray:
        """Return the fitted R (sequences or 1, m[, m]) with enough noise in the exact columns for a filter to use it.

        `first_variances` (sequences or 1, m) is the diagonal of C P0 C'.
        """
        own = R if R.ndim == 2 else R.diagonal(0, 1, 2)
        predicted = first_variances if len(R) > 1 else first_variances.max(0)
        floor = _SHARE_OF_OWN_NOISE * own + _SHARE_OF_PREDICTION * (predicted + self._range**2)
        added = np.where(self._exact_columns(point, converged), floor, 0)
        return R + (added if R.ndim == 2 else added[..., None] * np.eye(R.shape[-1]))

    def require_likelihood(self, start: FitPoint, R: np.ndarray) -> None:
        """Refuse a start at which the log-likelihood does not exist. Its R is (batch or 1, steps or 1, m[, m])."""
        if not (failed := np.isinf(start.log_likelihood)).any():
            return
        variances = R if R.ndim == 3 else np.linalg.eigvalsh(R)
        if variances.min() <= 0:
            cause = "R is singular, so an observation may be predicted exactly; start with R above zero"
        else:
            cause = (
                f"a value overflows, since the noise is far out of scale with y (R has a variance of "
                f"{variances.min():.3g}, and y reaches {np.nanmax(self._size):.3g}) or an unstable state goes "
                "unobserved for long; start with Q and R nearer the variance of y, or with a stable A"
            )
        raise DyntexError(f"y has no likelihood under the start{self._sequences(failed)}: {cause}")

    def _columns(self, chosen: np.ndarray) -> str:
        """Name the columns in a mask (problems, m), and their sequences if each sequence is a problem."""
        numbers = np.flatnonzero(chosen.any(0)).tolist()
        names = numbers if self._labels is None else [repr(self._labels[number]) for number in numbers]
        return f"{_listed('column', names)} of y{self._sequences(chosen.sum(1) > 0)}"

    def _sequences(self, chosen: np.ndarray) -> str:
        """Name the sequences in a mask (problems,), or nothing if the whole batch is one problem."""
        return f" in {_listed('sequence', np.flatnonzero(chosen).tolist())}" if len(chosen) > 1 else ""

    def _constant_columns(self, chosen: np.ndarray) -> str:
        """Say that the columns in a mask (problems, m) are constant, and at which value if they share one."""
        values = np.unique(self._lowest[chosen])
        value = f" at {values[0]:g}" if len(values) == 1 else ""
        verb = "is" if chosen.any(0).sum() == 1 else "are"
        return f"{self._columns(chosen)} {verb} constant{value}, as from a dead sensor"

    def message(self, point: FitPoint, converged: np.ndarray, remaining: np.ndarray, limit: int | None) -> str | None:
        """Return the warning that the finished fit deserves, if any.

        Args:
            point: The final point of all problems.
            converged: Whether each problem has converged.
            remaining: The gain in nats that is still predicted for each problem.
            limit: The value of `max_iterations`, if the search has used them all.
        """
        exact = self._exact_columns(point, converged)
        remedy = "leave it out, set it to NaN, or keep R fixed above zero"
        if (exact & self._constant).any():
            cause = self._constant_columns(exact & self._constant)
            return f"the fit has not converged: {cause}, so its noise goes to zero and there is no maximum; {remedy}"
        if exact.any():
            remedy = "leave out what is noiseless or repeated, or keep R fixed"
            if "P0" in self._learn:
                remedy = "a learned P0 lets the first step be fitted exactly, so keep P0 or R fixed"
            return (
                f"the fit has not converged: the system predicts values in {self._columns(exact)} without error, so "
                f"their noise goes to zero and there is no maximum; {remedy}"
            )
        if not converged.all():
            where = self._sequences(~converged)
            gain = f"the log-likelihood may still rise by about {remaining[~converged].sum():.2g}"
            if limit is not None:
                return (
                    f"the fit has not converged after {limit} iterations{where}, and {gain}; "
                    "raise max_iterations, or start again from the fitted system"
                )
            return (
                f"the fit has not converged{where}: round-off hides any further progress, though {gain}; "
                "subtract a large mean from y, learn fewer arrays, or try another start"
            )
        if "R" in self._learn and self._constant.any():
            return f"{self._constant_columns(self._constant)}, so the fit may be misled; leave it out or set it to NaN"
        if (empty := self._objective.counts == 0).any() and not {"C", "R", "offset"}.isdisjoint(self._learn):
            return f"nothing is observed in {self._columns(empty)}, so the fit learns nothing about that sensor"
        return None
