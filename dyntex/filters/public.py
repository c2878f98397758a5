"""The filters as users see them. Each checks its arguments and hands on to an `Engine`."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .._support.devices import require_memory
from .._support.errors import check_seed, real_number, whole_number
from .._support.settings import isolated
from .._support.tensors import ArrayLike
from .design.costs import step_weights
from .design.distance import exact_distances
from .design.errors import expected_errors
from .design.optimal import lbfgs
from .design.optimal.solver import Limits, OptimalRecipe
from .design.plan import each_step
from .design.recipes import PerSampleRecipe, PkfRecipe, Recipe, StationaryRecipe
from .design.update import KalmanStep
from .engine import Designed, Engine, Horizon, threads_for
from .run import statistics
from .run.batch import checked_batch
from .streams import FilterStream, KalmanStream
from .system.linear_system import LinearSystem
from .system.state_space import StateSpace


class Filter:
    """A causal filter for `system` over `steps` steps, of which those in the mask `observed` have data.

    `steps` may be left out if the mask or a time-varying system gives it. A filter that needs no horizon may
    go without: it then runs on any length, and designs as it goes. Where A, Q, C, R or P0 come per sequence, so
    do the results that describe the filter, in a first dimension.
    """

    @isolated
    def __init__(self, system: LinearSystem, steps: int | None = None, observed: ArrayLike | None = None) -> None:
        horizon = Horizon.checked(system, steps, observed)
        self.system = system
        self.steps = horizon.steps
        self._expected_mse: Tensor | None = None
        with threads_for(horizon.space):
            self._engine = Engine(horizon, self._recipe(horizon))
            self._engine.design_ahead()

    def _recipe(self, horizon: Horizon) -> Recipe:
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
    @isolated
    def expected_mse(self) -> Tensor:
        """E|x_k - output_k|^2 for each step, (steps,), in closed form, under the mask `observed`."""
        if self._expected_mse is not None:
            return self._expected_mse
        errors = self._of_the_design("expected_mse", lambda designed: expected_errors(designed.plan), 1)
        if not any(array.requires_grad for array in self._engine.space.arrays.values()):
            self._expected_mse = errors
        return errors

    @isolated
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

    @isolated
    def run(
        self, y: ArrayLike, seed: int = 0, *, first_sequence: int | None = None, inputs: ArrayLike | None = None
    ) -> Tensor:
        """Filter y (batch, steps, m) into states (batch, steps, n), or one sequence (steps, m) into (steps, n).

        NaN, None, NA or a mask marks missing data, in whole steps or single elements. `inputs` are u, (steps, p) or
        (batch, steps, p). To filter a large batch in parts with the same result, pass each part's position as
        `first_sequence`.
        """
        seed = check_seed(seed)
        first = None if first_sequence is None else whole_number("first_sequence", first_sequence, 0)
        batch, single = checked_batch(self._engine.space, self.steps, y, inputs, first)
        states = self._engine.run(batch, seed).to(batch.dtype)
        return states[0] if single else states

    def stream(self, seed: int = 0) -> FilterStream:
        """A step-by-step form of `run`, in constant memory."""
        return FilterStream(self._engine, check_seed(seed))


def engine_of(chosen: Filter) -> Engine:
    return chosen._engine  # noqa: SLF001 - the one door from a public filter to its engine


class KalmanFilter(Filter):
    """The least-error causal estimate, x*_k = E[x_k | y_0..y_k]. Gradients flow to the system and to y."""

    def _recipe(self, horizon: Horizon) -> Recipe:
        return Recipe(horizon.space.for_gains())

    def stream(self, seed: int = 0) -> KalmanStream:
        """A step-by-step form of `run`, in constant memory, with what a tracker needs of each step."""
        return KalmanStream(self._engine, check_seed(seed))

    @isolated
    def log_likelihood(self, y: ArrayLike, *, inputs: ArrayLike | None = None) -> Tensor:
        """log p(y) of each sequence's observed values: (batch,), or a scalar for one sequence."""
        return self._per_sequence(self._engine.space, y, inputs, statistics.log_likelihood)

    @isolated
    def smooth(self, y: ArrayLike, *, inputs: ArrayLike | None = None) -> Tensor:
        """E[x_k | all of y], shaped like the result of `run`: the offline reference."""
        return self._per_sequence(self._engine.space, y, inputs, statistics.smoothed_states)

    @isolated
    def covariances(self, y: ArrayLike | None = None) -> Tensor:
        """Error covariances of `run`, (steps, n, n). Given y, those of each sequence under its own NaNs."""
        return self._covariances(y, statistics.filtered_covariances)

    @isolated
    def smoothed_covariances(self, y: ArrayLike | None = None) -> Tensor:
        """Error covariances of `smooth`, shaped as by `covariances`."""
        return self._covariances(y, statistics.smoothed_covariances)

    def _covariances(self, y: ArrayLike | None, of: Callable[[StateSpace, list[KalmanStep]], Tensor]) -> Tensor:
        def planned(designed: Designed) -> Tensor:
            return of(designed.sensors.space, [gains.kalman for gains in each_step(designed.plan)])

        def for_members(sequences: statistics.Sequences) -> Tensor:
            shared = of(sequences.space, sequences.steps).unsqueeze(-4)
            return shared.expand(*sequences.values_seen.shape, *shared.shape[-3:])

        if y is None:
            return self._of_the_design("covariances", planned, 3, steps_held=self.steps or 1)
        return self._per_sequence(self._engine.recipe.space, y, None, for_members)

    def _per_sequence(
        self,
        space: StateSpace,
        y: ArrayLike,
        inputs: ArrayLike | None,
        statistic: Callable[[statistics.Sequences], Tensor],
    ) -> Tensor:
        batch, single = checked_batch(space, self.steps, y, inputs, None)
        result = self._engine.per_sequence(batch, statistic)
        return result[0] if single else result


