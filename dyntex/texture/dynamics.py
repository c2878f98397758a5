"""Latent dynamics that are stable by construction."""

import torch
from torch import Tensor

from ..filters.linalg import eye_like, factor, spectral_radius, symmetric
from ..filters.system.linear_system import LinearSystem

_LARGEST_RADIUS = 0.9999  # an exactly periodic clip would reach 1, and never forget its start

_DOUBLINGS = 60  # They sum 2^60 steps, which is enough for any spectral radius that float64 can tell from 1.


def fit_dynamics(latents: Tensor, joined: Tensor | None = None) -> Tensor:
    """A for white latents (frames, n), by Nuttall-Strand: S11 A + A S00 = 2 S10.

    It minimises the forward and backward errors together. Unlike least squares it gives a contraction, so
    Q = I - A A' is a covariance and the stationary covariance is exactly I. `joined` lists the frames whose
    successor follows them in time; by default all do.
    """
    past, future = (latents[:-1], latents[1:]) if joined is None else (latents[joined], latents[joined + 1])
    a, U = torch.linalg.eigh(future.T @ future)
    b, V = torch.linalg.eigh(past.T @ past)
    # Both coefficients are symmetric, so the Sylvester equation is diagonal in their eigenvectors.
    A = U @ (2 * (future @ U).T @ (past @ V) / (a[:, None] + b).clamp_min(1e-9 * len(past))) @ V.T
    left, gains, right = torch.linalg.svd(A)
    A = (left * gains.clamp_max(1)) @ right
    return A * (_LARGEST_RADIUS / max(spectral_radius(A), _LARGEST_RADIUS))


def driving_covariance(A: Tensor) -> Tensor:
    """Q = I - A A', with round-off below zero removed."""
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
    """The system whose state is N(0, I) at every step, on the device of C."""
    offset = None if offset is None else offset.to(A.device)
    system = LinearSystem(A, driving_covariance(A), C.to(A.device), R.to(A.device), eye_like(A), offset=offset)
    return system.to(C.device)
