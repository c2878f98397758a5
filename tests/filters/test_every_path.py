"""Every way through the Kalman filter gives the exact answer, in posterior standard deviations.

DYNTEX_HARD_SYSTEMS sets how many systems are drawn.
"""

import os
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch

import dyntex
import exact
from dyntex.filters.api import engine_of
from dyntex.filters.backends import compiled
from dyntex.filters.backends.choice import forced_backend, recorded_backends
from dyntex.filters.stepper import Stepper
from oracles import quick_and_slow

STEPS = 150
DEVIATIONS = 1e-3  # the largest error allowed
EPSILON = np.finfo(float).eps
HARD_SYSTEMS = int(os.environ.get("DYNTEX_HARD_SYSTEMS", 24))


def streamed(kalman, y):
    stream = kalman.stream()
    return np.stack([stream.step(values) for values in y])


def first_by(backend, kalman, y):
    """Filter y, beside a sequence with other gaps, by that back end and whichever takes what it declines."""
    other = np.where(np.arange(len(y))[:, None] % 7, y, np.nan)
    with forced_backend(backend):
        return kalman.run(np.stack([other, y]))[1]


def suits_tables(arrays, y):
    missing = np.isnan(y)
    return not arrays.get("time_varying") and (missing.any(1) == missing.all(1)).all()


def in_pieces(kalman, y):
    stepper = Stepper(engine_of(kalman))
    return torch.cat([stepper.extend(piece) for piece in torch.tensor(y)[None].split(37, 1)], 1)[0]


def beside_easy_states(arrays, y, extra=32):
    """A large system takes another update."""

    def widened(name, block):
        array = arrays[name]
        if name in arrays.get("time_varying", ()):
            return np.stack([scipy.linalg.block_diag(one, block) for one in array])
        return scipy.linalg.block_diag(array, block)

    blocks = {"A": np.eye(extra) / 2, "Q": np.eye(extra), "P0": np.eye(extra), "C": np.zeros((0, extra))}
    system = dyntex.LinearSystem(**arrays | {name: widened(name, block) for name, block in blocks.items()})
    return dyntex.KalmanFilter(system).run(y)[:, :-extra]


def paths(arrays, y):
    kalman = dyntex.KalmanFilter(dyntex.LinearSystem(**arrays))
    with forced_backend("scheduled"):
        found = {
            "skip-ahead and scan": kalman.run(y),
            "merged blocks": kalman.run(np.tile(y, (70, 1, 1)))[-1],
            "large": beside_easy_states(arrays, y),
        }
    found |= {"stream": streamed(kalman, y), "pieces": in_pieces(kalman, y)}
    backends = (
        ["scheduled", "batched"] + ["kernel"] * compiled.is_available() + ["tables"] * int(suits_tables(arrays, y))
    )
    found |= {backend: first_by(backend, kalman, y) for backend in backends}
    return kalman, {name: np.asarray(states) for name, states in found.items()}


def deviations_off(states, means, covariances):
    """Of each state. No float64 result is closer than the rounding of the states themselves."""
    deviations = np.sqrt(np.einsum("kii->ki", covariances).clip(0))
    return (np.abs(states - means) / (deviations + 1e5 * EPSILON * np.abs(means).max(0) + 1e-300)).max()


def covariances_off(found, wanted):
    deviations = np.sqrt(np.einsum("kii->ki", wanted).clip(0)) + 1e-150
    return (np.abs(np.asarray(found) - wanted) / (deviations[:, :, None] * deviations[:, None])).max()


def errors(arrays, y):
    truth = exact.solve(arrays, y)
    kalman, found = paths(arrays, y)
    off = {name: deviations_off(states, truth.means, truth.covariances) for name, states in found.items()}
    for backend in ["scheduled"] + ["kernel"] * compiled.is_available():
        with forced_backend(backend):
            smoothed, likelihood = kalman.smooth(y).numpy(), float(kalman.log_likelihood(y))
            covariances, smoothed_covariances = kalman.covariances(y), kalman.smoothed_covariances(y)
        off |= {
            f"{backend} smoother": deviations_off(smoothed, truth.smoothed_means, truth.smoothed_covariances),
            f"{backend} covariances": covariances_off(covariances, truth.covariances),
            f"{backend} smoothed covariances": covariances_off(smoothed_covariances, truth.smoothed_covariances),
            f"{backend} likelihood": abs(likelihood - truth.log_likelihood) / np.sqrt(y.size),
        }
    return off


