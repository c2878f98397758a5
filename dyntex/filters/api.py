"""The filters as users see them. Each checks its arguments and hands on to an `Engine`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._support.devices import require_memory
from .._support.errors import check_seed, real_number, whole_number
from .._support.settings import guard_settings
from .._support.tensors import ArrayLike
from .._support.transforms import is_transformed
from .analysis import expected_errors
from .autodiff import differentiable
from .batch import Form, checked_batch
from .distance import exact_distances
from .engine import Designed, Engine, Horizon, threads_for
from .forecast import Forecast, forecast
from .kalman import statistics
from .kalman.step import KalmanStep
from .optimal import lbfgs
from .optimal.recipe import OptimalRecipe, Optimum
from .optimal.solver import Limits
from .perceptual.costs import step_weights
from .schedule import each_step
from .strategies import PerSampleStrategy, PkfStrategy, StationaryStrategy, Strategy
from .streams import FilterStream, KalmanStream
from .system.linear_system import LinearSystem, space_of
from .system.state_space import StateSpace


class Filter:
    """A causal filter for `system` over `steps` steps, of which those in the mask `observed` have data.

    `steps` may be left out if the mask or a time-varying system gives it. A filter that needs no horizon may
    go without: it then runs on any length, and designs as it goes. Where A, Q, C, R or P0 come per sequence, so
    do the results that describe the filter, in a first dimension.
    """

    @guard_settings
    def __init__(self, system: LinearSystem, steps: int | None = None, observed: ArrayLike | None = None) -> None:
        horizon = Horizon.checked(system, steps, observed)
        self.system = system
        self.steps = horizon.steps
        self._observed = horizon.observed
        self._expected_mse: Tensor | None = None
        self._designed: Engine | None = None
        if not is_transformed(*horizon.space.arrays.values()):
            self._prepare(self._engine)

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value}" for name, value in self._settings().items())
        return f"{type(self).__name__}({self.system!r}{settings})"

    def _settings(self) -> dict[str, str]:
        """Return what the repr shows beside the system."""
        settings = {} if self.steps is None else {"steps": str(self.steps)}
        if self._observed is not None:
            settings["observed"] = f"<{self._observed.sum()} of {self.steps} steps>"
        return settings

    @property
    def _engine(self) -> Engine:
        """For the system as it is now."""
        space = space_of(self.system)
        if self._designed is None or self._designed.space.revision != space.revision:
            horizon = Horizon.checked(self.system, self.steps, self._observed)
            with threads_for(space):
                self._designed = Engine(horizon, self._recipe(horizon))
            self._expected_mse = None
        return self._designed

    def _prepare(self, engine: Engine) -> None:
        with engine.threads():
            engine.design_ahead()

    def _recipe(self, horizon: Horizon) -> Strategy:
        raise NotImplementedError

    def _of_the_design(
        self, name: str, find: Callable[[Designed], Tensor], dimensions: int, steps_held: int = 2, singly: bool = False
    ) -> Tensor:
        """A result with so many dimensions of its own, after the batch if the gains are per sequence."""
        engine = self._engine
        engine.horizon.length(name)
        results = []
        with engine.threads():
            for designed in engine.each_planned(steps_held, singly):
                result = find(designed)
                results.append(result.expand(designed.sensors.space.batch or 1, *result.shape[-dimensions:]))
        return torch.cat(results) if engine.recipe.space.gains_per_sequence else results[0][0]

    @property
    @differentiable
    def expected_mse(self) -> Tensor:
        """E|x_k - output_k|^2 for each step, (steps,), in closed form, under the mask `observed`."""
        space = self._engine.space
        if self._expected_mse is not None:
            return self._expected_mse
        errors = self._of_the_design("expected_mse", lambda designed: expected_errors(designed.plan), 1)
        if not any(array.requires_grad for array in space.arrays.values()):
            self._expected_mse = errors
        return errors

    @differentiable
    @torch.no_grad()
    def perceptual_distance(self, window: int = 1, stride: int = 1) -> Tensor:
        """The exact Wasserstein-2 distance of the output's distribution from the prior's, under the mask `observed`.

        Entry i is for the joint distribution of the `window` steps from i * stride. It needs no samples.
        """
        steps = self._engine.horizon.length("perceptual_distance")
        window = whole_number("window", window, 1, steps)
        stride = whole_number("stride", stride)

        def find(designed: Designed) -> Tensor:
            return exact_distances(designed.sensors.space, designed.plan, steps, window, stride)

        return self._of_the_design("perceptual_distance", find, 1, singly=True)

    @differentiable
    def run(
        self, y: ArrayLike, seed: int = 0, *, first_sequence: int | None = None, inputs: ArrayLike | None = None
    ) -> Any:
        """Filter y (batch, steps, m) into states (batch, steps, n), or one sequence (steps, m) into (steps, n).

        A list of sequences of different lengths gives a list. NaN, None, NA or a mask marks missing data, in whole
        steps or single elements. `inputs` are u, (steps, p) or (batch, steps, p).

        The noise depends on `seed` and on a sequence's place in the batch, so each call repeats the same noise. To
        filter sequences one at a time, or a batch in parts, pass each one's number as `first_sequence`, or a new seed.
        """
        seed = check_seed(seed)
        first = None if first_sequence is None else whole_number("first_sequence", first_sequence, 0)
        engine = self._engine
        batch, form = checked_batch(engine.space, self.steps, y, inputs, first)
        return form.of_steps(engine.run(batch, seed).to(batch.dtype))

    @guard_settings
    def stream(self, seed: int = 0) -> FilterStream:
        """A step-by-step form of `run`, in constant memory. Streams with the same `seed` draw the same noise."""
        return FilterStream(self._engine, check_seed(seed))


def engine_of(chosen: Filter) -> Engine:
    return chosen._engine  # noqa: SLF001 - the one door from a public filter to its engine


class KalmanFilter(Filter):
    """The causal minimum-MSE estimate, x*_k = E[x_k | y_0..y_k]. Gradients flow to the system and to y."""

    def _recipe(self, horizon: Horizon) -> Strategy:
        return Strategy(horizon.space.for_gains())

    @guard_settings
    def stream(self, seed: int = 0) -> KalmanStream:
        """A step-by-step form of `run`, in constant memory, with what a tracker needs of each step."""
        return KalmanStream(self._engine, check_seed(seed), self.system)

    @differentiable
    def log_likelihood(self, y: ArrayLike, *, inputs: ArrayLike | None = None) -> Tensor:
        """log p(y) of each sequence's observed values: (batch,), or a scalar for one sequence."""
        result, form = self._per_sequence(y, inputs, statistics.log_likelihood)
        return form.of_sequences(result)

    @differentiable
    def smooth(self, y: ArrayLike, *, inputs: ArrayLike | None = None) -> Any:
        """E[x_k | all of y], shaped like the result of `run`: the offline reference."""
        result, form = self._per_sequence(y, inputs, statistics.smoothed_states)
        return form.of_steps(result)

    @differentiable
    def sample_posterior(self, y: ArrayLike, seed: int = 0, *, inputs: ArrayLike | None = None) -> Any:
        """One trajectory from p(x | all of y) for each sequence, shaped like `smooth(y)`. It passes no gradients.

        The same `seed` repeats the same noise. For several samples of one sequence, repeat it in the batch.
        """
        result, form = self._per_sequence(y, inputs, partial(statistics.posterior_sample, check_seed(seed)))
        return form.of_steps(result)

    @differentiable
    def forecast(self, y: ArrayLike, steps: int, *, inputs: ArrayLike | None = None) -> Forecast:
        """Means and covariances of the states and the observations, for `steps` steps after each sequence's last.

        A time-varying system and `inputs` must cover y and those steps.
        """
        return forecast(self._engine.horizon, y, whole_number("steps", steps), inputs)

    @differentiable
    def covariances(self, y: ArrayLike | None = None) -> Any:
        """Error covariances of `run`, (steps, n, n). Given y, those of each sequence under its own NaNs."""
        return self._covariances(y, statistics.filtered_covariances)

    @differentiable
    def smoothed_covariances(self, y: ArrayLike | None = None, *, lag: int = 0) -> Any:
        """Error covariances of `smooth`, shaped as by `covariances`.

        With `lag=1` there is one step fewer, and entry k is Cov(x_(k+1), x_k | all of y).
        """
        lag = whole_number("lag", lag, 0, 1)

        def of(space: StateSpace, steps: list[KalmanStep]) -> Tensor:
            return statistics.smoothed_moments(space, steps).chunk(2, -1)[lag]

        return self._covariances(y, of, first=lag)

    def _covariances(
        self, y: ArrayLike | None, of: Callable[[StateSpace, list[KalmanStep]], Tensor], first: int = 0
    ) -> Any:
        def planned(designed: Designed) -> Tensor:
            return of(designed.sensors.space, [gains.kalman for gains in each_step(designed.plan)])[..., first:, :, :]

        def for_members(sequences: statistics.Sequences) -> Tensor:
            return statistics.for_members(of(sequences.space, sequences.steps), sequences)

        if y is None:
            return self._of_the_design("covariances", planned, 3, steps_held=self.steps or 1)
        engine = self._engine
        batch, form = checked_batch(engine.recipe.space, self.steps, y, None, None)
        return form.of_steps(engine.per_sequence(batch, for_members), first)

    def _per_sequence(
        self, y: ArrayLike, inputs: ArrayLike | None, statistic: Callable[[statistics.Sequences], Tensor]
    ) -> tuple[Tensor, Form]:
        engine = self._engine
        batch, form = checked_batch(engine.space, self.steps, y, inputs, None)
        return engine.per_sequence(batch, statistic), form


