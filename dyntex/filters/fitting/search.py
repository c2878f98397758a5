"""The search for the maximum of the likelihood, for one problem or for many independent ones side by side.

A problem is one independent maximisation: a sequence if each has learned arrays of its own, and otherwise the whole
batch. Its parameters are the learned coefficients, such as A and C, and the square roots of the learned covariances. A
point holds the parameters of some problems, with the log-likelihood and its gradient there. In this file a step is a
move of the search, not a time step, and a gain is a rise of the log-likelihood in nats, not a Kalman gain.

The *natural units* at a point are a preconditioner: a block-diagonal approximation H of the inverse Fisher information.
`units.step(g)` returns H g. Along each direction of a noise covariance, rho is the sum of squares of the smoothed noise
E[noise | y], divided by the sum that the system expects. A rho above 1 means that the data ask for more variance.

A round of the search has three parts. A problem gets another round if it has not converged but is still rising.

1. Rescaling multiplies each variance by its rho. That fixed-point step (MacKay, 1992) brings it to the right order of
   magnitude.
2. Growth adds variance along the directions with rho > 1, by a Fisher scoring step on the covariance itself. The
   gradient with respect to a square root vanishes near zero, so the next part could not do that.
3. The climb is the quasi-Newton method L-BFGS (Nocedal, 1980), preconditioned by the natural units.

A problem that converges at a symmetric point, such as C = 0, may be at a saddle. It is searched again from a point
nearby, and if that ends higher, the move there counts as one step.

Every step is taken by a line search that accepts only a rise, so the log-likelihood never falls. Convergence is judged
by g' H g / 2 for the gradient g, which is the gain that one more Newton step predicts. The gain that a step *promises*
is the first-order one, g' step. Vectors have the shape (problems, parameters). The trial points of a line search may
overflow or divide by zero. Such results are discarded here, and the caller silences numpy's warnings about them.
"""

from collections import deque
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from .objective import FitObjective, FitPoint, NaturalUnits
from .saddles import SaddleEscape

# Rescaling goes on while a step gains more than this many nats for each observed value. With a smaller bound, the
# covariances adapt to a poor A or C and can settle at a worse maximum. With a larger one, L-BFGS starts far off scale.
_RESCALING_GAIN = 0.05

# A step must gain this share of what the slope promises (Armijo's rule). A larger share rejects useful steps, and a
# share of zero could accept ever smaller gains.
_SUFFICIENT_RISE = 1e-4

# A step is lengthened while the slope at its end is above this share of the slope at its start (Wolfe's rule). With a
# smaller share, evaluations are wasted on precise line searches. With a larger one, L-BFGS learns no curvature.
_STEEP_SLOPE = 0.9

# A step is lengthened by this factor at a time, and shortened by at most its square. A smaller factor needs more
# trials, and a larger one misses good lengths. With fewer trials a far start stalls, and more only cost time.
_LENGTH_FACTOR = 4.0
_MAX_TRIALS = 24

# A first trial may promise at most this multiple of (|log-likelihood| + number of observed values) nats. Far
# from the maximum the information can be too small by many orders of magnitude, and without the cap a line search would
# give up before it had come back. A multiple below 2 would shorten the exact Newton step on a quadratic.
_MAX_PROMISE = 4.0

# The log-likelihood is taken to have this much relative round-off, so a line search does not look for smaller gains.
# A smaller value wastes trials on noise, and a larger one stops the search before it meets a strict tolerance.
_ROUND_OFF = 1e-15

# If no step rises any more, the fit has converged if the predicted gain is below this many nats, which is about 0.05
# standard errors. With a smaller bound, round-off causes false alarms. With a larger one, a real stall passes.
_NEGLIGIBLE_GAIN = 1e-3

# L-BFGS remembers this many steps, as far as `_HISTORY_BYTES` allows. With fewer steps, models with many correlated
# parameters converge slowly. With more, each iteration costs more, and curvature from far away misleads.
_HISTORY_STEPS = 40
_HISTORY_BYTES = 2**28


class CurvaturePair(NamedTuple):
    """One entry of the L-BFGS history: the usual s, y and 1 / (s'y), with y negated since the search maximises."""

    step: np.ndarray
    change: np.ndarray  # This is the gradient before the step less the gradient after it.
    weight: np.ndarray  # This is 1 / (step . change), of shape (problems, 1), or 0 if that product is not positive.


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.vecdot(first, second)[:, None]


def _lbfgs_direction(gradient: np.ndarray, history: deque[CurvaturePair], units: NaturalUnits) -> np.ndarray:
    """Multiply the gradient by the inverse Hessian of L-BFGS, whose initial estimate is given by the natural units."""
    rest = gradient.copy()
    shares = []
    for step, change, weight in reversed(history):
        shares.append(weight * _dot(step, rest))
        rest -= shares[-1] * change
    direction = units.step(rest)
    if history:  # The initial estimate is scaled to match the curvature along the last step.
        _, change, weight = history[-1]
        ratio = weight * _dot(change, units.step(change))
        direction /= np.where(ratio > 0, ratio, 1)
    for (step, change, weight), share in zip(history, reversed(shares), strict=True):
        direction += (share - weight * _dot(change, direction)) * step
    return direction