@pytest.mark.parametrize("seed", quick_and_slow(range(HARD_SYSTEMS), quick=1))
def test_a_hard_system_is_filtered_exactly_or_precision_is_said_to_be_lost(seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        off = errors(*exact.hard_system(seed, STEPS))
    assert all("precision is lost" in str(warning.message) for warning in caught)
    assert caught or all(error < DEVIATIONS for error in off.values()), off


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:precision is lost")
@pytest.mark.parametrize("backend", ["tables", "batched"])
def test_a_fast_back_end_is_exact_on_the_hard_systems_that_it_accepts(backend):
    accepted = declined = 0
    for seed in range(5 * HARD_SYSTEMS):
        arrays, y = exact.hard_system(seed, 80)
        y[np.isnan(y).all(1) | (np.random.default_rng(seed).random(80) < 0.2)] = np.nan
        if not suits_tables(arrays, y):
            continue
        with forced_backend(backend), recorded_backends() as taken:
            states = dyntex.KalmanFilter(dyntex.LinearSystem(**arrays)).run(y).numpy()
        declined += not taken[backend]
        if taken[backend]:
            accepted += 1
            truth = exact.solve(arrays, y)
            assert deviations_off(states, truth.means, truth.covariances) < DEVIATIONS, seed
    assert min(accepted, declined) >= 10


def assert_exact(arrays, y):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        off = errors(arrays, y)
    assert all(error < DEVIATIONS for error in off.values()), off


@pytest.mark.slow
def test_an_observed_difference_of_two_vague_states_is_its_running_mean():
    arrays = {"A": np.eye(3), "Q": [0.01, 0, 0], "C": [[1, 1, 0], [1, 0, 1]], "R": [0.01] * 2, "P0": [1e8] * 3}
    y = np.random.default_rng(0).normal([3, 1], 0.1, (1000, 2))
    kalman = dyntex.KalmanFilter(dyntex.LinearSystem(**arrays))
    states = kalman.run(y).numpy()
    running_mean = np.cumsum(y[:, 0] - y[:, 1]) / np.arange(1, 1001)
    assert np.abs(states[:, 1] - states[:, 2] - running_mean).max() < 1e-8
    difference = np.array([0, 1, -1])
    assert difference @ kalman.covariances(y)[-1].numpy() @ difference == pytest.approx(2e-5, rel=2e-3)


@pytest.mark.slow
def test_a_sum_of_two_vague_states_is_the_local_level():
    two = dyntex.KalmanFilter(dyntex.LinearSystem(np.eye(2), [1e-6, 0], [1, 1], 1e-4, [1e8, 1e8]))
    one = dyntex.KalmanFilter(dyntex.LinearSystem(1, 1e-6, 1, 1e-4, 2e8))
    y = one.system.sample(1000)[1][0]
    assert (two.run(y).sum(1) - one.run(y)[:, 0]).abs().max() < 1e-8
    assert float(two.log_likelihood(y)) == pytest.approx(float(one.log_likelihood(y)), abs=1e-5)


def test_recursive_regression_ends_at_least_squares():
    rng = np.random.default_rng(0)
    C = rng.normal(1e4, 1e3, (200, 100)) * (np.arange(100) >= 40)
    y = 2 * C + rng.standard_normal(C.shape)
    system = dyntex.LinearSystem(1, 0, C, 1, 1e8, time_varying="C", per_sequence="C")
    error = dyntex.KalmanFilter(system).run(y[..., None])[:, -1, 0].numpy() - (C * y).sum(1) / (C * C).sum(1)
    assert np.abs(error * np.linalg.norm(C, axis=1)).max() < 1e-6


@pytest.mark.slow
def test_a_track_with_a_pause_of_ten_hours():
    rng = np.random.default_rng(0)
    dt = np.where(np.arange(600) == 300, 36_000, rng.uniform(0.8, 1.2, 600))
    A = np.eye(2) + dt[:, None, None] * np.eye(2, k=1)
    Q = np.moveaxis([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], 2, 0)
    arrays = {"A": A, "Q": Q, "C": np.eye(1, 2), "R": np.ones(1), "P0": np.eye(2), "time_varying": ["A", "Q"]}
    assert_exact(arrays, dyntex.LinearSystem(**arrays).sample(600)[1][0].numpy())


@pytest.mark.parametrize(("dtype", "steps"), [(np.float32, 2000), (np.float64, 20_000)])
def test_an_unstable_state_that_nothing_excites_stays_zero(dtype, steps):
    two = dyntex.LinearSystem(np.diag([0.9, 1.1]), [1, 0], [1, 1], 1, [1, 0])
    y = np.random.default_rng(0).standard_normal(steps).astype(dtype)
    states = dyntex.KalmanFilter(two).run(y).numpy()
    assert states.dtype == dtype and not states[:, 1].any()
    assert np.abs(states[:, :1] - dyntex.KalmanFilter(dyntex.LinearSystem(0.9, 1, 1, 1, 1)).run(y).numpy()).max() < 1e-6


def test_growth_through_a_gap_is_exact_until_precision_is_said_to_be_lost():
    y = np.random.default_rng(0).standard_normal((140, 1))
    y[:100] = np.nan
    arrays = {"Q": np.eye(2), "C": np.eye(1, 2), "R": np.ones(1), "P0": np.eye(2)}
    assert_exact(arrays | {"A": np.array([[1.2, 1], [0, 1.1]])}, y)
    with pytest.warns(dyntex.DyntexWarning, match="precision is lost at step 100"):
        dyntex.KalmanFilter(dyntex.LinearSystem(np.array([[2, 1], [0, 1.5]]), **arrays)).run(y)


@pytest.mark.parametrize("name", ["Q", "R", "P0"])
@pytest.mark.parametrize("large", [1e8, 1e20])
def test_a_large_variance_hides_no_bad_block(name, large):
    arrays = dict.fromkeys(["A", "Q", "C", "R", "P0"], np.eye(3))
    for block, message in (([[1, 2], [2, 1]], "semidefinite"), ([[1, 0.5], [0, 1]], "symmetric")):
        with pytest.raises(dyntex.DyntexError, match=message):
            dyntex.LinearSystem(**arrays | {name: scipy.linalg.block_diag(large, block)})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_round_off_in_a_covariance_is_accepted(dtype):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3))).Q
    A = (np.diag([0.5, 1, 0.99999]) @ turn).astype(dtype)
    system = dyntex.LinearSystem(A, np.eye(3, dtype=dtype) - A @ A.T, np.eye(3), np.ones(3), np.ones(3))
    gap = np.full((50, 3), np.nan)
    assert np.abs(dyntex.KalmanFilter(system).covariances(gap)[-1].numpy() - np.eye(3)).max() < 1e-4
