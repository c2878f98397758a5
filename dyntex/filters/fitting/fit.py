"""The public function `fit_system`, which checks its arguments, runs the search and builds the fitted system."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.cores import limit_threads
from ..._support.errors import DyntexError, real_number, warn, whole_number
from ..._support.progress import bar
from ..._support.settings import guard_settings_no_grad
from ..._support.tensors import ArrayLike
from ..system.linear_system import LinearSystem, space_of, system_of
from ..system.state_space import StateSpace
from .diagnosis import FitDiagnosis
from .likelihood import MEMORY_ADVICE, Likelihood
from .objective import FitObjective
from .saddles import SaddleEscape
from .search import LikelihoodSearch

_LEARNABLE = ("A", "Q", "C", "R", "P0", "initial_mean", "offset", "state_offset")
_COVARIANCES = ("Q", "R", "P0")


class _SystemAndTrace(NamedTuple):
    system: LinearSystem
    log_likelihood: Tensor


class SystemFit(_SystemAndTrace):
    """The result of `fit_system`. It unpacks into its first two attributes.

    Attributes:
        system: The fitted system.
        log_likelihood: The log-likelihood of all the data in nats, at the start and after each iteration.
        converged: Whether the fit has reached a maximum, for every sequence.
    """

    converged: bool

    def __repr__(self) -> str:
        return (
            f"SystemFit(system={self.system}, log_likelihood={float(self.log_likelihood[-1]):.8g} "
            f"after {len(self.log_likelihood) - 1} iterations, converged={self.converged})"
        )


def _names(given: str | Iterable[str]) -> list[str]:
    """Return the names in an argument that may be a single name or a collection of them."""
    return [str(name) for name in ([given] if isinstance(given, str) or not isinstance(given, Iterable) else given)]


def _checked_names(
    space: StateSpace, learn: str | Iterable[str], diagonal: str | Iterable[str]
) -> tuple[set[str], set[str]]:
    """Return the names of the learned arrays and of those that stay diagonal, after checking both arguments."""
    learned, kept_diagonal = set(_names(learn)), set(_names(diagonal))
    if not learned or not learned <= set(_LEARNABLE):
        raise DyntexError(f"learn must name one or more of {', '.join(_LEARNABLE)}, got {learn!r}")
    if varying := sorted(learned & space.time_varying):
        raise DyntexError(f"{varying[0]} is time-varying, and only a constant array can be learned")
    if not kept_diagonal <= learned & set(_COVARIANCES):
        raise DyntexError(
            f"diagonal may name those of {', '.join(_COVARIANCES)} that are in learn={tuple(sorted(learned))}, "
            f"got {diagonal!r}"
        )
    return learned, kept_diagonal


def _first_system(space: StateSpace, learned: set[str], diagonal: set[str]) -> StateSpace:
    """Return the start with zeros for the learned means that it lacks, and with R as a vector if it stays diagonal."""
    sizes = {"initial_mean": space.n, "state_offset": space.n, "offset": space.m}
    arrays = {name: space.arrays["A"].new_zeros(sizes[name]) for name in learned & sizes.keys()} | space.arrays
    if not space.diagonal_noise and ("R" in diagonal or space.m == 1):
        arrays["R"] = arrays["R"].diagonal(0, -2, -1)
    return replace(space, arrays=arrays)


def _fitted_system(start: StateSpace, learned: dict[str, np.ndarray]) -> LinearSystem:
    """Return the start with the learned arrays, which get the shapes and the device of the start's own."""
    arrays = dict(start.arrays)
    for name, values in learned.items():
        array = torch.from_numpy(values if name in start.per_sequence else values[0])
        is_matrix_held_as_vector = name == "R" and values.ndim == 2 and not start.diagonal_noise
        arrays[name] = (array.diag_embed() if is_matrix_held_as_vector else array).to(start.arrays["A"].device)
    return system_of(replace(start, arrays=arrays))


