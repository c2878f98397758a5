"""A filter's gains in the paper's notation, a user's own Pi, realism, and reprs."""

import copy

import numpy as np
import pytest
import torch

import dyntex
from dyntex._support.names import FILTERS
from dyntex.filters import reference
from dyntex.filters.named import make_filter
from oracles import Dense, assert_close, holes, random_arrays, random_system

STEPS = 7
OBSERVED = np.array([1, 1, 0, 1, 1, 0, 1], bool)


@pytest.mark.parametrize("m", [2, 5])
def test_the_gains_are_the_references(m):
    arrays = random_arrays(0, m=m)
    system = dyntex.LinearSystem(**arrays)
    given = *arrays_in_order(arrays), np.where(OBSERVED[:, None], np.ones((STEPS, m)), np.nan)
    eta = np.zeros((STEPS, 3))
    for kind, steps in (
        (dyntex.PerceptualKalmanFilter, reference.perceptual_kalman_filter(*given, eta, np.ones(STEPS))),
        (dyntex.PerSampleFilter, reference.per_sample_filter(*given, eta)),
    ):
        gains = kind(system, observed=OBSERVED).gains()
        _, Pi, noise = zip(*steps, strict=True)
        assert_close(gains.Pi, Pi, 1e-6)
        np.testing.assert_allclose(gains.noise_covariance, noise, atol=1e-7)
        assert_close(gains.M, [step[3] for step in reference.kalman_filter(*given)])


def arrays_in_order(arrays):
    return [arrays[name] for name in ("A", "Q", "C", "R", "P0")]


@pytest.mark.parametrize("name", [name for name in FILTERS if name != "tic"])
@pytest.mark.parametrize("m", [2, 5])
def test_the_papers_recursions_on_the_gains_give_the_filter(name, m):
    arrays = random_arrays(1, m=m)
    A, Q, C, _, P0 = arrays_in_order(arrays)
    chosen = make_filter(name, dyntex.LinearSystem(**arrays), observed=OBSERVED)
    y = chosen.system.sample(STEPS)[1][0].numpy()
    x_star, x, Upsilon, Sigma = np.zeros(3), np.zeros(3), np.zeros(3), np.zeros((3, 3))
    states = []
    for k, (K, M, Pi, Phi, noise) in enumerate(zip(*(part.numpy() for part in chosen.gains()), strict=True)):
        KI = K @ (y[k] - C @ A @ x_star)
        J = Phi @ A @ Upsilon + Pi @ KI
        x_star, x = A @ x_star + KI, A @ x + J
        states.append(x)
        if name != "kalman":
            Q_k, carried = Q if k else P0, A @ Sigma @ A.T
            assert_close(Phi @ carried @ Phi.T + Pi @ M @ Pi.T + noise, Q_k, 1e-6)
            Psi = M @ Pi.T + carried @ Phi.T
            Upsilon = A @ Upsilon + KI - Psi @ np.linalg.solve(Q_k, J)
            Sigma = carried + M - Psi @ np.linalg.solve(Q_k, Psi.T)
    assert_close(chosen.run(y) - chosen.run(0 * y), states, 1e-6)


def test_gains_come_for_each_sequences_system():
    gains = dyntex.KalmanFilter(dyntex.LinearSystem(1, 1, 1, [[1.0], [3.0]], 1, per_sequence="R"), 4).gains()
    assert gains.Pi.shape == (2, 4, 1, 1)
    assert gains.K[:, 0].flatten().tolist() == pytest.approx([0.5, 0.25])


def algorithm_1(k, M, Q, B):
    M, Q, B = M.numpy(), Q.numpy(), B.numpy()
    root = reference.power(B @ M @ B, 0.5)
    return Q @ root @ reference.power(root @ Q @ root, -0.5) @ reference.power(B @ M @ B, -0.5) @ B


@pytest.mark.parametrize("m", [2, 5])
def test_the_papers_pi_given_from_outside_is_the_pkf(m):
    system = random_system(2, m=m, means=True)
    pkf = dyntex.PerceptualKalmanFilter(system, observed=OBSERVED)
    y = system.sample(STEPS, 12)[1].numpy()
    for Pi, data in ((pkf.gains().Pi, y), (algorithm_1, holes(y, 0))):
        mine = copy.deepcopy(dyntex.PerceptualKalmanFilter(system, observed=OBSERVED, Pi=Pi))
        assert_close(mine.run(data, seed=1), pkf.run(data, seed=1), 1e-4)
        assert_close(mine.expected_mse, pkf.expected_mse, 1e-7)


def cautious(k, M, Q, B):
    return 0.9 / torch.linalg.eigvals(torch.linalg.solve(Q, M)).real.max().sqrt()


