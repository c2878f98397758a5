"""One step of any filter, applied to data.

    predicted = A x*_(k-1) + control term
    I_k       = projection y_k - C predicted                            the innovation
    x*_k      = predicted + K I_k                                       the Kalman filter's output
    [J_k; u_k] = from_memory u_(k-1) + from_innovation I_k + from_noise eta_k
    x_k       = A x_(k-1) + control term + J_k                          a perceptual filter's output

The per-sample filter adds J_k to the prior mean E[x_k] instead. The step uses only `@` and `+`, so it runs on torch
tensors and on NumPy arrays alike. Vectors are rows, so every matrix is stored transposed.

A *perceptual* filter adds noise to its output, so that it is distributed like the true states. The PKF is the
Perceptual Kalman Filter. The *control term* is the known part of a step's change, state_offset + control u. xi = S^-1/2
(y - C x^-) is the whitened innovation, of r elements. It moves the Kalman state x* by F xi, and M = F F'.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from .schedule import StepGains

Array = Any  # This is a tensor, a NumPy array, or None where the array is absent.


class Means(NamedTuple):
    """What a filter carries from step to step, as rows (..., n). The Kalman filter has only the first."""

    kalman: Array  # This is x*.
    carried: Array = None  # This is the last output, or the prior mean for the per-sample filter.
    memory: Array = None  # This is u, the whitened information that is kept for later steps.


class UpdateMatrices(NamedTuple):
    """The transposed matrices of the Kalman filter's measurement update."""

    projection: Array  # None stands for the identity.
    C: Array  # None stands for the identity.
    K: Array


class PerceptualMatrices(NamedTuple):
    """The transposed matrices of [J_k; u_k]. None stands for a matrix of zeros."""

    from_memory: Array
    from_innovation: Array  # This acts on I_k, not on the whitened innovation.
    from_noise: Array
    accumulate: bool  # This is False for the per-sample filter.


class StepMatrices(NamedTuple):
    """All matrices of one step, transposed and in the data's dtype."""

    A: Array
    update: UpdateMatrices | None  # This is None where nothing is observed.
    perceptual: PerceptualMatrices | None  # This is None for the Kalman filter.


def step_matrices(gains: StepGains, transposed: Callable[[Tensor], Array]) -> StepMatrices:
    """Collect the matrices of a step. `transposed` transposes one, and converts it to the form of the data."""

    def convert(*matrices: Tensor | None) -> list[Array]:
        return [None if matrix is None else transposed(matrix) for matrix in matrices]

    update = perceptual = None
    if (kalman := gains.kalman.update) is not None:
        model = kalman.model
        update = UpdateMatrices(*convert(model.projection, None if model.direct else model.C, kalman.gain))
    if (gain := gains.perceptual) is not None:
        memory, innovation, noise = convert(gain.from_memory, gains.innovation_gain, gain.from_noise)
        perceptual = PerceptualMatrices(memory, innovation, noise, gain.accumulate)
    return StepMatrices(transposed(gains.kalman.A), update, perceptual)


def _predicted(x: Array, A: Array, control_term: Array) -> Array:
    return x @ A if control_term is None else x @ A + control_term


def advance(step: StepMatrices, means: Means, y: Array, control_term: Array, eta: Array) -> tuple[Means, Array, Array]:
    """Take one step, and return the new means, the output (..., n), and the innovation (..., r) or None.

    y (..., m) comes without its offset, and is zero where it is missing. The control term and the white noise `eta` are
    (..., n), or None if the step has none.
    """
    kalman = _predicted(means.kalman, step.A, control_term)
    innovation = None
    if step.update is not None:
        projection, C, K = step.update
        innovation = (y if projection is None else y @ projection) - (kalman if C is None else kalman @ C)
        kalman = kalman + innovation @ K
    gain = step.perceptual
    if gain is None:
        return Means(kalman), kalman, innovation

    sources = ((innovation, gain.from_innovation), (means.memory, gain.from_memory), (eta, gain.from_noise))
    first, *others = (source @ matrix for source, matrix in sources if matrix is not None)
    J, memory = sum(others, first), means.memory
    n = kalman.shape[-1]
    if J.shape[-1] > n:
        J, memory = J[..., :n], J[..., n:]
    base = _predicted(means.carried, step.A, control_term)
    output = base + J
    return Means(kalman, output if gain.accumulate else base, memory), output, innovation
