import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dyntex
from dyntex.filters.api import engine_of
from dyntex.filters.backends.choice import forced_backend
from oracles import Dense, assert_close, holes, random_arrays, random_system


@pytest.fixture(autouse=True, scope="module")
def in_torch():
    """These small systems would go to the C kernel, which has tests of its own."""
    with forced_backend("scheduled"):
        yield


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 6), st.integers(1, 6), *[st.booleans()] * 4)
def test_equals_conditioning_the_joint_gaussian_of_any_system(seed, n, m, steps, singular, varying, diagonal, masked):
    test_equals_conditioning_the_joint_gaussian(seed, n, m, steps, singular, varying, diagonal, masked)


@pytest.mark.parametrize(
    ("seed", "n", "m", "steps", "singular", "varying", "diagonal", "masked"),
    [(0, 3, 2, 5, True, False, False, True), (1, 2, 5, 4, False, True, True, False)],
)
def test_equals_conditioning_the_joint_gaussian(seed, n, m, steps, singular, varying, diagonal, masked):
    arrays = random_arrays(seed, n, m, singular, steps if varying else None, means=True)
    if diagonal:
        arrays["R"] = np.diagonal(arrays["R"], axis1=-2, axis2=-1)
    system, dense = dyntex.LinearSystem(**arrays), Dense(arrays, steps)
    observed = np.random.default_rng(seed).random(steps) < (0.6 if masked else 2)
    kalman, y = dyntex.KalmanFilter(system, steps, observed), holes(system.sample(steps, 12, seed)[1].numpy(), seed)
    seen = np.where(observed[:, None], y, np.nan)
    means, covariances = zip(*(dense.condition(one) for one in seen), strict=True)
    assert_close(kalman.run(y), means)
    assert_close(kalman.covariances(y), covariances)
    assert_close(kalman.covariances(), covariances[0])
    assert_close(kalman.expected_mse, np.trace(covariances[0], axis1=1, axis2=2))
    means, covariances = zip(*(dense.condition(one, causal=False) for one in seen), strict=True)
    assert_close(kalman.smooth(y), means)
    assert_close(kalman.smoothed_covariances(y), covariances)
    assert_close(kalman.log_likelihood(y), [dense.log_likelihood(one) for one in seen])


@pytest.mark.parametrize(
    ("n", "m"), [(4, 2), *(pytest.param(*size, marks=pytest.mark.slow) for size in [(4, 4), (6, 50)])]
)
def test_matches_statsmodels_long_after_convergence(n, m):
    arrays = random_arrays(1, n, m, means=True)
    system = dyntex.LinearSystem(**arrays)
    y = system.sample(700, seed=2)[1][0].numpy()

    def reference():
        smoother = KalmanSmoother(m, n, tolerance=0, selection=np.eye(n))
        smoother.bind(y.copy())
        for theirs, ours in {"design": "C", "obs_cov": "R", "transition": "A", "state_cov": "Q"}.items():
            smoother[theirs] = arrays[ours]
        smoother["obs_intercept"] = arrays["offset"]
        smoother.initialize_known(arrays["initial_mean"], arrays["P0"])
        return smoother.smooth()

    kalman = dyntex.KalmanFilter(system, 700)
    assert len(list(engine_of(kalman).designer.design(700).schedule)) < 300
    assert_close(kalman.run(y), reference().filtered_state.T)
    y[300:340] = y[500:520, 0] = np.nan
    expected = reference()
    assert_close(kalman.run(y), expected.filtered_state.T)
    assert_close(kalman.smooth(y), expected.smoothed_state.T)
    assert_close(kalman.log_likelihood(y), expected.llf)


@pytest.mark.parametrize(("batch", "steps", "n", "m"), [(1, 1, 1, 1), (3, 3, 3, 3), (1, 5, 3, 7), (4, 1, 3, 2)])
def test_shapes_are_never_confused(batch, steps, n, m):
    arrays = random_arrays(0, n, m)
    system = dyntex.LinearSystem(**arrays)
    y = system.sample(steps, batch)[1].numpy()
    expected = np.array([Dense(arrays, steps).condition(one)[0] for one in y])
    assert_close(dyntex.KalmanFilter(system, steps).run(y), expected)
    assert_close(dyntex.KalmanFilter(system).run(y[0]), expected[0])


@pytest.mark.parametrize("m", [2, 5])
def test_noiseless_observations(m):
    arrays = random_arrays(3, 3, m)
    arrays["R"] = np.r_[0, np.ones(m - 1)]
    system = dyntex.LinearSystem(**arrays)
    y = holes(system.sample(5, 12)[1].numpy(), 0)
    assert_close(dyntex.KalmanFilter(system, 5).run(y), [Dense(arrays, 5).condition(one)[0] for one in y])


def test_redundant_noiseless_observations_are_refused():
    with pytest.raises(dyntex.DyntexError, match="singular"):
        dyntex.KalmanFilter(dyntex.LinearSystem(**random_arrays(0, 2, 5) | {"R": np.zeros(5)}), 3)


def test_offset_may_vary():
    arrays = random_arrays(0, 3, 5) | {"offset": np.arange(30.0).reshape(6, 5), "time_varying": ["offset"]}
    system = dyntex.LinearSystem(**arrays)
    y = holes(system.sample(6, 12)[1].numpy(), 0)
    assert_close(dyntex.KalmanFilter(system).run(y), [Dense(arrays, 6).condition(one)[0] for one in y])


@pytest.mark.parametrize(
    ("m", "singular"), [(4, True), *(pytest.param(m, False, marks=pytest.mark.slow) for m in (1, 4))]
)
@pytest.mark.parametrize("gappy", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_gradients_match_finite_differences(m, singular, gappy):
    arrays = random_arrays(5, 2, m, singular, means=True)
    y = dyntex.LinearSystem(**arrays).sample(3, 5)[1]
    hidden = torch.zeros_like(y, dtype=torch.bool)
    hidden[:3, 1] = hidden[3:, 2, 0] = gappy
    leaves = [
        y,
        arrays["A"],
        np.eye(2),
        arrays["C"],
        np.linalg.cholesky(arrays["R"]),
        arrays["initial_mean"],
        arrays["offset"],
    ]

    def results(y, A, q, C, r, mean, offset):
        kalman = dyntex.KalmanFilter(
            dyntex.LinearSystem(A, q @ q.T, C, r @ r.T, q.T @ q, initial_mean=mean, offset=offset), 3
        )
        y = y.masked_fill(hidden, torch.nan)
        return kalman.run(y), kalman.log_likelihood(y), kalman.smooth(y)

    assert torch.autograd.gradcheck(
        results, [torch.as_tensor(leaf).clone().requires_grad_() for leaf in leaves], fast_mode=True
    )


def test_gradient_of_data_counts_once_when_patterns_are_padded():
    kalman = dyntex.KalmanFilter(random_system(0), 3)
    y = kalman.system.sample(3, 5)[1]
    y[:3, 0] = y[3:, 1] = torch.nan
    together = y.clone().requires_grad_()
    kalman.run(together).sum().backward()
    for row, gradient in zip(y, together.grad, strict=True):
        alone = row.clone().requires_grad_()
        kalman.run(alone).sum().backward()
        assert_close(gradient, alone.grad)