class PerSampleFilter(Filter):
    """The paper's temporally inconsistent filter (`tic`): each output has its step's prior distribution.

    The Kalman state is transported optimally onto the prior. Nothing ties one step to the next, so whatever
    is not observed flickers.
    """

    def _recipe(self, horizon: Horizon) -> Strategy:
        return PerSampleStrategy(horizon.space.for_gains())


def _one_or_each(recipe: Strategy, values: Iterable[float]) -> Any:
    """A number, or a tensor (batch,) where the gains are per sequence."""
    found = list(values)
    if not recipe.space.gains_per_sequence:
        return found[0]
    return torch.tensor(found, dtype=torch.float64 if isinstance(found[0], float) else torch.int64, device="cpu")


def _each_system(recipe: Strategy) -> Iterable[Any]:
    count = recipe.space.batch
    return [recipe] if count is None else map(recipe.for_sequences, range(count))


class StationaryPerceptualFilter(Filter):
    """The PKF for an endless horizon: B solves B = I + A' B A. It needs a stable, constant system.

    Its gains converge to those of the paper's stationary filter, and from then on one set is held. Until then,
    and after a gap, they follow the Riccati recursion, which keeps perception perfect at every step.
    """

    def _recipe(self, horizon: Horizon) -> Strategy:
        return StationaryStrategy(horizon.space.for_gains())

    @property
    @guard_settings
    def steady_state_mse(self) -> Any:
        """The limit of `expected_mse` with every step observed."""
        recipe = self._engine.recipe
        return _one_or_each(recipe, (one.steady_state_error() for one in _each_system(recipe)))


