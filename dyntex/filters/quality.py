"""Measures perceptual quality from samples, as the Wasserstein-2 distance of their distribution from the prior's.

The prior is the distribution of a system's n true states, x_k = A x_(k-1) + control_k + N(0, Q), without any data.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.cores import limit_threads, parallel_map
from .._support.errors import DyntexError, whole_number
from .._support.settings import guard_settings_no_grad
from .._support.tensors import ArrayLike, as_real, refuse_where
from .convergence import Convergence
from .kalman.roots import NoiseRoots
from .linalg import factor, product, sandwich
from .system.inputs import checked_inputs, control_term
from .system.linear_system import LinearSystem, space_of
from .system.state_space import StateSpace

_WINDOWS_PER_TASK = 32  # A thread takes so many at a time. More leave threads idle, and fewer add overhead.


class _Marginal(NamedTuple):
    """This holds the prior mean (n,) of the state at one step, and a root (n, n) of its covariance."""

    mean: Tensor
    root: Tensor


def _marginals(space: StateSpace, steps: int, control: Tensor | None) -> list[_Marginal]:
    """Return the prior of the state at each step: m_k = A m_(k-1) + control_k and P_k = A P_(k-1) A' + Q.

    `control` is the control term, (1, steps, n). Once P has converged, its root is reused.
    """
    covariance = torch.zeros_like(space.arrays["P0"])
    mean = space.arrays.get("initial_mean", covariance[0])
    convergence = Convergence()
    settled = False
    priors = []
    for k in range(steps):
        A = space.at("A", k)
        mean = A @ mean if control is None else A @ mean + control[0, k]
        if not settled:
            before = covariance
            covariance = sandwich(A, before) + space.at("Q", k)
            root = factor(covariance)
            settled = k > 0 and not space.gains_vary and convergence.reached(before, covariance)
        priors.append(_Marginal(mean, root))
    return priors


@guard_settings_no_grad
def wasserstein_distance(
    system: LinearSystem, states: ArrayLike, window: int = 1, stride: int = 1, *, inputs: ArrayLike | None = None
) -> Tensor:
    """Measure how far the distribution of some sequences of states is from the system's prior.

    A Gaussian N(m, S) is fitted to the batch. Its Wasserstein-2 (Gelbrich) distance d from the prior N(mu, Sigma) is

        d^2 = |m - mu|^2 + tr(S + Sigma - 2 (Sigma^1/2 S Sigma^1/2)^1/2).

    A finite batch keeps even true samples above zero, so compare with as many sequences from `system.sample`. That
    floor grows with window * n, and can rank filters wrongly unless the batch is much larger. A filter's own
    `perceptual_distance` is exact, and has no floor.

    Args:
        system: The system whose prior is the reference. It must have no per-sequence arrays.
        states: The sequences, (batch, steps, n), such as a filter's output. The batch must have at least two.
        window: The number of consecutive steps whose joint distribution is compared. With 1, each step is judged
            alone, and with more, the motion is judged too.
        stride: The number of steps from the start of one window to the next.
        inputs: The known inputs of a system with a control matrix, (steps, p).

    Returns:
        A float64 tensor with one distance for each window, in the states' units. Entry i is for the window that
        starts at step i * stride.

    Example:
        The Kalman filter's output varies too little, and the PKF's is as close to the prior as the truth is.

        >>> system = dyntex.LinearSystem(A=0.6, Q=0.64, C=1, R=4, P0=1)
        >>> truth, y = system.sample(steps=10, batch=4000)
        >>> for states in (truth, dyntex.KalmanFilter(system).run(y), dyntex.PerceptualKalmanFilter(system, 10).run(y)):
        ...     print(f"{dyntex.wasserstein_distance(system, states).mean():.1f}")
        0.0
        0.5
        0.0
    """
    space = space_of(system)
    if space.per_sequence:
        raise DyntexError("with per-sequence arrays the sequences share no prior; use a filter's perceptual_distance")
    x = as_real("states", states).to(system.A.device)
    if x.ndim != 3 or x.shape[2] != space.n or len(x) < 2:
        raise DyntexError(f"states must have shape (batch of 2 or more, steps, {space.n}), got {tuple(x.shape)}")
    refuse_where(~x.isfinite(), "states", x, "must be finite")
    steps = space.check_steps(x.shape[1])
    window = whole_number("window", window, 1, steps)
    stride = whole_number("stride", stride)
    with limit_threads(1):
        priors = _marginals(space, steps, control_term(space, checked_inputs(space, inputs, 1, steps), slice(0, steps)))
        roots = NoiseRoots(space)

    def squared_distance(start: int) -> Tensor:
        """Return d^2 for the window that begins at `start`, without forming either covariance.

        Let S = X' X for the centred and scaled samples X, and Sigma = T T'. The trace of the matrix root in the formula
        is then the sum of the singular values of X T.
        """
        stop = start + window
        X = x[:, start:stop].double()
        centre = X.mean(0)
        X = (X - centre) / (len(x) - 1) ** 0.5
        # T maps each step's white noise to the window. Running the dynamics backwards gives X T without forming T.
        adjoint = X[:, -1]
        columns = []
        for k in range(stop - 1, start, -1):
            columns.append(product(adjoint, roots.at(k).L))
            adjoint = product(adjoint, space.at("A", k)) + X[:, k - 1 - start]
        XT = torch.cat([*columns, product(adjoint, priors[start].root)], 1)
        gram = product(XT, XT.T) if len(x) < XT.shape[1] else product(XT.T, XT)
        singular_sum = torch.linalg.eigvalsh(gram).clamp_min(0).sqrt().sum()
        means, factors = (torch.stack(arrays) for arrays in zip(*priors[start:stop], strict=True))
        return (centre - means).square().sum() + X.square().sum() + factors.square().sum() - 2 * singular_sum

    starts = range(0, steps - window + 1, stride)
    tasks = [starts[first : first + _WINDOWS_PER_TASK] for first in range(0, len(starts), _WINDOWS_PER_TASK)]
    squares = parallel_map(lambda task: torch.stack([squared_distance(start) for start in task]), tasks, x.device)
    return torch.cat(squares).clamp_min(0).sqrt()