@pytest.mark.parametrize("Pi", [0, 0.2 * np.eye(3)[::-1], cautious], ids=["number", "matrix", "function"])
def test_a_users_pi_gets_streams_and_the_exact_error_and_distance(Pi):
    arrays = random_arrays(3, means=True) | {"Q": np.diag([1.0, 2, 3])}
    mine = dyntex.PerceptualKalmanFilter(dyntex.LinearSystem(**arrays), observed=OBSERVED, Pi=Pi)
    dense = Dense(arrays, STEPS)
    covariance, errors = dense.output_moments(mine)
    assert_close(covariance, dense.xx, 1e-9)
    assert_close(mine.expected_mse, errors, 1e-9)
    assert mine.perceptual_distance(3).max() < 1e-9
    y = holes(mine.system.sample(STEPS, 12)[1].numpy(), 0)
    stream = mine.stream(seed=2)
    assert_close(torch.stack([stream.step(y[:, k]) for k in range(STEPS)], 1), mine.run(y, seed=2), 1e-9)


@pytest.mark.parametrize(
    ("Pi", "message"),
    [
        (5, r"at step 0, Pi M Pi' is up to 12\.5 times Q"),
        ([[0, 0], [0.1, 0]], "at step 1, Pi M Pi' moves the state where Q has no noise"),
        (np.eye(3), r"shape \(2, 2\) or \(4, 2, 2\), got \(3, 3\)"),
        (lambda k, M, Q, B: np.nan, "must be finite"),
    ],
)
def test_an_impossible_pi_is_refused(Pi, message):
    system = dyntex.LinearSystem(0.9 * np.eye(2), [1, 0], [1, 0], 1, np.eye(2))
    with pytest.raises(dyntex.DyntexError, match=message):
        dyntex.PerceptualKalmanFilter(system, 4, Pi=Pi).run(np.zeros(4))


@pytest.mark.parametrize("r", [0, 0.3, 1])
def test_realism_mixes_the_kalman_filter_and_the_pkf(r):
    arrays = random_arrays(0, means=True)
    system = dyntex.LinearSystem(**arrays)
    kalman, pkf = (kind(system, observed=OBSERVED) for kind in (dyntex.KalmanFilter, dyntex.PerceptualKalmanFilter))
    mixed = dyntex.PerceptualKalmanFilter(system, observed=OBSERVED, realism=r)
    y = holes(system.sample(STEPS, 12)[1].numpy(), 0)
    expected = (1 - r) * kalman.run(y) + r * pkf.run(y, seed=5)
    assert_close(mixed.run(y, seed=5), expected)
    stream = mixed.stream(seed=5)
    assert_close(torch.stack([stream.step(y[:, k]) for k in range(STEPS)], 1), expected)
    assert_close(mixed.expected_mse, kalman.expected_mse + r**2 * (pkf.expected_mse - kalman.expected_mse))

    dense = Dense(arrays, STEPS)
    covariance, errors = dense.output_moments(mixed)
    assert_close(mixed.expected_mse, errors, 1e-9)
    root = reference.power(dense.xx, 0.5)
    square = np.trace(dense.xx + covariance - 2 * reference.power(root @ covariance @ root, 0.5))
    assert float(mixed.perceptual_distance(STEPS)) ** 2 == pytest.approx(square, abs=1e-8)


@pytest.mark.parametrize("r", [-0.1, 1.5, np.nan, "high"])
def test_realism_is_a_share(r):
    with pytest.raises(dyntex.DyntexError, match="realism must be a number from 0 to 1"):
        dyntex.PerceptualKalmanFilter(random_system(0), 3, realism=r)


def test_a_repr_shows_the_settings():
    system = random_system(0)
    assert repr(dyntex.KalmanFilter(system)) == f"KalmanFilter({system!r})"
    assert repr(dyntex.PerceptualKalmanFilter(system, observed=OBSERVED, realism=0.5, Pi=cautious)) == (
        f"PerceptualKalmanFilter({system!r}, steps=7, observed=<5 of 7 steps>, "
        "weights='total', realism=0.5, Pi=cautious)"
    )


def test_a_Pi_with_the_wrong_signature_is_refused_and_its_own_errors_pass():
    system = dyntex.LinearSystem(0.9, 1, 1, 1, 1)
    with pytest.raises(dyntex.DyntexError, match=r"\(k, M, Q, B\), but it takes \(k\)"):
        dyntex.PerceptualKalmanFilter(system, 3, Pi=lambda k: 1)
    with pytest.raises(TypeError, match="has no len"):
        dyntex.PerceptualKalmanFilter(system, 3, Pi=lambda k, *_: len(k)).run(np.ones(3))


def test_a_Pi_that_is_too_large_is_told_so():
    with pytest.raises(dyntex.DyntexError, match=r"at step 0, .* 12\.5 times Q; use a smaller Pi"):
        dyntex.PerceptualKalmanFilter(dyntex.LinearSystem(0.9, 1, 1, 1, 1), 3, Pi=5).run(np.ones(3))