class _WeightedFilter(Filter):
    """A filter that lowers sum_k weights_k E|x_k - output_k|^2 over a known horizon."""

    def __init__(
        self,
        system: LinearSystem,
        steps: int | None = None,
        observed: ArrayLike | None = None,
        weights: str | ArrayLike = "total",
    ) -> None:
        horizon = Horizon.checked(system, steps, observed)
        self._weights = step_weights(weights, horizon.length(type(self).__name__))
        self.weights = torch.from_numpy(self._weights).to(system.A.device)
        self._weights_name = repr(weights) if isinstance(weights, str) else f"<{len(self._weights)} values>"
        super().__init__(system, horizon.steps, horizon.observed)

    def _settings(self) -> dict[str, str]:
        return super()._settings() | {"weights": self._weights_name}

    @property
    def cost(self) -> Any:
        """The weighted sum of `expected_mse`."""
        total = (self.expected_mse * self.weights).sum(-1)
        return total if total.ndim else float(total)


class PerceptualKalmanFilter(_WeightedFilter):
    """The PKF (the paper's Algorithm 1): x_k = A x_(k-1) + J_k, with J white and of covariance Q.

    The whole output trajectory is distributed like the true one. J_k follows the Kalman update as closely as
    that allows. `weights` is "total", "terminal" or a vector (steps,).
    """

    def __init__(
        self,
        system: LinearSystem,
        steps: int | None = None,
        observed: ArrayLike | None = None,
        weights: str | ArrayLike = "total",
        *,
        realism: float = 1.0,
    ) -> None:
        self.realism = real_number("realism", realism, 0, 1)
        super().__init__(system, steps, observed, weights)

    def _settings(self) -> dict[str, str]:
        return super()._settings() | ({} if self.realism == 1 else {"realism": f"{self.realism:g}"})

    def _recipe(self, horizon: Horizon) -> Strategy:
        return PkfStrategy(horizon.space.for_gains(), self._weights, self.realism)


