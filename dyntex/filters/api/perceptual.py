"""The perceptual filters of Freirich, Michaeli and Meir (2023), whose outputs are distributed like the true states."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._support.devices import require_memory
from ..._support.errors import real_number, whole_number
from ..._support.settings import guard_settings
from ..._support.tensors import ArrayLike
from ..engine import Engine
from ..horizon import Horizon
from ..optimal import lbfgs
from ..optimal.solver import SolverLimits
from ..optimal.strategy import OptimalStrategy
from ..perceptual.costs import step_weights
from ..perceptual.given import GivenPiStrategy, PiFunction, check_Pi_function, checked_Pi
from ..strategies import PerSampleStrategy, PkfStrategy, StationaryStrategy, Strategy
from ..system.linear_system import LinearSystem
from ..system.state_space import StateSpace
from .base import Filter

# The optimal filter of each per-sequence system keeps two float64 matrices for each step: B_k and its solution.
_BYTES_KEPT_PER_ENTRY = 2 * torch.float64.itemsize


def _of_each_system(engine: Engine, figure: Callable[[Any], float]) -> Any:
    """Return a figure of the filter's strategy: a number, or a CPU tensor (batch,) if the gains are per sequence."""
    strategy = engine.designer.strategy
    with engine.threads():
        if strategy.space.batch is None:
            return figure(strategy)
        figures = [figure(strategy.for_sequences(row)) for row in range(strategy.space.batch)]
    return torch.tensor(figures, dtype=torch.float64 if isinstance(figures[0], float) else torch.int64, device="cpu")


class PerSampleFilter(Filter):
    """The paper's temporally inconsistent filter (`tic`), each of whose outputs has the distribution of its own step.

    The Kalman state is transported optimally onto the prior distribution of the true state. Nothing ties one step to
    the next, so whatever is not observed flickers. In a gap, the transport magnifies the fading Kalman state. Each mode
    stays frozen until it is under 1e-10 of the strongest, and is then replaced by fresh noise at every step.

    Args:
        system: The `LinearSystem` to filter.
        steps: The length of the sequences. Without it, the filter runs on any length, but cannot give the results that
            need no data, such as `expected_mse`.
        observed: A boolean mask (steps,) of the steps whose data is used. By default, all of them are.

    Example:
        >>> tic = dyntex.PerSampleFilter(dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1), steps=10)
        >>> [bool(tic.perceptual_distance(window).max() < 1e-9) for window in (1, 2)]
        [True, False]
    """

    def _strategy(self, space: StateSpace) -> Strategy:
        return PerSampleStrategy(space)


class StationaryPerceptualFilter(Filter):
    """The PKF for an endless horizon, whose cost matrix solves B = I + A' B A.

    Its gains converge to those of the paper's stationary filter. Until then, and after a gap, they follow the Riccati
    recursion, so the whole output is distributed like the true states from the first step on.

    Args:
        system: The `LinearSystem` to filter. It must be constant, and A must be stable.
        steps: The length of the sequences. Without it, the filter runs on any length, but cannot give the results that
            need no data, such as `expected_mse`.
        observed: A boolean mask (steps,) of the steps whose data is used. By default, all of them are.

    Example:
        >>> stationary = dyntex.StationaryPerceptualFilter(dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1))
        >>> print(f"{stationary.steady_state_mse:.2f}")
        0.62
    """

    def _strategy(self, space: StateSpace) -> Strategy:
        return StationaryStrategy(space)

    @property
    @guard_settings
    def steady_state_mse(self) -> Any:
        """The limit of `expected_mse` with every step observed, as a number, or as (batch,) for per-sequence arrays."""
        return _of_each_system(self._engine, StationaryStrategy.steady_state_error)


class _WeightedFilter(Filter):
    """A filter that is designed to lower sum_k weights_k E|x_k - output_k|^2 over a known horizon."""

    def __init__(
        self,
        system: LinearSystem,
        steps: int | None = None,
        observed: ArrayLike | None = None,
        weights: str | ArrayLike = "total",
    ) -> None:
        horizon = Horizon.checked(system, steps, observed)
        self._weights = step_weights(weights, horizon.length(type(self).__name__))
        self._weights_name = repr(weights) if isinstance(weights, str) else f"<{len(self._weights)} values>"
        super().__init__(system, horizon.steps, horizon.observed)

    def _settings(self) -> dict[str, str]:
        return super()._settings() | {"weights": self._weights_name}

    @property
    def weights(self) -> Tensor:
        """A copy of the weight of each step's squared error, (steps,)."""
        return torch.from_numpy(self._weights.copy()).to(self.system.A.device)

    @property
    def cost(self) -> Any:
        """The weighted sum of `expected_mse`, as a number, or as (batch,) for per-sequence arrays."""
        total = (self.expected_mse * self.weights).sum(-1)
        return total if total.ndim else float(total)


