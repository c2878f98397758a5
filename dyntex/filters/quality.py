"""Perceptual quality by sampling: how far the distribution of some outputs is from the prior's."""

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


class _Prior(NamedTuple):
    mean: Tensor
    root: Tensor  # of the covariance


def _priors(space: StateSpace, steps: int, driven: Tensor | None) -> list[_Prior]:
    covariance = torch.zeros_like(space.arrays["P0"])
    mean = space.arrays.get("initial_mean", covariance[0])
    convergence = Convergence()
    settled = False
    priors = []
    for k in range(steps):
        A = space.at("A", k)
        mean = A @ mean if driven is None else A @ mean + driven[0, k]
        if not settled:
            before = covariance
            covariance = sandwich(A, before) + space.at("Q", k)
            root = factor(covariance)
            settled = k > 0 and not space.gains_vary and convergence.reached(before, covariance)
        priors.append(_Prior(mean, root))
    return priors


@guard_settings_no_grad
def wasserstein_distance(
    system: LinearSystem, states: ArrayLike, window: int = 1, stride: int = 1, *, inputs: ArrayLike | None = None
) -> Tensor:
    """The Wasserstein-2 (Gelbrich) distance from the prior to a Gaussian fitted to states (batch, steps, n).

        d^2 = |mean - prior mean|^2 + tr(S + Sigma - 2 (Sigma^1/2 S Sigma^1/2)^1/2)

    Entry i is for the joint distribution of the `window` steps from i * stride. A finite batch keeps even true
    samples above zero, so compare with the distance of as many from `system.sample`. A filter's own
    `perceptual_distance` has no such floor.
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
        priors = _priors(space, steps, control_term(space, checked_inputs(space, inputs, 1, steps), slice(0, steps)))
        roots = NoiseRoots(space)

    def square(start: int) -> Tensor:
        stop = start + window
        part = x[:, start:stop].double()
        centre = part.mean(0)
        part = (part - centre) / (len(x) - 1) ** 0.5
        # The window is T w for a white w. Running the dynamics backwards gives part @ T without forming T.
        adjoint = part[:, -1]
        columns = []
        for k in range(stop - 1, start, -1):
            columns.append(product(adjoint, roots.at(k).L))
            adjoint = product(adjoint, space.at("A", k)) + part[:, k - 1 - start]
        joined = torch.cat([*columns, product(adjoint, priors[start].root)], 1)
        inner = product(joined, joined.T) if len(x) < joined.shape[1] else product(joined.T, joined)
        shared = torch.linalg.eigvalsh(inner).clamp_min(0).sqrt().sum()
        means, factors = (torch.stack(arrays) for arrays in zip(*priors[start:stop], strict=True))
        return (centre - means).square().sum() + part.square().sum() + factors.square().sum() - 2 * shared

    starts = range(0, steps - window + 1, stride)
    shares = [starts[first : first + 32] for first in range(0, len(starts), 32)]
    squares = parallel_map(lambda share: torch.stack([square(start) for start in share]), shares, x.device)
    return torch.cat(squares).clamp_min(0).sqrt()