class LikelihoodSearch:
    """One run of the search.

    Args:
        objective: The function to maximise.
        start: The first point, for all problems.
        tolerance: The predicted gain in nats, for each observed value, below which a problem has converged.
        max_iterations: The most steps that may be taken.
        is_unbounded: A function that says which problems of a point have no maximum, so that their search can stop.
        on_step: A function that is called after each step.

    Attributes:
        best: The best point so far, for all problems.
        trace: The sum of the log-likelihoods, at the start and after each step.
    """

    def __init__(
        self,
        objective: FitObjective,
        start: FitPoint,
        tolerance: float,
        max_iterations: int,
        is_unbounded: Callable[[FitPoint], np.ndarray],
        on_step: Callable[[], object],
    ) -> None:
        self._objective = objective
        self._value_counts = objective.counts.sum(1)
        self._enough = tolerance * self._value_counts
        self._max_iterations = max_iterations
        self._is_unbounded = is_unbounded
        self._on_step = on_step
        self._retry_ran_out = False
        self.best = start
        self.trace = [float(start.log_likelihood.sum())]

    @property
    def out_of_iterations(self) -> bool:
        """Whether `max_iterations` steps have been taken, by this search or by one from beside a saddle."""
        return len(self.trace) > self._max_iterations or self._retry_ran_out

    def run(self, saddles: SaddleEscape) -> tuple[np.ndarray, np.ndarray]:
        """Search, and return whether each problem has converged, and the gain still predicted, both (problems,)."""
        converged, remaining = self._run_rounds(np.ones(len(self._value_counts), bool))
        doubtful = converged.copy()
        while doubtful.any() and (doubtful := doubtful & saddles.is_symmetric(self.best)).any():
            nudged = saddles.nudged(self.best, doubtful)
            if not (usable := np.isfinite(nudged.log_likelihood)).any():
                break
            doubtful[doubtful] = usable
            retry = copy(self)
            retry.best, retry.trace = self.best.updated(nudged.take(usable)), self.trace[-1:]
            retry_converged, retry_remaining = retry._run_rounds(doubtful.copy())  # noqa: SLF001
            gain = retry.best.log_likelihood - self.best.log_likelihood
            if not (higher := doubtful & (gain > np.maximum(self._enough, _NEGLIGIBLE_GAIN))).any():
                break
            if self.out_of_iterations:
                return converged & ~higher, np.where(higher, gain, remaining)
            self._record(self.best, retry.best.take(higher))
            self._retry_ran_out |= retry.out_of_iterations
            converged[higher], remaining[higher] = retry_converged[higher], retry_remaining[higher]
            doubtful = higher & converged
        return converged, remaining

    def _run_rounds(self, searching: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run rounds on the problems in the mask `searching`, which is overwritten, and return the same as `run`."""
        remaining = np.full(len(self._value_counts), np.inf)
        stalled = np.zeros(len(remaining), bool)  # These are the problems for which a whole round has gained nothing.
        while searching.any() and not self.out_of_iterations:
            before = self.best.log_likelihood
            if self._objective.has_covariances:
                self._rescale(searching)
                self._grow(searching)
            self._climb(self.best.take(searching))
            remaining = self._predicted_gain()
            stalled |= (self.best.log_likelihood - before <= self._enough) & (not self.out_of_iterations)
            searching &= (remaining > self._enough) & ~stalled & ~self._is_unbounded(self.best)
        converged = (remaining <= self._enough) | (stalled & (remaining < _NEGLIGIBLE_GAIN))
        return converged & ~self._is_unbounded(self.best), remaining

    def _predicted_gain(self) -> np.ndarray:
        """Return the larger of the gains that a Newton step and a growth of the variances predict, (problems,)."""
        units = self._objective.units(self.best)
        return np.maximum(np.vecdot(self.best.gradient, units.step(self.best.gradient)) / 2, units.growth_gain())

    def _rescale(self, chosen: np.ndarray) -> None:
        """Take fixed-point steps on the covariances of the `chosen` problems, for as long as they gain much."""
        while chosen.any() and not self.out_of_iterations:
            before = self.best.log_likelihood
            point = self.best.take(chosen)
            path = self._objective.units(point).rescaled
            slope = np.vecdot(point.gradient, path(np.ones(len(point.problems))) - point.parameters)
            self._shorten_until_rise(point, path, slope)
            chosen = self.best.log_likelihood - before > _RESCALING_GAIN * self._value_counts
            chosen &= ~self._is_unbounded(self.best)

    def _grow(self, chosen: np.ndarray) -> None:
        """Take a scoring step that adds variance, along the directions of the `chosen` problems with rho > 1."""
        if not self.out_of_iterations:
            point = self.best.take(chosen)
            units = self._objective.units(point)
            # At the top of a parabola, the gain is half of what the first slope promises.
            self._shorten_until_rise(point, units.grown, 2 * units.growth_gain())

    def _shorten_until_rise(self, point: FitPoint, path: Callable[[np.ndarray], np.ndarray], slope: np.ndarray) -> None:
        """Try the lengths 1, 1/4, 1/16... along a `path` of parameters, and keep each problem's first that rises.

        `path` maps step lengths (problems,) to parameters, and `slope` (problems,) is the gain that a length of 1
        promises. A problem gives up once a step promises less than the tolerance or than round-off.
        """
        length = np.ones(len(slope))
        least = np.maximum(self._enough[point.problems], _ROUND_OFF * np.abs(point.log_likelihood))
        pending = slope > least
        found = point
        for _ in range(_MAX_TRIALS):
            if not pending.any():
                break
            trial = self._objective.at(point.problems[pending], path(length)[pending])
            rose = trial.log_likelihood > point.log_likelihood[pending]
            if rose.any():
                found = found.updated(trial.take(rose))
            pending[pending] = ~rose
            length /= _LENGTH_FACTOR
            pending &= length * slope > least
        self._record(point, found)

    def _line_search(self, point: FitPoint, direction: np.ndarray) -> FitPoint:
        """Step along `direction` by a length that meets Armijo's rule, or stay if no length does.

        A first trial that fails is shortened. One that succeeds is lengthened for as long as the slope stays steep.
        """
        slope = np.vecdot(point.gradient, direction)
        plausible = np.minimum(
            slope, _MAX_PROMISE * (np.abs(point.log_likelihood) + self._value_counts[point.problems])
        )
        direction = direction * np.where(plausible < slope, plausible / slope, 1)[:, None]
        slope = plausible
        length = np.ones(len(slope))
        least = _ROUND_OFF * np.abs(point.log_likelihood)
        pending = slope > least
        found = point
        for _ in range(_MAX_TRIALS):
            if not pending.any():
                break
            tried, promised = length[pending], (length * slope)[pending]
            parameters = point.parameters[pending] + tried[:, None] * direction[pending]
            trial = self._objective.at(point.problems[pending], parameters)
            gain = trial.log_likelihood - point.log_likelihood[pending]
            rose = (gain >= _SUFFICIENT_RISE * promised) & (trial.log_likelihood > found.log_likelihood[pending])
            if rose.any():
                found = found.updated(trial.take(rose))
            is_steep = np.vecdot(trial.gradient, direction[pending]) > _STEEP_SLOPE * slope[pending]
            longer, shorter = rose & is_steep & (tried >= 1), ~rose & (tried <= 1)
            # A step that failed is cut back, within limits, to the top of the parabola that has the value and the
            # slope of `point` and passes through the trial. Where that is NaN, `fmax` gives the lower limit.
            cut = np.fmin(np.fmax(promised / (promised - gain) / 2, _LENGTH_FACTOR**-2), 1 / 2)
            length[pending] = tried * np.where(longer, _LENGTH_FACTOR, cut)
            pending[pending] = longer | shorter
            pending &= length * slope > least
        return self._record(point, found)

    def _climb(self, point: FitPoint) -> None:
        """Run L-BFGS on each problem of `point`, until it predicts no more gain or no step rises."""
        pairs_that_fit = _HISTORY_BYTES // (2 * point.parameters.nbytes)
        history: deque[CurvaturePair] = deque(maxlen=max(1, min(_HISTORY_STEPS, pairs_that_fit)))
        rose = np.ones(len(point.problems), bool)  # A problem whose line search has failed leaves this climb.
        while not self.out_of_iterations:
            units = self._objective.units(point)
            direction = _lbfgs_direction(point.gradient, history, units)
            # Either estimate of the curvature can be too high, so both must say that little is left to gain.
            slopes = np.vecdot(point.gradient, direction), np.vecdot(point.gradient, units.step(point.gradient))
            going = rose & (np.maximum(*slopes) / 2 > self._enough[point.problems]) & ~self._is_unbounded(point)
            if not going.any():
                return
            if not going.all():
                point, direction = point.take(going), direction[going]
                history = deque((CurvaturePair(*(part[going] for part in pair)) for pair in history), history.maxlen)

            found = self._line_search(point, direction)
            step, change = found.parameters - point.parameters, point.gradient - found.gradient
            curvature = _dot(step, change)
            history.append(CurvaturePair(step, change, np.where(curvature > 0, 1 / curvature, 0)))
            rose = found.log_likelihood > point.log_likelihood
            point = found

    def _record(self, point: FitPoint, found: FitPoint) -> FitPoint:
        """Count the move from `point` to `found` as a step, unless no problem has moved."""
        if found is not point:
            self.best = self.best.updated(found)
            self.trace.append(float(self.best.log_likelihood.sum()))
            self._on_step()
        return found
