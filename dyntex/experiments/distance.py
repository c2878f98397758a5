"""Estimate a filter's Wasserstein-2 distance from the prior, from a batch that is small beside the state's size.

The obvious estimate fits a Gaussian to the batch, and measures its distance from the prior. With about as many
dimensions as samples, that is mostly sampling error, which grows with the output's variance. So an output that varies
too little, such as the Kalman filter's, scores better than true samples do.

The estimate here rests on two facts. First, along any orthonormal directions u_i,

    W2^2 >= |mean - prior mean|^2 + sum_i (s_i - sigma_i)^2,

where s_i and sigma_i are the standard deviations of the output and of the prior along u_i. Second, for Gaussians the
two sides are equal if the u_i are the eigenvectors of the optimal transport map from the prior to the output. So one
half of the batch chooses the directions, the other half measures the s_i, and then the halves change places
(cross-fitting). Each term is then a one-dimensional estimate, whose bias is known and is removed.

True samples therefore score about zero. Other outputs score a little below their exact distance, because the
directions are not perfect, and that shortfall shrinks as the batch grows. Only means and covariances are compared.
"""

import math
from collections.abc import Iterator
from itertools import islice, pairwise

import torch
from torch import Tensor

from ..filters.system.linear_system import LinearSystem

SMALLEST_BATCH = 4  # Each half of the batch needs two samples for a variance.

# The horizon is cut into this many segments, and the windows of one segment share their directions. With more segments,
# each has fewer samples to choose from and costs more eigendecompositions. With fewer, the directions cannot follow an
# output whose distribution changes, as it does while observations are missing.
_SEGMENTS = 8

# This share of the prior's mean variance is added to both covariances when the directions are chosen, so that a
# singular prior can be inverted. A larger value would hide the directions of least variance, in which flicker shows.
_RIDGE = 1e-6


def _prior_covariances(system: LinearSystem, window: int, stride: int) -> Iterator[Tensor]:
    """Yield the prior's covariance, (window n, window n), for the windows that start at 0, stride, 2 stride and so on.

    The experiments' systems are constant and have zero mean. So P_(k+1) = A P_k A' + Q and Cov(x_(k+j), x_k) = A^j P_k.
    """
    A, Q, P = (matrix.cpu().double() for matrix in (system.A, system.Q, system.P0))
    n = len(A)
    while True:
        joint = A.new_empty(window, n, window, n)
        marginal = P
        for early in range(window):
            block = marginal
            for late in range(early, window):
                joint[late, :, early], joint[early, :, late] = block, block.T
                block = A @ block
            marginal = A @ marginal @ A.T + Q
        yield joint.view(window * n, window * n)
        for _ in range(stride):
            P = A @ P @ A.T + Q


def _transport_directions(prior: Tensor, samples: Tensor) -> Tensor:
    """Return, as columns, the eigenvectors of the optimal transport map from a covariance to that of samples (rows).

    With prior = L L' and the samples' covariance S, the map is T = L^-T (L' S L)^1/2 L^-1, so that T prior T = S.
    """
    mean_variance = float(prior.diagonal().mean()) or 1.0  # A known state has no variance, and any directions serve.
    ridge = _RIDGE * mean_variance * torch.eye(len(prior), dtype=prior.dtype)
    centred = samples - samples.mean(0)
    S = centred.T @ centred / len(samples)
    L = torch.linalg.cholesky(prior + ridge)
    values, vectors = torch.linalg.eigh(L.T @ (S + ridge) @ L)
    root_of_map = torch.linalg.solve_triangular(L.T, vectors * values.clamp_min(0) ** 0.25, upper=True)
    return torch.linalg.eigh(root_of_map @ root_of_map.T).eigenvectors


def _squared_spread_distance(samples: Tensor, prior: Tensor, directions: Tensor) -> Tensor:
    """Estimate sum_i (s_i - sigma_i)^2 = sum_i s_i^2 - 2 s_i sigma_i + sigma_i^2 without bias, from samples (rows).

    The sample variance is unbiased for s^2. Its square root has the mean c4 s, where c4 depends only on the number of
    Gaussian samples, so it is divided by c4.
    """
    freedom = len(samples) - 1
    c4 = math.sqrt(2 / freedom) * math.exp(math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2))
    variances = (samples @ directions).var(0)
    prior_variances = (prior @ directions * directions).sum(0).clamp_min(0)
    return (variances - 2 * (variances * prior_variances).sqrt() / c4 + prior_variances).sum()


def _squared_mean_distance(samples: Tensor) -> Tensor:
    """Estimate |mean|^2 without bias: the square of the sample mean exceeds it by that mean's own variance."""
    return samples.mean(0).square().sum() - samples.var(0).sum() / len(samples)


def estimated_distance(system: LinearSystem, states: Tensor, window: int = 1, stride: int = 1) -> Tensor:
    """Estimate the distance of states (batch, steps, n) from the prior, in the units of the state.

    The prior is the distribution of the system's true states. The system must be constant and have zero mean, and the
    batch must hold at least `SMALLEST_BATCH` trajectories.

    Entry i of the result is for the joint distribution of the `window` steps from i * stride.
    """
    starts = range(0, states.shape[1] - window + 1, stride)
    prior_covariances = _prior_covariances(system, window, stride)
    squares = []
    # These indices into `starts` bound the segments. With few windows some coincide, and the set drops those.
    bounds = sorted({len(starts) * part // _SEGMENTS for part in range(_SEGMENTS + 1)})
    for first, stop in pairwise(bounds):
        priors = list(islice(prior_covariances, stop - first))
        # A segment runs to the end of its last window, or on to the next segment if windows leave steps between them.
        segment = states[:, starts[first] : starts[stop - 1] + max(window, stride)].cpu().double()
        # Every window of the segment helps to choose the directions: (batch, windows, window n).
        windows = segment.unfold(1, window, 1).transpose(2, 3).flatten(2)
        halves = windows.chunk(2)
        mean_prior = sum(priors[1:], priors[0]) / len(priors)
        directions = [_transport_directions(mean_prior, other.flatten(0, 1)) for other in reversed(halves)]
        for index, prior in enumerate(priors):
            spreads = [
                _squared_spread_distance(half[:, index * stride], prior, chosen)
                for half, chosen in zip(halves, directions, strict=True)
            ]
            squares.append(_squared_mean_distance(windows[:, index * stride]) + sum(spreads) / 2)
    return torch.stack(squares).clamp_min(0).sqrt()
