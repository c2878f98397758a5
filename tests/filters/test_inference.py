"""Forecasts, posterior samples and lag-one covariances."""

import numpy as np
import pytest

import dyntex
from oracles import Dense, assert_close, only_backend, random_arrays

ARRAYS = random_arrays(3, means=True)
KALMAN = dyntex.KalmanFilter(dyntex.LinearSystem(**ARRAYS))


def gappy(steps, seed=0):
    y = KALMAN.system.sample(steps, seed=seed)[1][0].numpy()
    y[2] = y[4, 0] = np.nan
    return y


def posterior(y, arrays=ARRAYS):
    """The mean (steps, n) and the whole covariance (steps, n, steps, n) of the states."""
    dense = Dense(arrays, len(y))
    used = np.flatnonzero(np.isfinite(y))
    gain = np.linalg.solve(dense.yy[np.ix_(used, used)], dense.xy[:, used].T).T
    mean = dense.x_mean + gain @ (y.ravel()[used] - dense.y_mean[used])
    return mean.reshape(len(y), -1), (dense.xx - gain @ dense.xy[:, used].T).reshape((len(y), dense.n) * 2)


@pytest.mark.parametrize("backend", ["kernel", "scheduled"])
def test_a_forecast_is_dense_conditioning_after_each_sequences_own_end(backend):
    sequences = [gappy(9), gappy(20, 2), gappy(6, 1)]
    with only_backend(backend):
        found = KALMAN.forecast(sequences, 4)
    C = ARRAYS["C"]
    for row, y in enumerate(sequences):
        means, covariances = Dense(ARRAYS, len(y) + 4).condition(np.r_[y, np.full((4, 2), np.nan)])
        assert_close(found.state_means[row], means[-4:])
        assert_close(found.state_covariances[row], covariances[-4:])
        assert_close(found.observation_means[row], means[-4:] @ C.T + ARRAYS["offset"])
        assert_close(found.observation_covariances[row], C @ covariances[-4:] @ C.T + ARRAYS["R"])
    assert KALMAN.forecast(sequences[0], 4).state_means.shape == (4, 3)


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("backend", ["kernel", "scheduled"])
def test_lag_one_covariances_are_those_of_the_dense_posterior(singular, backend):
    arrays, y = random_arrays(3, singular=singular), gappy(7)
    _, covariance = posterior(y, arrays)
    with only_backend(backend):
        found = dyntex.KalmanFilter(dyntex.LinearSystem(**arrays)).smoothed_covariances(y, lag=1)
    assert_close(found, [covariance[k + 1, :, k] for k in range(6)], 1e-9)


def test_posterior_samples_have_the_dense_posteriors_moments():
    y, count = gappy(6), 20_000
    mean, covariance = posterior(y)
    covariance = covariance.reshape(18, 18)
    samples = KALMAN.sample_posterior(np.tile(y, (count, 1, 1)), seed=1).numpy()
    white = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).reshape(count, -1).T)
    assert np.abs(white.mean(1)).max() < 4.5 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(18)).max() < 4.5 * np.sqrt(2 / count)
    assert KALMAN.sample_posterior(y).shape == KALMAN.smooth(y).shape
