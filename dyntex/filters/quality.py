"""Perceptual quality: how far the distribution of outputs is from the prior's."""

import torch
from torch import Tensor

from .._support.errors import DyntexError, whole_number
from .._support.tensors import ArrayLike, as_real, refuse_where
from .linalg import Convergence, factor, sandwich
from .perceptual import noise_roots
from .system import LinearSystem


def _priors(system: LinearSystem, steps: int) -> tuple[list[Tensor], list[Tensor]]:
    """The mean of each x_k and a factor of its covariance."""
    mean = system.A.new_zeros(system.state_size) if system.initial_mean is None else system.initial_mean
    covariance, convergence, settled = torch.zeros_like(system.P0), Convergence(), False
    means, roots = [], []
    for k in range(steps):
        A = system._at("A", k)
        mean = A @ mean
        if not settled:
            before, covariance = covariance, sandwich(A, covariance) + system._at("Q", k)
            root, settled = (
                factor(covariance),
                k > 0 and not system.time_varying and convergence.reached(before, covariance),
            )
        means.append(mean)
        roots.append(root)
    return means, roots


@torch.no_grad()
def wasserstein_distance(system: LinearSystem, states: ArrayLike, window: int = 1, stride: int = 1) -> Tensor:
    """The Wasserstein-2 (Gelbrich) distance from the prior to a Gaussian fitted to states (batch, steps, n).

        d^2 = |mean - prior mean|^2 + tr(S + Sigma - 2 (Sigma^1/2 S Sigma^1/2)^1/2)

    Entry i is for the joint distribution of the `window` steps from i * stride. A finite batch keeps even true
    samples above zero, so compare with the distance of as many from `system.sample`.
    """
    x, n = as_real("states", states).to(system.A.device), system.state_size
    if x.ndim != 3 or x.shape[2] != n or len(x) < 2:
        raise DyntexError(f"states must have shape (batch of 2 or more, steps, {n}), got {tuple(x.shape)}")
    refuse_where(~x.isfinite(), "states", x, "must be finite")
    batch, steps = len(x), system._check_steps(x.shape[1])
    window, stride = whole_number("window", window, 1, steps), whole_number("stride", stride)
    (means, roots), driving = _priors(system, steps), noise_roots(system)
    squares = []
    for start in range(0, steps - window + 1, stride):
        span = slice(start, start + window)
        part = x[:, span].double()
        centre = part.mean(0)
        part = (part - centre) / (batch - 1) ** 0.5
        # The window is T w for a white w. Running the dynamics backwards gives part @ T without forming T.
        adjoint, columns = torch.zeros_like(part[:, 0]), []
        for k in reversed(range(start, span.stop)):
            adjoint = adjoint + part[:, k - start]
            columns.append(adjoint @ (roots[k] if k == start else driving(k)))
            adjoint = adjoint @ system._at("A", k)
        joined = torch.cat(columns, 1)
        inner = joined @ joined.T if batch < joined.shape[1] else joined.T @ joined
        shared = torch.linalg.eigvalsh(inner).clamp_min(0).sqrt().sum()
        spread = part.square().sum() + torch.stack(roots[span]).square().sum()
        squares.append((centre - torch.stack(means[span])).square().sum() + spread - 2 * shared)
    return torch.stack(squares).clamp_min(0).sqrt()
