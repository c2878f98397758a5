"""The Kalman filter, with its likelihood, smoother, covariances and forecasts."""

from typing import Any

import torch
from torch import Tensor

from ..._support.errors import check_seed, whole_number
from ..._support.settings import guard_settings
from ..._support.tensors import ArrayLike
from ..arguments import Form
from ..autodiff import differentiable
from ..backends.job import Wanted
from ..batch import Batch, SequenceNumbers
from ..strategies import Strategy
from ..system.state_space import StateSpace
from .base import Filter
from .forecast import Forecast, forecast
from .streams import KalmanStream


class KalmanFilter(Filter):
    """The causal estimate with the minimum mean squared error, x*_k = E[x_k | y_0..y_k].

    Gradients flow to the system's arrays and to y. Where A, Q, C, R or P0 come for each sequence, so do the results
    that describe the filter, in a first dimension.

    Args:
        system: The `LinearSystem` to filter.
        steps: The length of the sequences. Without it, the filter runs on any length, but cannot give the results that
            need no data, such as `expected_mse`.
        observed: A boolean mask (steps,) of the steps whose data is used. By default, all of them are.

    Example:
        >>> system = dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1)
        >>> truth, y = system.sample(steps=50, batch=1000)
        >>> kalman = dyntex.KalmanFilter(system, steps=50)
        >>> print(f"{(kalman.run(y) - truth).square().mean():.1f} {kalman.expected_mse.mean():.1f}")
        0.6 0.6
    """

    def _strategy(self, space: StateSpace) -> Strategy:
        return Strategy(space)

    def _statistic(
        self, wanted: Wanted, y: ArrayLike, inputs: ArrayLike | None, seed: int = 0
    ) -> tuple[list[Tensor], Form]:
        """Return one result for each batch of the data, in the data's dtype and on its device, and the data's form."""
        engine = self._engine
        # Covariances do not depend on the means, so they need no inputs.
        space = engine.space.for_gains() if wanted.endswith("covariances") else engine.space
        batches, form = self._batches(space, y, inputs)
        return [engine.statistic(batch, wanted, seed).to(batch.dtype).to(space.device) for batch in batches], form

    def _covariances(self, wanted: Wanted, y: ArrayLike | None, first: int = 0) -> Any:
        """Return covariances from step `first` on, for the gaps of y, or without y for the filter's own mask."""
        if y is not None:
            results, form = self._statistic(wanted, y, None)
            return form.of_steps(results, first)
        engine = self._engine
        space = engine.designer.space
        count = space.batch or 1
        zeros = torch.zeros(1, engine.horizon.length("covariances"), space.m, dtype=torch.float64)
        batch = Batch.of(space, zeros.expand(count, -1, -1), None, SequenceNumbers.of(space, count, None))
        result = engine.statistic(batch, wanted).to(engine.space.arrays["A"].device)
        return Form(single=space.batch is None).of_steps([result], first)

    @guard_settings
    def stream(self, seed: int = 0) -> KalmanStream:
        """Start a step-by-step form of `run`, which needs constant memory, and has what a tracker needs.

        Args:
            seed: It has no effect, since the Kalman filter draws no noise.

        Returns:
            A stream. Its `step(y)` takes one step's observations, (m,), (batch, m) or None, and returns the state. A
            step may bring its own A, Q, C or R. The stream's `covariance`, `innovation`, `innovation_covariance` and
            `log_likelihood` describe the last step.

        Example:
            >>> stream = dyntex.KalmanFilter(dyntex.LinearSystem(A=1, Q=1, C=1, R=1, P0=1)).stream()
            >>> print(f"{stream.step(2.0).item():.1f} {stream.covariance.item():.1f}")
            1.0 0.5
        """
        return KalmanStream(self._engine, check_seed(seed), self.system)

    @differentiable
    def log_likelihood(self, y: ArrayLike, *, inputs: ArrayLike | None = None) -> Tensor:
        """Compute log p(y) of each sequence's observed values.

        Args:
            y: The observations, as for `run`.
            inputs: The control inputs, as for `run`.

        Returns:
            The natural logarithms of the densities, as (batch,), or as a scalar for one sequence.

        Example:
            >>> kalman = dyntex.KalmanFilter(dyntex.LinearSystem(A=1, Q=1, C=1, R=1, P0=1))
            >>> print(f"{kalman.log_likelihood([2.0, None, 8.0]):.2f}")
            -10.81
        """
        results, form = self._statistic("log_likelihood", y, inputs)
        return form.of_sequences(results)

    @differentiable
    def smooth(self, y: ArrayLike, *, inputs: ArrayLike | None = None) -> Any:
        """Compute E[x_k | all of y], the best estimate that may look ahead.

        Args:
            y: The observations, as for `run`.
            inputs: The control inputs, as for `run`.

        Returns:
            The states, shaped like the result of `run`.

        Example:
            >>> kalman = dyntex.KalmanFilter(dyntex.LinearSystem(A=1, Q=1, C=1, R=1, P0=1))
            >>> kalman.smooth([2.0, None, 8.0]).flatten().round(decimals=6).tolist()
            [2.0, 4.0, 6.0]
        """
        results, form = self._statistic("smoothed_means", y, inputs)
        return form.of_steps(results)

    @differentiable
    def sample_posterior(self, y: ArrayLike, seed: int = 0, *, inputs: ArrayLike | None = None) -> Any:
        """Draw one trajectory from p(x | all of y) for each sequence. It passes no gradients.

        Args:
            y: The observations, as for `run`. For several samples of one sequence, repeat it in the batch.
            seed: The seed of the noise. The same seed repeats the same noise.
            inputs: The control inputs, as for `run`.

        Returns:
            The states, shaped like the result of `run`.

        Example:
            >>> kalman = dyntex.KalmanFilter(dyntex.LinearSystem(A=1, Q=1, C=1, R=1, P0=1))
            >>> y = torch.tensor([[2.0], [torch.nan], [8.0]]).expand(1000, 3, 1)
            >>> kalman.sample_posterior(y).mean(0).flatten().round().tolist()
            [2.0, 4.0, 6.0]
        """
        results, form = self._statistic("posterior_sample", y, inputs, check_seed(seed))
        return form.of_steps(results)

    @differentiable
    def forecast(self, y: ArrayLike, steps: int, *, inputs: ArrayLike | None = None) -> Forecast:
        """Predict the states and the observations of the steps after each sequence's last.

        Args:
            y: The observations, as for `run`.
            steps: The number of steps to predict. A time-varying system must cover y and those steps.
            inputs: The control inputs, as for `run`. They must cover y and the predicted steps.

        Returns:
            A named tuple of `state_means` (steps, n), `state_covariances` (steps, n, n), `observation_means` (steps, m)
            and `observation_covariances` (steps, m, m). Each has a first dimension for the batch if y has one.

        Example:
            >>> ahead = dyntex.KalmanFilter(dyntex.LinearSystem(A=1, Q=1, C=1, R=1, P0=1)).forecast([2.0], steps=2)
            >>> print(f"{ahead.state_means[1].item():.1f} {ahead.state_covariances[1].item():.1f}")
            1.0 2.5
        """
        return forecast(self._engine.horizon, y, whole_number("steps", steps), inputs)

    @differentiable
    def covariances(self, y: ArrayLike | None = None) -> Any:
        """Compute the covariances of the error of `run`.

        Args:
            y: Observations, as for `run`, of which only the gaps matter. Without them, the mask `observed` applies.

        Returns:
            The covariances (steps, n, n). Given a batch or a list y, there is one such tensor for each sequence.

        Example:
            >>> kalman = dyntex.KalmanFilter(dyntex.LinearSystem(A=1, Q=1, C=1, R=1, P0=1))
            >>> kalman.covariances([2.0, None]).flatten().round(decimals=6).tolist()
            [0.5, 1.5]
        """
        return self._covariances("covariances", y)

    @differentiable
    def smoothed_covariances(self, y: ArrayLike | None = None, *, lag: int = 0) -> Any:
        """Compute the covariances of the error of `smooth`.

        Args:
            y: Observations, as for `run`, of which only the gaps matter. Without them, the mask `observed` applies.
            lag: With 1, there is one entry fewer, and entry k is Cov(x_(k+1), x_k | all of y).

        Returns:
            The covariances, shaped as by `covariances`.

        Example:
            >>> kalman = dyntex.KalmanFilter(dyntex.LinearSystem(A=1, Q=1, C=1, R=1, P0=1), steps=2)
            >>> kalman.smoothed_covariances().flatten().round(decimals=6).tolist()
            [0.4, 0.6]
        """
        lag = whole_number("lag", lag, 0, 1)
        return self._covariances("lag_one_covariances" if lag else "smoothed_covariances", y, first=lag)
