"""The linear dynamics of the latents, x_k = A x_(k-1) + N(0, Q): fitting them, and their stationary covariance.

Latents are *white* if their mean is 0 and their covariance is I. Their dynamics then have Q = I - A A'.

The *latents* x are the weights of a texture model's factors in one frame. A system observes them as y = C x + offset +
N(0, R).
"""

import torch
from torch import Tensor

from ..filters.linalg import eye_like, factor, spectral_radius, symmetric
from ..filters.system.linear_system import LinearSystem

# The spectral radius of a fitted A is capped. An exactly periodic clip would reach 1, and never forget its start. With
# a lower cap, slow patterns would fade sooner than they do in the clip.
_MAX_RADIUS = 0.9999

_DOUBLINGS = 60  # They sum 2^60 steps, which is enough for any spectral radius that float64 can tell from 1.


def fit_dynamics(latents: Tensor, continued: Tensor | None = None) -> Tensor:
    """Fit A to white latents (frames, n) by the Nuttall-Strand method, which solves S11 A + A S00 = 2 S10.

    Here S10 is the sum of x_k x_(k-1)', and S11 and S00 are the sums of x_k x_k' and x_(k-1) x_(k-1)'.

    The method minimises the forward and backward errors together. Unlike least squares it gives a contraction, so
    Q = I - A A' is a covariance and the stationary covariance is exactly I. `continued` lists the frames whose
    successor follows them in time; by default all do.
    """
    past, future = (latents[:-1], latents[1:]) if continued is None else (latents[continued], latents[continued + 1])
    a, U = torch.linalg.eigh(future.T @ future)
    b, V = torch.linalg.eigh(past.T @ past)
    # Both coefficients are symmetric, so the Sylvester equation is diagonal in their eigenvectors.
    A = U @ (2 * (future @ U).T @ (past @ V) / (a[:, None] + b).clamp_min(1e-9 * len(past))) @ V.T
    # The solution is a contraction but for round-off and the ends of the clip, which clipping its singular values
    # mends.
    left, gains, right = torch.linalg.svd(A)
    A = (left * gains.clamp_max(1)) @ right
    return A * (_MAX_RADIUS / max(spectral_radius(A), _MAX_RADIUS))


def driving_covariance(A: Tensor) -> Tensor:
    """Return Q = I - A A', which keeps white latents white. Any negative eigenvalues are set to zero."""
    values, vectors = torch.linalg.eigh(eye_like(A) - A @ A.T)
    return symmetric((vectors * values.clamp_min(0)) @ vectors.T)


def stationary_covariance(A: Tensor, Q: Tensor) -> Tensor:
    """Solve the Lyapunov equation P = A P A' + Q for a stable A, by doubling the terms of P = sum_k A^k Q A'^k."""
    P = Q
    for _ in range(_DOUBLINGS):
        P, A = P + A @ P @ A.T, A @ A
    return symmetric(P)


def whiten_dynamics(A: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
    """Return (B, L) such that x = L z has the dynamics A and the covariance P, if z has the dynamics B and is white.

    L is a square root of P, and B = L^+ A L. If P is singular, L ignores the parts of z that have no counterpart.
    """
    root = factor(P)
    return torch.linalg.pinv(root) @ A @ root, root


def stationary_system(A: Tensor, C: Tensor, R: Tensor, offset: Tensor | None = None) -> LinearSystem:
    """Return the system with these arrays whose state is N(0, I) at every step, on the device of C."""
    offset = None if offset is None else offset.to(A.device)
    system = LinearSystem(A, driving_covariance(A), C.to(A.device), R.to(A.device), eye_like(A), offset=offset)
    return system.to(C.device)