class PerceptualKalmanFilter(_WeightedFilter):
    """The Perceptual Kalman Filter (the paper's Algorithm 1): x_k = A x_(k-1) + Pi K I_k + w_k.

    K I_k is the Kalman filter's update, whose covariance is M, and w_k is noise of the covariance Q - Pi M Pi'. So the
    whole output is distributed like the true states. The paper's Pi follows the update as closely as that allows.

    Args:
        system: The `LinearSystem` to filter.
        steps: The length of the sequences. It may be left out if `observed` or a time-varying system gives it.
        observed: A boolean mask (steps,) of the steps whose data is used. By default, all of them are.
        weights: The weight of each step's squared error in the cost. It is "total" for all steps alike, "terminal" for
            the last one alone, or a vector (steps,).
        realism: A number r from 0 to 1. The output is (1 - r) times the Kalman filter's plus r times the PKF's, and its
            MSE is the Kalman filter's plus r^2 times the PKF's excess over that.
        Pi: Your own gain, in place of the paper's. It is a number, a matrix (n, n), matrices (steps, n, n), or a
            function `Pi(k, M, Q, B)` that returns a number or a matrix for the observed step k. The function gets
            float64 CPU tensors (n, n), where Q is P0 at step 0 and B is the paper's cost matrix. It must depend on its
            arguments alone. A gain with which Q - Pi M Pi' is not positive semidefinite raises an error.

    Example:
        >>> system = dyntex.LinearSystem(A=0.9, Q=1, C=1, R=9, P0=1)
        >>> for options in ({"realism": 0}, {"realism": 0.5}, {}, {"Pi": 1}):
        ...     pkf = dyntex.PerceptualKalmanFilter(system, steps=50, **options)
        ...     print(f"MSE {pkf.expected_mse[-1]:.2f}, distance {pkf.perceptual_distance()[-1]:.2f}")
        MSE 2.06, distance 0.50
        MSE 2.12, distance 0.25
        MSE 2.31, distance 0.00
        MSE 4.11, distance 0.00
    """

    def __init__(
        self,
        system: LinearSystem,
        steps: int | None = None,
        observed: ArrayLike | None = None,
        weights: str | ArrayLike = "total",
        *,
        realism: float = 1.0,
        Pi: ArrayLike | PiFunction | None = None,
    ) -> None:
        self._realism = real_number("realism", realism, 0, 1)
        if callable(Pi):
            check_Pi_function(Pi)
        elif Pi is not None:
            horizon = Horizon.checked(system, steps, observed)
            Pi = checked_Pi(Pi, horizon.space.n, horizon.length(type(self).__name__))
        self._Pi = Pi
        super().__init__(system, steps, observed, weights)

    @property
    def realism(self) -> float:
        """The share of the PKF in the output. The rest is the Kalman filter."""
        return self._realism

    def _settings(self) -> dict[str, str]:
        settings = super()._settings() | ({} if self._realism == 1 else {"realism": f"{self._realism:g}"})
        if isinstance(self._Pi, Tensor):
            settings["Pi"] = f"<shape {tuple(self._Pi.shape)}>"
        elif self._Pi is not None:
            settings["Pi"] = getattr(self._Pi, "__name__", type(self._Pi).__name__)
        return settings

    def _strategy(self, space: StateSpace) -> Strategy:
        if self._Pi is None:
            return PkfStrategy(space, self._weights, self._realism)
        return GivenPiStrategy(space, self._weights, self._realism, self._Pi)


class OptimalPerceptualFilter(_WeightedFilter):
    """The paper's recursive filter, x_k = A x_(k-1) + Phi A Upsilon_k + Pi K I_k + w_k, with optimised gains.

    Upsilon_k is the information that earlier outputs have left unutilised. The whole output is distributed like the
    true states, wherever the solver stops, and the cost is at most the PKF's. No causal filter with such an output,
    linear or not, costs less than `lower_bound`. The solver runs when the filter is made, and again for each other
    pattern of gaps.

    Args:
        system: The `LinearSystem` to filter.
        steps: The length of the sequences. It may be left out if `observed` or a time-varying system gives it.
        observed: A boolean mask (steps,) of the steps whose data is used. By default, all of them are.
        weights: The weight of each step's squared error in the cost. It is "total" for all steps alike, "terminal" for
            the last one alone, or a vector (steps,).
        tolerance: The `gap` at which the solver stops. The default is 1e-5 for small states and 0.004 for large ones.
        max_iterations: The limit on the solver's iterations. A warning says so if it is reached first.

    Example:
        >>> system = dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1)
        >>> observed = [True, False, True, False]
        >>> optimal = dyntex.OptimalPerceptualFilter(system, observed=observed)
        >>> optimal.lower_bound <= optimal.cost < dyntex.PerceptualKalmanFilter(system, observed=observed).cost
        True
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
        self._limits = SolverLimits(
            tolerance=None if tolerance is None else real_number("tolerance", tolerance, 0, 1),
            max_iterations=whole_number("max_iterations", max_iterations, 0),
        )
        super().__init__(system, steps, observed, weights)

    def _prepare(self, engine: Engine) -> None:
        _of_each_system(engine, lambda strategy: strategy.planned.gap)

    def _strategy(self, space: StateSpace) -> Strategy:
        steps = len(self._weights)
        needed = steps * space.n**2 * (lbfgs.BYTES_PER_ENTRY + _BYTES_KEPT_PER_ENTRY * (space.batch or 0))
        require_memory(needed, "the optimal filter", "use fewer steps, or the PKF")
        return OptimalStrategy(space, self._weights, Horizon(space, steps, self._observed).mask(0, steps), self._limits)

    @property
    @guard_settings
    def lower_bound(self) -> Any:
        """A proven bound under the `cost` of any causal filter whose output is distributed like the true states."""
        return _of_each_system(self._engine, lambda strategy: strategy.planned.bound)

    @property
    @guard_settings
    def gap(self) -> Any:
        """The share of the cost that a better filter might still save, (cost - lower_bound) / cost."""
        return _of_each_system(self._engine, lambda strategy: strategy.planned.gap)

    @property
    @guard_settings
    def iterations(self) -> Any:
        """The number of iterations that the solver took."""
        return _of_each_system(self._engine, lambda strategy: strategy.planned.iterations)
