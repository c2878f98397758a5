"""The textbook Kalman filter and smoother in 120 digits, and hard systems to try dyntex on."""

from typing import NamedTuple

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 120
_exact = np.vectorize(mp.mpf, otypes=[object])


class Exact(NamedTuple):
    means: np.ndarray
    covariances: np.ndarray
    smoothed_means: np.ndarray
    smoothed_covariances: np.ndarray
    log_likelihood: float


def _at(arrays, name, k):
    return _exact(arrays[name][k] if name in arrays.get("time_varying", ()) else arrays[name])


def solve(arrays, y):
    """For one sequence (steps, m). R is a vector, so the observed values are taken one by one."""
    n = len(arrays["P0"])
    x, P, likelihood = _exact(np.zeros(n)), _exact(arrays["P0"]), mp.mpf(0)
    forwards = []
    for k, values in enumerate(y):
        A = _at(arrays, "A", k) if k else _exact(np.eye(n))
        if k:
            x, P = A @ x, A @ P @ A.T + _at(arrays, "Q", k)
        updates = []
        for c, r, value in zip(_at(arrays, "C", k), _at(arrays, "R", k), values, strict=True):
            if not np.isnan(value):
                S, innovation = c @ P @ c + r, mp.mpf(value) - c @ x
                K = P @ c / S
                x, P = x + K * innovation, P - np.outer(K, K) * S
                likelihood -= (innovation**2 / S + mp.log(2 * mp.pi * S)) / 2
                updates.append((c, K, S, innovation))
        forwards.append((A, x, P, updates))

    adjoint, information, smoothed = _exact(np.zeros(n)), _exact(np.zeros((n, n))), []
    for A, x, P, updates in reversed(forwards):
        smoothed.append((x + P @ adjoint, P - P @ information @ P))
        for c, K, S, innovation in reversed(updates):
            rest = _exact(np.eye(n)) - np.outer(K, c)
            adjoint = rest.T @ adjoint + c * innovation / S
            information = rest.T @ information @ rest + np.outer(c, c) / S
        adjoint, information = A.T @ adjoint, A.T @ information @ A
    _, *filtered, _ = zip(*forwards, strict=True)
    parts = [*filtered, *zip(*smoothed[::-1], strict=True)]
    return Exact(*(np.array(part, float) for part in parts), float(likelihood))


def hard_system(seed, steps):
    """Arguments of LinearSystem, and observations of it. Powers of two and small integers keep singular arrays so."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5), rng.integers(1, 4)

    def scales(size, digits=4):
        return 2.0 ** np.rint(rng.uniform(-digits, digits, size) * np.log2(10))

    def root():
        if rng.random() < 0.5:
            return np.diag(scales(n) * (rng.random(n) < 0.7))
        return rng.integers(-2, 3, (n, rng.integers(1, n + 1))) * scales(())

    kind = rng.choice(["walks", "track", "stable", "unstable"])
    A = np.eye(n)
    if kind == "stable":
        A = rng.standard_normal((n, n))
        A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    elif kind == "unstable":
        A = np.diag(rng.choice([0.5, 0.9, 1, 1 + 8 / steps], n))
    G = np.diag(scales(n) * (rng.random(n) < 0.7)) if kind == "unstable" else root()
    start = np.eye(n) * 2.0**13 if rng.random() < 0.5 else np.diag(scales(n))
    A, G = np.tile(A, (steps, 1, 1)), np.tile(G, (steps, 1, 1))
    C = np.tile(rng.integers(-1, 2, (m, n)).astype(float), (steps, 1, 1))
    varying = []
    if kind == "track":
        pauses = np.where(rng.random(steps) < 2 / steps, 256, rng.choice([0.25, 1, 4], steps))[:, None, None]
        A[:, 0, -1] += pauses[:, 0, 0] * (n > 1)
        G = G * np.sqrt(pauses)
        varying = ["A", "Q"]
    elif rng.random() < 0.2:
        C[: steps // 3] = 0
        varying = ["C"]
    noise = scales(m)

    x, y = start @ rng.standard_normal(n), np.empty((steps, m))
    for k in range(steps):
        x = A[k] @ x + G[k] @ rng.standard_normal(G.shape[2]) if k else x
        y[k] = C[k] @ x + noise * rng.standard_normal(m)
    if rng.random() < 0.5:
        first = rng.integers(steps // 2) * rng.integers(2)
        y[first : first + steps // 3] = np.nan
        y[rng.random(y.shape) < rng.choice([0, 0.2])] = np.nan

    units = scales(n, 8 * rng.integers(2))
    A, G, C, start = units[:, None] * A / units, units[:, None] * G, C / units, units[:, None] * start
    arrays = {"A": A, "Q": G @ G.transpose(0, 2, 1), "C": C}
    arrays = {name: array if name in varying else array[0] for name, array in arrays.items()}
    return arrays | {"R": noise**2, "P0": start @ start.T, "time_varying": varying}, y
