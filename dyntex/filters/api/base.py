"""What every filter offers: runs, streams, its exact error and perceptual distance, and its gains.

To *design* is to compute gains, which depend on the system and the gaps but not on the data's values. A *strategy* is
one kind of filter, bound to a system.

The paper is Freirich, Michaeli and Meir (2023).
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._support.errors import DyntexError, check_seed, whole_number
from ..._support.settings import guard_settings
from ..._support.tensors import ArrayLike
from ..._support.transforms import is_transformed
from ..analysis import Gains, expected_errors, paper_gains
from ..arguments import Form, checked_batches
from ..autodiff import differentiable
from ..batch import Batch, BatchMismatchError
from ..distance import exact_distances
from ..engine import Engine
from ..horizon import Horizon
from ..strategies import Strategy
from ..system.linear_system import LinearSystem, space_of
from ..system.state_space import REQUIRED, StateSpace
from .streams import FilterStream

# Sequences are numbered in int64, and this limit on `first_sequence` leaves room for any batch after the first.
_MAX_FIRST = 2**62


class Filter:
    """A causal filter for a linear-Gaussian system. Each kind of filter is a subclass that gives its `Strategy`.

    Where A, Q, C, R or P0 come for each sequence, so do the results that describe the filter, in a first dimension.

    Args:
        system: The `LinearSystem` to filter.
        steps: The length of the sequences. It may be left out if `observed` or a time-varying system gives it.
        observed: A boolean mask (steps,) of the steps whose data is used. By default, all of them are.
    """

    _mapped_call = 0  # Under `vmap(..., randomness="different")`, `differentiable` numbers the calls here.

    @guard_settings
    def __init__(self, system: LinearSystem, steps: int | None = None, observed: ArrayLike | None = None) -> None:
        horizon = Horizon.checked(system, steps, observed)
        self.system = system
        self.steps = horizon.steps
        self._observed = horizon.observed
        self._cached_engine: Engine | None = None
        self._cached_mse: Tensor | None = None
        self._designed_values: dict[str, Tensor] = {}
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

    def _strategy(self, space: StateSpace) -> Strategy:
        """Return this kind of filter for a system on the CPU."""
        raise NotImplementedError

    def _prepare(self, engine: Engine) -> None:
        """Do what must be done when the filter is made. Gains are designed when they are first used."""
        with engine.threads():
            engine.designer.check()

    @property
    def _engine(self) -> Engine:
        """The engine for the system as it is now, which is built anew after any change."""
        space = space_of(self.system)
        engine = self._cached_engine
        if engine is not None and engine.space.revision == space.revision and not self._noticed_hidden_edits(space):
            return engine
        horizon = Horizon.checked(self.system, self.steps, self._observed)
        self._cached_engine = engine = Engine(horizon, self._strategy)
        self._designed_values = {name: horizon.space.arrays[name].detach().clone() for name in REQUIRED}
        self._cached_mse = None
        return engine

    def _noticed_hidden_edits(self, space: StateSpace) -> bool:
        """Tell whether an array differs from the one that the gains were designed for, and if so tell the system.

        torch counts edits in place, except those through `.data` or a NumPy view. Raising that count makes the system
        check the new values, as after any other edit. The comparison waits for the device once.
        """
        differences = [(space.arrays[name] != values).any() for name, values in self._designed_values.items()]
        edited = [name for name, differs in zip(REQUIRED, torch.stack(differences).tolist(), strict=True) if differs]
        for name in edited:
            torch.autograd.graph.increment_version(space.arrays[name])
        return bool(edited)

    def _batches(
        self, space: StateSpace, y: ArrayLike, inputs: ArrayLike | None, first_sequence: int | None = None
    ) -> tuple[list[Batch], Form]:
        """Check the data. Within a `vmap`, each call's sequences are numbered on from those of the call before."""
        batches, form = checked_batches(space, self.steps, y, inputs, first_sequence)
        if skipped := self._mapped_call * sum(len(batch.y) for batch in batches):
            numberings = [batch.numbering._replace(numbers=batch.numbering.numbers + skipped) for batch in batches]
            batches = [replace(batch, numbering=new) for batch, new in zip(batches, numberings, strict=True)]
        return batches, form

    @differentiable
    def run(
        self, y: ArrayLike, seed: int = 0, *, first_sequence: int | None = None, inputs: ArrayLike | None = None
    ) -> Any:
        """Filter a batch of sequences, or one sequence.

        A perceptual filter's noise depends on `seed` and on a sequence's place in the batch, so each call repeats the
        same noise. To filter a batch in parts, pass the number of each part's first sequence, or a new seed.

        Args:
            y: The observations, as (batch, steps, m), (steps, m), or a list of sequences of any lengths. NaN, None,
                NA or a mask marks missing data, in whole steps or single elements.
            seed: The seed of the filter's noise. The Kalman filter draws none.
            first_sequence: The number of the first sequence within a larger batch. It selects the noise, and the rows
                of the system's per-sequence arrays.
            inputs: The control inputs u, as (steps, p), (batch, steps, p) or a list like y. Entry 0 is unused.

        Returns:
            The states on the system's device, as (batch, steps, n), (steps, n) or a list, in the form of y. They are in
            float32 if y is, and otherwise in float64.

        Example:
            >>> level = dyntex.LinearSystem(A=1, Q=1, C=1, R=1, P0=1)
            >>> dyntex.KalmanFilter(level).run([2.0, None, 8.0]).flatten().round(decimals=6).tolist()
            [1.0, 1.0, 6.0]
        """
        seed = check_seed(seed)
        first = None if first_sequence is None else whole_number("first_sequence", first_sequence, 0, _MAX_FIRST)
        engine = self._engine
        try:
            batches, form = self._batches(engine.space, y, inputs, first)
        except BatchMismatchError as error:
            raise DyntexError(f"{error}, or say where a part of the batch starts with first_sequence") from None
        return form.of_steps([engine.run(batch, seed) for batch in batches])

    @guard_settings
    def stream(self, seed: int = 0) -> FilterStream:
        """Start a step-by-step form of `run`, which needs constant memory.

        Args:
            seed: The seed of the filter's noise. With the same seed, the stream's outputs are those of `run`.

        Returns:
            A stream. Its `step(y)` takes one step's observations, (m,), (batch, m) or None, and returns the state.

        Example:
            >>> pkf = dyntex.PerceptualKalmanFilter(dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1), steps=3)
            >>> stream = pkf.stream(seed=1)
            >>> states = torch.stack([stream.step(y) for y in (2.0, None, 8.0)])
            >>> torch.allclose(states, pkf.run([2.0, None, 8.0], seed=1))
            True
        """
        return FilterStream(self._engine, check_seed(seed))

    @property
    @differentiable
    def expected_mse(self) -> Tensor:
        """The exact mean squared error E|x_k - output_k|^2 of each step, (steps,), under the mask `observed`."""
        engine = self._engine
        if self._cached_mse is not None:
            return self._cached_mse.clone()
        steps = engine.horizon.length("expected_mse")
        with engine.threads():
            designs = engine.designer.designs_of_each_system(steps, singly=False)
            errors = _joined(
                engine, [expected_errors(schedule).expand(one.batch or 1, steps) for one, schedule in designs]
            )
        if not any(array.requires_grad for array in engine.designer.space.arrays.values()):
            self._cached_mse = errors.clone()
        return errors

    @differentiable
    @torch.no_grad()
    def perceptual_distance(self, window: int = 1, stride: int = 1) -> Tensor:
        """Compute the exact Wasserstein-2 distance between the output's distribution and the true states'.

        It holds under the mask `observed`, needs no samples, and passes no gradients.

        Args:
            window: The number of consecutive steps whose joint distribution is compared.
            stride: The number of steps from the start of one window to the start of the next.

        Returns:
            The distances (windows,), in the units of the state. Entry i is for the window that starts at i * stride.

        Example:
            >>> system = dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1)
            >>> for kind in (dyntex.KalmanFilter, dyntex.PerceptualKalmanFilter):
            ...     print(f"{kind(system, steps=10).perceptual_distance(window=3).max():.2f}")
            0.44
            0.00
        """
        engine = self._engine
        steps = engine.horizon.length("perceptual_distance")
        window = whole_number("window", window, 1, steps)
        stride = whole_number("stride", stride)
        with engine.threads():
            designs = engine.designer.designs_of_each_system(steps, singly=True)
            return _joined(engine, [exact_distances(*design, steps, window, stride)[None] for design in designs])

    @differentiable
    @torch.no_grad()
    def gains(self) -> Gains:
        """Compute the filter's matrices for each step in the paper's notation, under the mask `observed`.

        With the innovation I_k, the Kalman filter is x*_k = A x*_(k-1) + K I_k, and the PKF is
        x_k = A x_(k-1) + Pi K I_k + w_k. The optimal filter adds Phi A Upsilon_k, where Upsilon_k is the part of
        x*_(k-1) that its earlier outputs have not used. The per-sample filter is E[x_k] + Pi (x*_k - E[x_k]) + w_k.

        Returns:
            A named tuple of float64 tensors, which pass no gradients. `K` is (steps, n, m). `M`, the covariance of
            K I_k, `Pi`, `Phi`, and `noise_covariance`, that of w_k, are (steps, n, n).

        Example:
            >>> system = dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1)
            >>> gains = dyntex.PerceptualKalmanFilter(system, observed=[True, False]).gains()
            >>> for K, Pi, noise in zip(gains.K, gains.Pi, gains.noise_covariance):
            ...     print(f"K {K.item():.2f}, Pi {Pi.item():.2f}, noise {noise.item():.0f}")
            K 0.50, Pi 1.41, noise 0
            K 0.00, Pi 0.00, noise 1
        """
        engine = self._engine
        steps = engine.horizon.length("gains")
        with engine.threads():
            designs = engine.designer.designs_of_each_system(steps, singly=True)
            each = [paper_gains(design.schedule, engine.space.m) for design in designs]
        return Gains(*(_joined(engine, [part[None] for part in parts]) for parts in zip(*each, strict=True)))


def _joined(engine: Engine, parts: list[Tensor]) -> Tensor:
    """Join results (systems, ...) on the system's device, and drop that dimension if there is one system."""
    joined = torch.cat(parts) if engine.designer.space.gains_per_sequence else parts[0][0]
    return joined.to(engine.space.arrays["A"].device)


def engine_of(chosen: Filter) -> Engine:
    """Return a filter's engine, for the parts of dyntex that feed it checked data piece by piece."""
    return chosen._engine  # noqa: SLF001 - this is the only access to the engine from outside a filter