class PerSampleFilter(Filter):
    """The paper's temporally inconsistent filter (`tic`): each output has its step's prior distribution.

    The Kalman state is transported optimally onto the prior. Nothing ties one step to the next, so whatever
    is not observed flickers.
    """

    def _recipe(self, horizon: Horizon) -> Recipe:
        return PerSampleRecipe(horizon.space.for_gains())


def _one_or_each(recipe: Recipe, values: Iterable[float]) -> Any:
    """A number, or a tensor (batch,) where the gains are per sequence."""
    found = list(values)
    if not recipe.space.gains_per_sequence:
        return found[0]
    return torch.tensor(found, dtype=torch.float64 if isinstance(found[0], float) else torch.int64, device="cpu")


def _each_system(recipe: Recipe) -> Iterable[Any]:
    count = recipe.space.batch
    return [recipe] if count is None else map(recipe.for_sequences, range(count))


class StationaryPerceptualFilter(Filter):
    """The PKF for an endless horizon: B solves B = I + A' B A. It needs a stable, constant system.

    Its gains converge to those of the paper's stationary filter, and from then on one set is held. Until then,
    and after a gap, they follow the Riccati recursion, which keeps perception perfect at every step.
    """

    def _recipe(self, horizon: Horizon) -> Recipe:
        return StationaryRecipe(horizon.space.for_gains())

    @property
    @isolated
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
        super().__init__(system, horizon.steps, horizon.observed)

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

    def _recipe(self, horizon: Horizon) -> Recipe:
        return PkfRecipe(horizon.space.for_gains(), self._weights)


class OptimalPerceptualFilter(_WeightedFilter):
    """The paper's recursive filter with unutilised information, J_k = Phi A Upsilon + Pi K I + w, optimised.

    The solver stops once `gap`, (cost - lower_bound) / cost, is within `tolerance`: by default 1e-5 for small
    states and 0.004 for large ones. It warns if `max_iterations` comes first. Wherever it stops, perception is
    exactly perfect and the cost is at most the PKF's. No causal filter with perfect perception, linear or not,
    costs less than `lower_bound`.
    """

    @isolated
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
        recipe = self._engine.recipe
        with self._engine.threads():
            solutions = [one.planned for one in _each_system(recipe)]
        self.lower_bound = _one_or_each(recipe, (solution.bound for solution in solutions))
        self.gap = _one_or_each(recipe, (solution.gap for solution in solutions))
        self.iterations = _one_or_each(recipe, (solution.iterations for solution in solutions))

    def _recipe(self, horizon: Horizon) -> Recipe:
        space = horizon.space.for_gains()
        entries = len(self._weights) * space.n**2
        needed = entries * (lbfgs.BYTES_PER_ENTRY + 16 * (space.batch or 0))
        require_memory(needed, "the optimal filter", "use fewer steps, or the PKF", space.arrays["A"].device)
        return OptimalRecipe(space, self._weights, horizon.mask(0, len(self._weights)), self._limits)
