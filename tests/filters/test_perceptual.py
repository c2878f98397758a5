import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import dyntex
from dyntex._support.names import FILTERS
from dyntex.filters import designer
from dyntex.filters.api import engine_of
from dyntex.filters.named import make_filter
from dyntex.filters.noise import normal, sequence_keys
from dyntex.filters.perceptual.polar import polar
from oracles import Dense, assert_close, filter_names, holes, quick_and_slow, random_arrays, random_system

PERFECT = [name for name in FILTERS if name not in ("kalman", "tic")]


@given(st.integers(0, 10**6), st.sampled_from(FILTERS), st.integers(1, 4), st.integers(1, 5), *[st.booleans()] * 3)
def test_output_distribution_and_error_are_exact(seed, name, n, m, singular, varying, by_element):
    steps, rng = 6, np.random.default_rng(seed)
    arrays = random_arrays(seed, n, m, singular, steps if varying and name != "stationary" else None, means=True)
    dense, observed = Dense(arrays, steps), rng.random(steps) < 0.7
    chosen = make_filter(name, dyntex.LinearSystem(**arrays), steps, observed)
    total, error = dense.output_moments(chosen, rng.random((steps, m)) < 0.3 if by_element else None)
    if name in PERFECT:
        assert_close(total, dense.xx, 1e-9)
    if name == "tic":
        own_step = np.kron(np.eye(steps), np.ones((n, n)))
        assert_close(total * own_step, dense.xx * own_step, 1e-9)
    if not by_element:
        assert_close(chosen.expected_mse, error, 1e-9)


def test_tic_is_not_consistent_in_time_and_has_the_gelbrich_error():
    arrays = random_arrays(0)
    dense, observed = Dense(arrays, 6), np.arange(6) > 2
    tic = dyntex.PerSampleFilter(dyntex.LinearSystem(**arrays), 6, observed)
    total, _ = dense.output_moments(tic)
    assert np.abs(total[:3, 3:6]).max() < 1e-12 < 0.1 < np.abs(dense.xx[:3, 3:6]).max()
    _, errors = dense.condition(np.where(observed[:, None], np.zeros((6, 2)), np.nan))
    for k in (4, 5):
        prior = dense.xx[3 * k : 3 * k + 3, 3 * k : 3 * k + 3]
        shared = np.sqrt(np.linalg.eigvals(prior @ (prior - errors[k])).real).sum()
        assert tic.expected_mse[k] == pytest.approx(2 * np.trace(prior) - 2 * shared, rel=1e-9)


@pytest.mark.parametrize("weights", ["total", "terminal", [0.5, 0, 2, 1, 0.3]])
def test_pkf_gain_equals_the_papers_formula_and_the_semidefinite_program(weights):
    arrays, steps, k = random_arrays(4, 3, 4), 5, 2
    A, Q, C, R = (arrays[name] for name in "AQCR")
    pkf = dyntex.PerceptualKalmanFilter(dyntex.LinearSystem(**arrays), steps, weights=weights)
    alpha = {"total": np.ones(5), "terminal": np.eye(5)[4]}[weights] if isinstance(weights, str) else weights
    powers = [np.linalg.matrix_power(A, t - k) for t in range(k, steps)]
    B = sum(w * power.T @ power for w, power in zip(alpha[k:], powers, strict=True))
    predicted = A @ Dense(arrays, steps).condition(np.zeros((steps, 4)))[1][k - 1] @ A.T + Q
    S = C @ predicted @ C.T + R
    K = predicted @ C.T @ np.linalg.inv(S)
    M = K @ S @ K.T
    root = scipy.linalg.sqrtm(B @ M @ B).real
    Pi = Q @ root @ np.linalg.inv(scipy.linalg.sqrtm(root @ Q @ root).real) @ np.linalg.inv(root) @ B
    impulses = np.zeros((4, steps, 4))
    impulses[:, k] = np.eye(4)
    gain = (pkf.run(impulses) - pkf.run(0 * impulses))[:, k].numpy().T
    assert_close(gain, Pi @ K, 1e-6)
    cross = cp.Variable((3, 3))
    best = cp.Problem(cp.Maximize(cp.trace(cross @ B)), [cp.bmat([[Q, cross], [cross.T, M]]) >> 0]).solve(cp.CLARABEL)
    assert np.trace(gain @ S @ K.T @ B) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("name", filter_names("tic", "pkf"))
