"""Textbook computations that share no recursion with dyntex, and random systems to try them on."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.linalg
import torch

import dyntex
from dyntex._support.names import FILTERS
from dyntex.filters.backends import compiled, runner
from dyntex.filters.backends.choice import forced_backend, recorded_backends


@contextmanager
def only_backend(name):
    """Force a back end, and check that it finished some sequences and left none to another."""
    if name == "kernel" and not compiled.is_available():
        pytest.skip("dyntex was installed without a C compiler")
    with forced_backend(name), recorded_backends() as taken:
        yield
    assert set(taken) == {name}, taken


def quick_and_slow(values, quick):
    """Return parameters for a test, of which only the first `quick` run by default."""
    return [pytest.param(value, marks=[pytest.mark.slow] * (place >= quick)) for place, value in enumerate(values)]


def filter_names(*quick, names=FILTERS):
    """Return the names of the filters as parameters for a test, of which only those in `quick` run by default."""
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


def covariance(rng, size, rank=None):
    root = rng.standard_normal((size, size + 2 if rank is None else rank))
    return root @ root.T / size


def random_arrays(seed, n=3, m=2, singular=False, steps=None, means=False):
    """Arguments of LinearSystem. With `steps`, A, Q, C and R vary."""
    rng = np.random.default_rng(seed)

    def one():
        A = rng.standard_normal((n, n))
        C = rng.standard_normal((m, n))
        if singular:
            C[:, 0] = 0
        return {
            "A": 0.9 * A / np.abs(np.linalg.eigvals(A)).max(),
            "Q": covariance(rng, n, n - 1 if singular else None),
            "C": C,
            "R": covariance(rng, m),
        }

    arrays = one()
    if steps:
        draws = [one() for _ in range(steps)]
        arrays = {name: np.stack([draw[name] for draw in draws]) for name in arrays} | {"time_varying": list(arrays)}
    arrays["P0"] = covariance(rng, n, 1 if singular else None)
    if means:
        arrays |= {"initial_mean": rng.standard_normal(n), "offset": 3 * rng.standard_normal(m)}
    return arrays


def random_system(seed, **options):
    return dyntex.LinearSystem(**random_arrays(seed, **options))


def holes(y, seed):
    """Complete sequences, shared and distinct missing steps, missing elements, a dead pixel, and nothing at all."""
    rng, y = np.random.default_rng(seed), np.array(y)
    steps = y.shape[1]
    y[1:4, rng.random(steps) < 0.4] = np.nan
    y[4:6, rng.random(steps) < 0.4] = np.nan
    y[6:8][rng.random(y[6:8].shape[:2]) < 0.4] = np.nan
    y[8:10][rng.random(y[8:10].shape) < 0.3] = np.nan
    y[10, :, 0] = y[11] = np.nan
    return y


class Dense:
    """The joint Gaussian of all states and observations, as dense matrices."""

    def __init__(self, arrays, steps):
        def at(name):
            return list(arrays[name]) if name in arrays.get("time_varying", ()) else [arrays[name]] * steps

        self.steps, (self.m, self.n) = steps, at("C")[0].shape
        n = self.n
        shift = np.zeros((steps * n, steps * n))
        for k in range(1, steps):
            shift[k * n : (k + 1) * n, (k - 1) * n : k * n] = at("A")[k]
        self.propagate = np.linalg.inv(np.eye(steps * n) - shift)
        self.Q = scipy.linalg.block_diag(arrays["P0"], *at("Q")[1:])
        self.xx = self.propagate @ self.Q @ self.propagate.T
        C = scipy.linalg.block_diag(*at("C"))
        self.xy = self.xx @ C.T
        self.yy = C @ self.xy + scipy.linalg.block_diag(*(np.diag(R) if R.ndim == 1 else R for R in at("R")))
        self.x_mean = self.propagate[:, :n] @ arrays.get("initial_mean", np.zeros(n))
        self.y_mean = C @ self.x_mean + np.broadcast_to(arrays.get("offset", 0), (steps, self.m)).ravel()

    def condition(self, y, causal=True):
        """Means (steps, n) and covariances (steps, n, n) given the finite entries of y (steps, m)."""
        means, covariances = [], []
        for k in range(self.steps):
            used = np.flatnonzero(np.isfinite(y[: k + 1] if causal else y))
            rows = slice(k * self.n, (k + 1) * self.n)
            gain = np.linalg.solve(self.yy[np.ix_(used, used)], self.xy[rows, used].T).T
            means.append(self.x_mean[rows] + gain @ (y.ravel()[used] - self.y_mean[used]))
            covariances.append(self.xx[rows, rows] - gain @ self.xy[rows, used].T)
        return np.array(means), np.array(covariances)

    def log_likelihood(self, y):
        used = np.flatnonzero(np.isfinite(y))
        S, residual = self.yy[np.ix_(used, used)], y.ravel()[used] - self.y_mean[used]
        return -(residual @ np.linalg.solve(S, residual) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2

    def direct_program(self, observed, weights):
        """The least cost under causality and perfect perception, by the paper's non-recursive appendix method.

        J = Phi I + W with Phi block lower triangular and Q - Phi S Phi' >= 0, in whitened form.
        """
        import cvxpy as cp  # It takes a second to import, and few tests need it.

        values, vectors = np.linalg.eigh(self.Q)
        root = (vectors * np.sqrt(values * (values > 1e-12))) @ vectors.T
        W = np.kron(np.diag(weights), np.eye(self.n))
        used = np.flatnonzero(np.repeat(observed, self.m))
        if not len(used):
            return 2 * np.trace(W @ self.xx)
        x_innovations = np.linalg.solve(np.linalg.cholesky(self.yy[np.ix_(used, used)]), self.xy[:, used].T).T
        future = used[None] // self.m > np.arange(len(root))[:, None] // self.n
        Phi = cp.Variable(future.shape)
        block = cp.bmat([[np.eye(len(root)), Phi], [Phi.T, np.eye(len(used))]])
        reward = (self.propagate @ root).T @ W @ x_innovations
        constraints = [block >> 0] + ([Phi[future] == 0] if future.any() else [])
        gained = cp.Problem(cp.Maximize(cp.sum(cp.multiply(reward, Phi))), constraints).solve(cp.CLARABEL)
        return 2 * np.trace(W @ self.xx) - 2 * gained

    def output_moments(self, chosen, hidden=None, by_state=False):
        """The exact covariance of a filter's whole output, and its MSE at each step.

        A run is linear in the observations and its own noise, so running it on unit vectors gives its matrix.
        `hidden` (steps, m) marks entries that are passed as NaN.
        """
        inputs, outputs = self.steps * self.m, self.steps * self.n
        basis = np.eye(1 + inputs + outputs)[:, 1:]
        y = (basis[:, :inputs] + self.y_mean).reshape(-1, self.steps, self.m)
        if hidden is not None:
            y[:, hidden] = np.nan
        noise = torch.from_numpy(basis[:, inputs:].reshape(-1, self.steps, self.n))
        real = runner.normal
        runner.normal = lambda keys, first, steps, size, dtype: noise[:, first : first + steps].clone()
        try:
            with forced_backend("scheduled"):
                out = chosen.run(y).numpy().reshape(len(basis), -1)
        finally:
            runner.normal = real
        np.testing.assert_allclose(out[0], self.x_mean, atol=1e-9 * (1 + np.abs(self.x_mean).max()))
        from_y, from_noise = np.split((out[1:] - out[0]).T, [inputs], axis=1)
        total = from_y @ self.yy @ from_y.T + from_noise @ from_noise.T
        error = self.xx + total - 2 * from_y @ self.xy.T
        error = np.diag(error).reshape(self.steps, self.n)
        return total, error if by_state else error.sum(1)


def assert_close(actual, expected, tolerance=1e-10):
    """Within `tolerance` of the largest expected magnitude."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(), equal_nan=False)
