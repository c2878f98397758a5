"""States that decay fast leave entries near 1e-307 in a long gap, and no factorisation may turn them into NaN."""

import numpy as np
import pytest
import torch

import dyntex
from dyntex.filters import reference
from dyntex.filters.backends.choice import forced_backend
from dyntex.filters.named import make_filter
from oracles import assert_close, filter_names, only_backend, quick_and_slow

pytestmark = pytest.mark.filterwarnings("ignore:the optimal filter stopped")

STEPS = 110
OBSERVED = (np.arange(STEPS) < 4) | (np.arange(STEPS) >= STEPS - 3)


def underflowing(n, noise):
    """The first states shrink by 1e-3 a step, so they pass 1e-307 as the gap ends. They get that much `noise`."""
    rng = np.random.default_rng(0)
    A = np.diag(np.r_[1e-3, 1.05e-3, np.linspace(0.02, 0.9, n - 2)])
    A[2:, :2] = 0.1
    Q = np.diag(np.r_[noise, noise, np.ones(n - 2)])
    return {"A": A, "Q": Q, "C": rng.normal(size=(n + 1, n)), "R": np.eye(n + 1), "P0": np.eye(n)}


def problem(n, noise):
    arrays = underflowing(n, noise)
    system = dyntex.LinearSystem(**arrays)
    y = system.sample(STEPS)[1][0].numpy()
    y[~OBSERVED] = np.nan
    return arrays, system, y


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("n", quick_and_slow([3, 33], quick=1))
@pytest.mark.parametrize("backend", ["scheduled", "kernel"])
def test_the_kalman_filter_smoother_and_likelihood(backend, n, noise):
    arrays, system, y = problem(n, noise)
    kalman = dyntex.KalmanFilter(system)
    means, covariances, _, _ = map(np.array, zip(*reference.kalman_filter(*arrays.values(), y), strict=True))
    assert 0 < np.abs(means[~OBSERVED, 0]).min() < 1e-305
    with only_backend(backend):
        assert_close(kalman.run(y), means)
        assert_close(kalman.covariances(y), covariances)
        # The two ends of the gap are independent, to a part in 1e4 for the slowest state.
        assert_close(kalman.smooth(y)[:4], kalman.smooth(y[:4]), 1e-4)
        assert_close(kalman.smoothed_covariances(y)[:4], kalman.smoothed_covariances(y[:4]), 1e-4)
        assert kalman.smooth(y).isfinite().all() and kalman.smoothed_covariances(y).isfinite().all()
        ends = kalman.log_likelihood(y[:4]) + kalman.log_likelihood(np.where(np.arange(STEPS)[:, None] < 4, np.nan, y))
        assert float(kalman.log_likelihood(y)) == pytest.approx(float(ends), abs=1e-3)
    assert kalman.sample_posterior(y).isfinite().all()
    for other in ("tables", "batched"):
        with forced_backend(other):
            assert_close(kalman.run(y), means)


@pytest.mark.parametrize(
    ("n", "noise"), [(3, 0), *(pytest.param(*one, marks=pytest.mark.slow) for one in [(3, 1), (33, 0), (33, 1)])]
)
@pytest.mark.parametrize("name", filter_names("tic", "pkf"))
def test_every_filter(name, n, noise):
    if name.startswith("optimal") and n > 3:
        n = 5
    _, system, y = problem(n, noise)
    chosen = make_filter(name, system, observed=OBSERVED)
    for result in (chosen.run(y), chosen.run(np.stack([y, np.roll(y, -1, 0)])), chosen.expected_mse, *chosen.gains()):
        assert result.isfinite().all()
    distance = chosen.perceptual_distance()
    assert distance.isfinite().all() and (name == "kalman" or distance.max() < 1e-6)


@pytest.mark.slow
def test_the_per_sample_filters_distance_at_128_states():
    rng = np.random.default_rng(0)
    A = np.linalg.qr(rng.normal(size=(128, 128)))[0] * np.linspace(0.02, 0.99, 128)
    C = rng.normal(size=(24, 128)) / np.arange(1, 129)
    system = dyntex.LinearSystem(A, np.eye(128) - A @ A.T, C, np.full(24, 100.0), np.eye(128))
    assert torch.isfinite(dyntex.PerSampleFilter(system, 256, np.arange(256) < 128).perceptual_distance()).all()
