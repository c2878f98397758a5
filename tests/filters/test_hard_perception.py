"""The perceptual filters on hard systems: long gaps, states in very different units, and independent blocks."""

import os
import warnings

import numpy as np
import pytest
import scipy.linalg

import dyntex
import exact
from dyntex._support.names import FILTERS
from dyntex.filters.named import make_filter
from dyntex.filters.optimal import strategy
from oracles import Dense, filter_names, quick_and_slow, random_arrays

PERCEPTUAL = [name for name in FILTERS if name != "kalman"]
STEPS = 40
LONG_GAP = (np.arange(STEPS) < 3) | (np.arange(STEPS) >= STEPS - 3)
AR2 = {"A": np.array([[0.5, -0.1], [1, 0]]), "Q": np.diag([1.0, 0]), "C": np.eye(1, 2), "R": np.array([0.1])}

pytestmark = pytest.mark.filterwarnings("error::dyntex.DyntexWarning", "ignore:the optimal filter stopped")


def assert_keeps_the_prior(name, arrays, observed):
    """The output's covariance is the prior's, with each state at each step in its own unit."""
    steps = len(observed)
    dense = Dense(arrays, steps)
    chosen = make_filter(name, dyntex.LinearSystem(**arrays), steps, observed)
    total, _ = dense.output_moments(chosen)
    units = np.sqrt(np.diag(dense.xx).clip(0)) + 1e-150
    off = np.abs(total - dense.xx) / units[:, None] / units
    if name == "tic":
        off *= np.kron(np.eye(steps), np.ones((dense.n, dense.n)))
    assert off.max() < 1e-5
    if name.startswith("optimal"):
        assert chosen.lower_bound <= chosen.cost * (1 + 1e-9)


def state_errors(name, system, steps, observed=None):
    """Each state's squared error over its variance, at the last step, for the same samples of each state."""
    truth, y = system.sample(steps, 2000)
    states = make_filter(name, system, steps, observed).run(y)
    return ((states - truth)[:, -1].square().mean(0) / truth[:, -1].square().mean(0)).numpy()


@pytest.mark.parametrize("name", filter_names("tic", "pkf", names=PERCEPTUAL))
@pytest.mark.parametrize(("steps", "gap"), [(30, slice(2, 28)), (100, slice(10, None))])
def test_an_autoregression_keeps_its_noise_through_a_long_gap(name, steps, gap):
    observed = np.ones(steps, bool)
    observed[gap] = False
    assert_keeps_the_prior(name, AR2 | {"P0": np.eye(2)}, observed)


@pytest.mark.parametrize("name", filter_names("tic", "pkf", names=PERCEPTUAL))
@pytest.mark.parametrize("seed", quick_and_slow(range(4), quick=1))
def test_a_random_stable_system_keeps_its_prior_through_a_long_gap(name, seed):
    assert_keeps_the_prior(name, random_arrays(seed, 2, 1, singular=False), LONG_GAP)


@pytest.mark.parametrize("seed", quick_and_slow(range(int(os.environ.get("DYNTEX_HARD_SYSTEMS", 12))), quick=1))
def test_a_hard_system_keeps_its_prior_or_says_that_it_cannot(seed):
    arrays, _ = exact.hard_system(seed, STEPS)
    stable = not arrays["time_varying"] and np.abs(np.linalg.eigvals(arrays["A"])).max() < 1
    for name in PERCEPTUAL:
        if stable or name != "stationary":
            try:
                assert_keeps_the_prior(name, arrays, LONG_GAP)
            except dyntex.DyntexWarning as warning:
                assert "precision" in str(warning).lower()


@pytest.mark.parametrize("name", filter_names("tic", "pkf", names=PERCEPTUAL))
def test_a_state_in_small_units_is_followed_as_well_as_a_large_one(name):
    Q = np.array([1, 1e-14])
    large, small = state_errors(name, dyntex.LinearSystem(0.9 * np.eye(2), Q, np.eye(2), 0.01 * Q, Q), 30)
    assert small == pytest.approx(large, rel=0.2) and small < 0.003


@pytest.mark.parametrize("name", ["tic", "pkf", "optimal"])
@pytest.mark.slow
def test_a_growing_state_hides_no_other(name):
    system = dyntex.LinearSystem(np.diag([1.05, 0.9]), [1, 1], np.eye(2), [0.01, 0.01], [1, 1])
    assert state_errors(name, system, 400)[1] == pytest.approx(0.0019, rel=0.15)


@pytest.mark.parametrize("name", filter_names("tic", "pkf", names=PERCEPTUAL))
@pytest.mark.parametrize("unit", quick_and_slow([1e-9, 1, 1e9], quick=1))
def test_independent_blocks_get_the_errors_that_they_get_alone(name, unit):
    first = random_arrays(1, 2, 1)
    second = random_arrays(2, 2, 2)
    scaled = second | {key: second[key] * unit**2 for key in ("Q", "R", "P0")}
    both = {key: scipy.linalg.block_diag(first[key], scaled[key]) for key in first}

    def errors(arrays):
        chosen = make_filter(name, dyntex.LinearSystem(**arrays), STEPS, LONG_GAP)
        return Dense(arrays, STEPS).output_moments(chosen, by_state=True)[1]

    together = errors(both)
    np.testing.assert_allclose(together[:, :2], errors(first), rtol=1e-4)
    np.testing.assert_allclose(together[:, 2:] / unit**2, errors(second), rtol=1e-4)


def test_a_filter_that_breaks_its_certificate_says_so(monkeypatch):
    real = strategy.expected_errors
    monkeypatch.setattr(strategy, "expected_errors", lambda plan: 0.9 * real(plan))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dyntex.OptimalPerceptualFilter(dyntex.LinearSystem(**AR2, P0=np.eye(2)), 10)
    assert any("fails its own check" in str(warning.message) for warning in caught)
