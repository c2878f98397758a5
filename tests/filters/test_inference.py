"""Forecasts, posterior samples, lag-one covariances, sequences of different lengths, and EM."""

import numpy as np
import pytest
import scipy.optimize
import torch
from statsmodels.datasets import nile

import dyntex
from oracles import Dense, assert_close, random_arrays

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


def test_a_forecast_is_dense_conditioning_after_each_sequences_own_end():
    sequences = [gappy(9), gappy(6, 1)]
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
def test_lag_one_covariances_are_those_of_the_dense_posterior(singular):
    arrays, y = random_arrays(3, singular=singular), gappy(7)
    _, covariance = posterior(y, arrays)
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


def test_sequences_of_different_lengths_get_what_they_get_alone():
    sequences = [gappy(9), gappy(5, 1), gappy(7, 2)]
    for method in (KALMAN.run, KALMAN.smooth, KALMAN.log_likelihood, KALMAN.covariances, KALMAN.smoothed_covariances):
        for found, y in zip(method(sequences), sequences, strict=True):
            assert_close(found, method(y))


def test_em_finds_the_published_variances_of_the_nile():
    fit = dyntex.fit_system(nile.load_pandas().data.volume, dyntex.LinearSystem(1, 1000, 1, 10_000, 1e12))
    assert float(fit.system.R) == pytest.approx(15098.5, rel=2e-4)
    assert float(fit.system.Q) == pytest.approx(1469.18, rel=1e-3)
    assert (fit.log_likelihood.diff() >= 0).all()


@pytest.mark.parametrize("learn", [("A", "Q"), ("C", "R"), ("Q", "R", "initial_mean")])
def test_em_on_a_batch_with_gaps_ends_at_the_maximum_of_the_dense_likelihood(learn):
    truth = {"A": [[0.8]], "Q": [[1.0]], "C": [[1.0], [-0.5]], "R": [0.5, 1.0], "P0": [[2.0]], "initial_mean": [1.0]}
    truth = {name: np.array(array) for name, array in truth.items()}
    rng = np.random.default_rng(0)
    y = dyntex.LinearSystem(**truth).sample(15, 6)[1].numpy()
    y[rng.random(y.shape) < 0.25] = np.nan
    sequences = [one[: 15 - row] for row, one in enumerate(y)]
    fit = dyntex.fit_system(sequences, dyntex.LinearSystem(**truth), learn)

    def loss(values):
        parts = np.split(values, np.cumsum([truth[name].size for name in learn])[:-1])
        arrays = truth | {name: part.reshape(truth[name].shape) for name, part in zip(learn, parts, strict=True)}
        return -sum(Dense(arrays, len(one)).log_likelihood(one) for one in sequences)

    start = np.concatenate([truth[name].ravel() for name in learn])
    bounds = [
        (1e-3, 5) if name in "QR" else (-1.2, 1.2) if name == "A" else (-5, 5)
        for name in learn
        for _ in range(truth[name].size)
    ]
    best = scipy.optimize.minimize(loss, start, bounds=bounds)
    assert float(fit.log_likelihood[-1]) == pytest.approx(-best.fun, abs=1e-4)
    assert_close(torch.cat([getattr(fit.system, name).flatten() for name in learn]), best.x, 5e-3)


def test_em_learns_each_sequences_own_arrays():
    y = dyntex.LinearSystem(1, 1, 1, [[0.5], [4.0]], 1, per_sequence="R").sample(80)[1]
    both = dyntex.fit_system(y, dyntex.LinearSystem(1, 1, 1, [[1.0], [1.0]], 1, per_sequence="R"), "R").system
    alone = [float(dyntex.fit_system(one, dyntex.LinearSystem(1, 1, 1, 1, 1), "R").system.R) for one in y]
    assert_close(both.R.flatten(), alone, 1e-3)


def test_em_refuses_what_it_cannot_learn():
    with pytest.raises(dyntex.DyntexError, match="learn must name"):
        dyntex.fit_system(gappy(9), KALMAN.system, "B")
    with pytest.raises(dyntex.DyntexError, match="no observed value"):
        dyntex.fit_system(np.full((9, 2), np.nan), KALMAN.system)