class TestEveryFilter:
    def test_sampled_error_matches_the_closed_form(self, name):
        system, batch = random_system(1, means=True), 40_000
        chosen = make_filter(name, system, 8, np.arange(8) % 4 != 2)
        truth, y = system.sample(8, batch, seed=0)
        errors = (chosen.run(y, seed=0) - truth).square().sum(2)
        assert ((errors.mean(0) - chosen.expected_mse).abs() < 4.5 * errors.std(0) / batch**0.5).all()

    @pytest.mark.parametrize("m", [2, 50])
    def test_is_causal(self, name, m):
        chosen = make_filter(name, random_system(2, m=m), 9)
        y = chosen.system.sample(9, 3)[1]
        changed = y.clone()
        changed[:, 5:] += 100
        assert torch.equal(chosen.run(y)[:, :5], chosen.run(changed)[:, :5])
        assert not torch.allclose(chosen.run(y)[:, 5], chosen.run(changed)[:, 5])

    @pytest.mark.parametrize("scale", [1e-12, 1e12])
    @pytest.mark.parametrize("m", [2, 5])
    def test_scaling_the_covariances_scales_the_answer(self, name, scale, m):
        arrays = random_arrays(3, m=m, singular=True)
        scaled = arrays | {key: scale * arrays[key] for key in ("Q", "R", "P0")}
        plain, other = (make_filter(name, dyntex.LinearSystem(**a), 7, np.arange(7) != 3) for a in (arrays, scaled))
        y, tolerance = plain.system.sample(7, 4)[1], 1e-4 if "optimal" in name else 1e-9
        assert_close(other.expected_mse / scale, plain.expected_mse, tolerance)
        assert_close(other.run(y * scale**0.5) / scale**0.5, plain.run(y), 10 * tolerance)

    @pytest.mark.parametrize("m", quick_and_slow([2, 50], quick=1))
    def test_stepping_equals_running(self, name, m):
        chosen = make_filter(name, random_system(4, m=m, means=True), 40, np.arange(40) % 9 != 4)
        y = chosen.system.sample(40, 12)[1].numpy()
        y = y if "optimal" in name else holes(y, 0)
        stream = chosen.stream(seed=7)
        assert_close(torch.stack([stream.step(y[:, k]) for k in range(40)], 1), chosen.run(y, seed=7), 1e-9)
        with pytest.raises(dyntex.DyntexError, match="designed for 40 steps"):
            stream.step(y[:, 0])

    @pytest.mark.parametrize("m", quick_and_slow([5, 2], quick=1))
    def test_a_sequence_does_not_depend_on_its_company(self, name, m, monkeypatch):
        chosen = make_filter(name, random_system(5, m=m), 5)
        y = holes(chosen.system.sample(5, 12)[1].numpy(), 1)
        together = chosen.run(y, seed=3)
        assert_close(torch.stack([chosen.run(y[i], seed=3, first_sequence=i) for i in range(12)]), together, 1e-9)
        monkeypatch.setattr(designer, "_BATCH_BYTES", 1)
        assert_close(chosen.run(y, seed=3), together, 1e-9)

    def test_float32_data_runs_in_float32(self, name):
        chosen = make_filter(name, random_system(6, singular=True), 60, np.arange(60) < 30)
        y = chosen.system.sample(60, 3)[1]
        single = chosen.run(y.float())
        assert single.dtype == torch.float32
        assert_close(single, chosen.run(y), 1e-5)


def test_none_and_masks_and_nan_mean_the_same():
    system, observed = random_system(0), np.array([False, True, True, False, True])
    y = system.sample(5)[1][0]
    expected = dyntex.PerceptualKalmanFilter(system, 5, observed).run(y, seed=1)
    pkf = dyntex.PerceptualKalmanFilter(system, 5)
    stream = pkf.stream(seed=1)
    assert_close(
        torch.stack([stream.step(row if seen else None) for row, seen in zip(y, observed, strict=True)]), expected
    )
    assert_close(pkf.run(np.where(observed[:, None], y, np.nan), seed=1), expected)
    assert not torch.allclose(pkf.run(y, seed=1), pkf.run(y, seed=2))


