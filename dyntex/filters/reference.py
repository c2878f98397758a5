"""The filters of Freirich, Michaeli and Meir, "Perceptual Kalman Filters" (2023), written out in the paper's letters.

This module is for reading, and the tests hold the library's faster code to it. It takes one sequence of a constant
system,

    x_0 ~ N(0, P0),      x_k = A x_(k-1) + N(0, Q),      y_k = C x_k + N(0, R),

as NumPy arrays, with y of shape (steps, m) and NaN where a value is missing. It inverts and subtracts covariances
freely, so it is only accurate on well-conditioned systems. `eta` (steps, n) is standard normal noise.
The letter I is the paper's innovation, and never the identity.
"""

from collections.abc import Iterator

import numpy as np

Array = np.ndarray

# Eigenvalues under this share of the largest count as zero. A smaller share would invert round-off.
_RANK_TOLERANCE = 1e-12


def power(S: Array, exponent: float) -> Array:
    """Raise a positive semidefinite matrix to a power. A negative power is that of the pseudo-inverse."""
    values, V = np.linalg.eigh(S)
    kept = values > _RANK_TOLERANCE * max(values[-1], 0)
    return V[:, kept] * values[kept] ** exponent @ V[:, kept].T


def kalman_filter(A: Array, Q: Array, C: Array, R: Array, P0: Array, y: Array) -> Iterator[tuple[Array, ...]]:
    """Yield, for each step, the estimate x*, its error covariance P, the update K I, and its covariance M = K S K'."""
    x, P = np.zeros(len(A)), P0
    for k, y_k in enumerate(y):
        if k > 0:
            x, P = A @ x, A @ P @ A.T + Q
        seen = ~np.isnan(y_k)
        C_k, R_k = C[seen], R[seen][:, seen]
        I = y_k[seen] - C_k @ x  # This is the innovation.
        S = C_k @ P @ C_k.T + R_k
        K = P @ C_k.T @ np.linalg.inv(S)
        M = K @ S @ K.T
        x, P = x + K @ I, P - M
        yield x, P, K @ I, M


def per_sample_filter(
    A: Array, Q: Array, C: Array, R: Array, P0: Array, y: Array, eta: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield, for each step, the output x = T x* + w, the matrix T, and the covariance of w.

    T is the optimal transport map from the Kalman state's distribution, N(0, Sigma*), to the true state's, N(0, Sigma).
    So each output has the right distribution, but nothing ties it to the one before.
    """
    Sigma, Sigma_star = P0, np.zeros_like(P0)
    for k, (x_star, _, _, M) in enumerate(kalman_filter(A, Q, C, R, P0, y)):
        if k > 0:
            Sigma, Sigma_star = A @ Sigma @ A.T + Q, A @ Sigma_star @ A.T
        Sigma_star = Sigma_star + M
        root = power(Sigma_star, 1 / 2)
        T = Sigma @ root @ power(root @ Sigma @ root, -1 / 2) @ power(Sigma_star, -1 / 2)
        Sigma_w = Sigma - T @ Sigma_star @ T.T
        yield T @ x_star + power(Sigma_w, 1 / 2) @ eta[k], T, Sigma_w


def perceptual_kalman_filter(
    A: Array, Q: Array, C: Array, R: Array, P0: Array, y: Array, eta: Array, alpha: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield, for each step, the output x_k = A x_(k-1) + Pi K I + w, the gain Pi, and the covariance of w.

    This is Algorithm 1. Pi K I + w is white with the covariance Q, so the whole output is distributed like the true
    states. Among such filters, this Pi gives the least sum of the squared errors, weighted by `alpha` (steps,).

    A deviation e at step k adds e' B_k e to that sum, where B_k = alpha_k + A' B_(k+1) A. So Pi maximises tr(Pi M B)
    subject to Pi M Pi' <= Q. The solution is B followed by the optimal transport from N(0, B M B) to N(0, Q). Its last
    two factors only make it zero in directions in which K I never varies.
    """
    B = [alpha[-1] * np.eye(len(A))]
    for weight in alpha[-2::-1]:
        B.insert(0, weight * np.eye(len(A)) + A.T @ B[0] @ A)

    x = np.zeros(len(A))
    for k, (_, _, KI, M) in enumerate(kalman_filter(A, Q, C, R, P0, y)):
        Q_k = Q if k > 0 else P0
        M_B = B[k] @ M @ B[k]
        root = power(M_B, 1 / 2)
        Pi = Q_k @ root @ power(root @ Q_k @ root, -1 / 2) @ power(M_B, -1 / 2) @ B[k] @ M @ power(M, -1)
        Sigma_w = Q_k - Pi @ M @ Pi.T
        x = A @ x + Pi @ KI + power(Sigma_w, 1 / 2) @ eta[k]
        yield x, Pi, Sigma_w