class OptimalPerceptualFilter(_WeightedFilter):
    """The paper's recursive filter with unutilised information, J_k = Phi A Upsilon + Pi K I + w, optimised.

    The solver stops once `gap`, (cost - lower_bound) / cost, is within `tolerance`: by default 1e-5 for small
    states and 0.004 for large ones. It warns if `max_iterations` comes first. Wherever it stops, perception is
    exactly perfect and the cost is at most the PKF's. No causal filter with perfect perception, linear or not,
    costs less than `lower_bound`.
    """

    @guard_settings
    def __init__(
        self,
        system: LinearSystem,
        steps: int | None = None,
        observed: ArrayLike | None = None,
        weights: str | ArrayLike = "total",
        *,
        tolerance: float | None = None,
        max_iterations: int = 500,
    ) -> None:
        self._limits = Limits(
            tolerance=None if tolerance is None else real_number("tolerance", tolerance, 0, 1),
            max_iterations=whole_number("max_iterations", max_iterations, 0),
        )
        super().__init__(system, steps, observed, weights)

    def _prepare(self, engine: Engine) -> None:
        super()._prepare(engine)
        self._of_the_optimum(lambda optimum: optimum.gap)

    @guard_settings
    def _of_the_optimum(self, figure: Callable[[Optimum], float]) -> Any:
        engine = self._engine
        with engine.threads():
            return _one_or_each(engine.recipe, (figure(one.planned) for one in _each_system(engine.recipe)))

    @property
    def lower_bound(self) -> Any:
        return self._of_the_optimum(lambda optimum: optimum.bound)

    @property
    def gap(self) -> Any:
        return self._of_the_optimum(lambda optimum: optimum.gap)

    @property
    def iterations(self) -> Any:
        return self._of_the_optimum(lambda optimum: optimum.iterations)

    def _recipe(self, horizon: Horizon) -> Strategy:
        space = horizon.space.for_gains()
        entries = len(self._weights) * space.n**2
        needed = entries * (lbfgs.BYTES_PER_ENTRY + 16 * (space.batch or 0))
        require_memory(needed, "the optimal filter", "use fewer steps, or the PKF", space.arrays["A"].device)
        return OptimalRecipe(space, self._weights, horizon.mask(0, len(self._weights)), self._limits)