def test_states_in_very_different_units_keep_their_distribution():
    arrays, units = random_arrays(0), np.diag([1e-4, 1, 1e3])
    inverse = np.linalg.inv(units)
    arrays |= {"A": units @ arrays["A"] @ inverse, "C": arrays["C"] @ inverse}
    arrays |= {name: units @ arrays[name] @ units for name in ("Q", "P0")}
    dense = Dense(arrays, 5)
    total, _ = dense.output_moments(dyntex.PerceptualKalmanFilter(dyntex.LinearSystem(**arrays), 5))
    scale = np.outer(*[np.sqrt(np.diag(dense.xx))] * 2)
    assert_close(total / scale, dense.xx / scale, 1e-8)


def test_stationary_filter_is_the_limit_of_the_pkf_and_holds_constant_memory():
    system = random_system(2)
    stationary = dyntex.StationaryPerceptualFilter(system, 10**9)
    assert len(list(engine_of(stationary).designer.design(10**9).schedule)) < 200
    middle = float(dyntex.PerceptualKalmanFilter(system, 800).expected_mse[400])
    assert stationary.steady_state_mse == pytest.approx(middle, rel=1e-10)
    assert dyntex.StationaryPerceptualFilter(system, 10**5).expected_mse[-1] == pytest.approx(middle, rel=1e-10)


def test_stationary_filter_refuses_unstable_and_varying_systems():
    with pytest.raises(dyntex.DyntexError, match=r"spectral radius is 1\.25"):
        dyntex.StationaryPerceptualFilter(dyntex.LinearSystem(**random_arrays(0) | {"A": 1.25 * np.eye(3)}), 5)
    with pytest.raises(dyntex.DyntexError, match="constant system"):
        dyntex.StationaryPerceptualFilter(random_system(0, steps=4))


def test_noise_is_standard_normal_and_uncorrelated_across_seeds_sequences_and_steps():
    draws = torch.stack([normal(sequence_keys(s, torch.arange(300)), 0, 300, 2, torch.float64) for s in range(4)])
    error = 4.5 / draws.numel() ** 0.5
    assert abs(draws.mean()) < error and abs(draws.var() - 1) < 2**0.5 * error
    assert abs(draws.pow(4).mean() - 3) < 96**0.5 * error
    for dim in range(4):
        assert abs((draws * draws.roll(1, dim)).mean()) < 2**0.5 * error
    assert len(draws.unique()) == draws.numel()


@pytest.mark.parametrize(("batch", "window"), [(200, 1), (200, 3), (5, 4)])
def test_wasserstein_distance_equals_the_dense_formula(batch, window):
    arrays = random_arrays(0, steps=6, means=True)
    dense, states = Dense(arrays, 6), np.random.default_rng(0).standard_normal((batch, 6, 3))
    expected = []
    for start in range(7 - window):
        rows = slice(3 * start, 3 * (start + window))
        flat, prior = states.reshape(batch, -1)[:, rows], dense.xx[rows, rows]
        sample = np.cov(flat.T)
        shared = np.sqrt(np.linalg.eigvals(prior @ sample).real.clip(0)).sum()
        expected.append(np.square(flat.mean(0) - dense.x_mean[rows]).sum() + np.trace(prior + sample) - 2 * shared)
    assert_close(dyntex.wasserstein_distance(dyntex.LinearSystem(**arrays), states, window), np.sqrt(expected), 1e-6)


@pytest.mark.parametrize("smallest", [1e-3, 1e-6, 0])
def test_polar_factor_is_accurate_however_the_matrix_is_conditioned(smallest):
    U, V = (np.linalg.qr(np.random.default_rng(seed).standard_normal((40, 40))).Q for seed in (0, 1))
    values = np.r_[np.geomspace(1, 1e-3, 39), smallest]
    O, rest = polar(torch.from_numpy(U * values @ V.T).T, *[torch.eye(len(U)).double()] * 2)
    assert_close(O, U * (values > 0) @ V.T, 1e-9)
    assert_close(O.T @ O + (0 if rest is None else rest), np.eye(40), 1e-13)