@contextmanager
def _explaining_lack_of_memory() -> Iterator[None]:
    """Turn a failed allocation into a DyntexError. On a CPU, torch reports one only as a RuntimeError."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError | torch.OutOfMemoryError) and "memory" not in str(error):
            raise
        raise DyntexError(f"fit_system ran out of memory; {MEMORY_ADVICE}") from error


@guard_settings_no_grad
def fit_system(
    y: ArrayLike,
    start: LinearSystem,
    learn: str | Iterable[str] = ("Q", "R"),
    *,
    diagonal: str | Iterable[str] = (),
    inputs: ArrayLike | None = None,
    max_iterations: int = 1000,
    tolerance: float = 1e-10,
) -> SystemFit:
    """Find the system that makes the observations most likely.

    A quasi-Newton search climbs the exact log-likelihood, in each array's own units, to a local maximum. An array is
    learned from all sequences together, or from each sequence alone if `start` has it `per_sequence`. A variance that
    is zero in `start` stays zero. If the fit does not converge, one warning gives the cause.

    Args:
        y: The observations, as for `KalmanFilter.run`. The shape is (batch, steps, m) or (steps, m), or y is a list of
            sequences of different lengths. NaN marks missing values.
        start: The system from which the search starts. It also gives the arrays that are not learned.
        learn: Any of "A", "Q", "C", "R", "P0", "initial_mean", "offset" and "state_offset". They cannot be
            time-varying. A mean or an offset that `start` lacks starts from zero.
        diagonal: Those of the learned "Q", "R" and "P0" that are kept diagonal. Each starts from its diagonal in
            `start`. An R that was given as a vector always stays diagonal.
        inputs: The inputs u of a system with a control matrix, (steps, p) or (batch, steps, p).
        max_iterations: The most steps that the search may take.
        tolerance: The fit has converged once another step is predicted to gain less than this many nats for each
            observed value.

    Returns:
        A result that unpacks as `system, log_likelihood`, and has those attributes and `converged`. `system` is the
        fitted `LinearSystem`, on the device of `start`. `log_likelihood` has the shape (iterations + 1,), and holds the
        log-likelihood of all the data in nats, at the start and after each iteration. It never falls. `converged` says
        whether the fit has reached a maximum, for every sequence.

    Example:
        >>> _, y = dyntex.LinearSystem(A=0.9, Q=1, C=1, R=4, P0=5).sample(steps=100, batch=200)
        >>> fit = dyntex.fit_system(y, dyntex.LinearSystem(A=0.5, Q=9, C=1, R=1, P0=5), learn=("A", "Q", "R"))
        >>> print(f"A {float(fit.system.A):.1f}, Q {float(fit.system.Q):.0f}, R {float(fit.system.R):.0f}")
        A 0.9, Q 1, R 4
        >>> fit.converged
        True
    """
    given = space_of(start).detached()
    learned, kept_diagonal = _checked_names(given, learn, diagonal)
    max_iterations = whole_number("max_iterations", max_iterations)
    tolerance = real_number("tolerance", tolerance, 0, 1)
    space = _first_system(given, learned, kept_diagonal)
    first = {name: space.arrays[name].cpu().numpy() for name in learned}
    first = {name: array if name in space.per_sequence else array[None] for name, array in first.items()}

    # A trial step may overflow. The search tests its results for that, so numpy need not warn.
    with _explaining_lack_of_memory(), np.errstate(all="ignore"), limit_threads(1):
        likelihood = Likelihood(space, y, inputs, learned)
        objective = FitObjective(likelihood, first, space.per_sequence, kept_diagonal)
        labels = list(y.columns) if hasattr(y, "columns") else None
        diagnosis = FitDiagnosis(objective, likelihood.y, labels, learned)
        point = objective.at_start()
        diagnosis.require_likelihood(point, likelihood.array("R"))
        with bar("Fitting the system", unit="iteration") as progress:
            search = LikelihoodSearch(
                objective, point, tolerance, max_iterations, diagnosis.is_unbounded, progress.update
            )
            converged, remaining = search.run(SaddleEscape(objective, likelihood, point))
        limit = max_iterations if search.out_of_iterations else None
        arrays = objective.final_arrays(search.best)
        if "R" in arrays:
            arrays["R"] = diagnosis.filterable_noise(
                search.best, converged, arrays["R"], likelihood.first_variances(arrays)
            )
        message = diagnosis.message(search.best, converged, remaining, limit)

    if message:
        warn(message)
    fit = SystemFit(_fitted_system(given, arrays), torch.tensor(search.trace, dtype=torch.float64))
    fit.converged = bool(converged.all())
    return fit
