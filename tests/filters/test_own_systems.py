"""Known inputs, arrays for each sequence, unknown starts, and the ways that large jobs are run."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dyntex
from dyntex.filters import designer
from dyntex.filters.backends import scheduled
from dyntex.filters.named import make_filter
from dyntex.filters.perceptual import costs
from oracles import Dense, assert_close, filter_names, holes, only_backend, quick_and_slow, random_arrays, random_system


def reference(arrays, y, drive=None, diffuse=False):
    """statsmodels' smoother. It dates A, Q and the drive by the step that they leave."""
    m, n = np.shape(arrays["C"])[-2:]
    smoother = KalmanSmoother(m, n, tolerance=0, selection=np.eye(n))
    smoother.bind(np.array(y, order="C"))
    for theirs, ours in {"design": "C", "obs_cov": "R", "transition": "A", "state_cov": "Q"}.items():
        array = np.asarray(arrays[ours], float)
        smoother[theirs] = array if array.ndim == 2 else np.roll(array, -(ours in "AQ"), 0).transpose(1, 2, 0).copy("F")
    smoother["obs_intercept"] = arrays.get("offset", np.zeros(m))
    if drive is not None:
        smoother["state_intercept"] = np.roll(drive, -1, 0).T.copy("F")
    smoother.initialize_diffuse() if diffuse else smoother.initialize_known(
        arrays.get("initial_mean", np.zeros(n)), arrays["P0"]
    )
    return smoother.smooth()


def driven(n=3, m=2, steps=12):
    rng = np.random.default_rng(1)
    known = {"state_offset": rng.standard_normal(n), "control": rng.standard_normal((n, 2))}
    return random_arrays(0, n, m, means=True), known, rng.standard_normal((12, steps, 2))


@pytest.mark.parametrize(("n", "m"), [(3, 2), (3, 45), (33, 50)])
def test_known_inputs_match_statsmodels(n, m):
    arrays, known, u = driven(n, m)
    system = dyntex.LinearSystem(**arrays, **known)
    y = holes(system.sample(12, inputs=u)[1].numpy(), 0)[:11]
    kalman = dyntex.KalmanFilter(system)
    expected = [
        reference(arrays, one, known["state_offset"] + v @ known["control"].T) for one, v in zip(y, u, strict=False)
    ]
    assert_close(kalman.run(y, inputs=u[:11]), [one.filtered_state.T for one in expected], 1e-9)
    assert_close(kalman.smooth(y, inputs=u[:11]), [one.smoothed_state.T for one in expected], 1e-9)
    assert_close(kalman.log_likelihood(y, inputs=u[:11]), [one.llf for one in expected], 1e-9)
    assert_close(kalman.smoothed_covariances(y), [one.smoothed_state_cov.T for one in expected], 1e-8)


@pytest.mark.parametrize("name", filter_names("kalman", "pkf"))
def test_known_inputs_shift_the_means_only(name):
    arrays, known, u = driven()
    u[:, 0] = np.nan  # unused
    shift = np.zeros((12, 12, 3))
    for k in range(1, 12):
        shift[:, k] = shift[:, k - 1] @ arrays["A"].T + known["state_offset"] + u[:, k] @ known["control"].T
    plain, moved = (make_filter(name, dyntex.LinearSystem(**arrays, **more), 12) for more in ({}, known))
    x, y = plain.system.sample(12, 12)
    moved_x, moved_y = moved.system.sample(12, inputs=u)
    assert_close(moved_x, x.numpy() + shift)
    expected = plain.run(y, seed=2).numpy() + shift
    assert_close(moved.run(moved_y, seed=2, inputs=u), expected)
    assert_close(moved.run(moved_y[0], seed=2, inputs=u[0]), expected[0])
    stream = moved.stream(seed=2)
    assert_close(torch.stack([stream.step(moved_y[:, k], u[:, k]) for k in range(12)], 1), expected)


def test_inputs_may_hold_an_unstable_system_in_place():
    system = dyntex.LinearSystem(A=1.5, Q=1, C=1, R=1, P0=1, control=1)
    y = np.random.default_rng(0).standard_normal(300)
    u = -1.5 * np.roll(y, 1)
    expected = reference({"A": [[1.5]], "Q": [[1]], "C": [[1]], "R": [[1]], "P0": np.eye(1)}, y[:, None], u[:, None])
    assert_close(dyntex.KalmanFilter(system).run(y, inputs=u), expected.filtered_state.T)


def test_inputs_are_never_assumed_or_ignored():
    arrays, known, u = driven()
    y = np.zeros((12, 2))
    with pytest.raises(dyntex.DyntexError, match="no control matrix"):
        dyntex.KalmanFilter(dyntex.LinearSystem(**arrays)).run(y, inputs=u[0])
    kalman = dyntex.KalmanFilter(dyntex.LinearSystem(**arrays, **known))
    for inputs, message in ((None, "needs inputs"), (u[0, 1:], r"shape \(12, 2\)"), (u[0] * np.nan, "must be finite")):
        with pytest.raises(dyntex.DyntexError, match=message):
            kalman.run(y, inputs=inputs)


EVERY_ARRAY = ("A", "Q", "C", "R", "P0", "initial_mean", "offset")


@pytest.mark.parametrize("name", filter_names("kalman", "pkf"))
@pytest.mark.parametrize(
    ("names", "m", "varying"),
    [
        (EVERY_ARRAY, 2, False),
        pytest.param(("R",), 5, False, marks=pytest.mark.slow),
        pytest.param(("P0",), 2, False, marks=pytest.mark.slow),
        pytest.param(("offset", "initial_mean"), 2, False, marks=pytest.mark.slow),
        (("Q", "C"), 5, True),
    ],
)
def test_each_sequence_gets_what_its_own_system_would_give(name, names, m, varying, monkeypatch):
    steps = 5
    draws = [
        random_arrays(seed, m=m, means=True, steps=steps if varying and name != "stationary" else None)
        for seed in range(3)
    ]
    singles = [
        make_filter(name, dyntex.LinearSystem(**draws[0] | {key: draw[key] for key in names}), steps) for draw in draws
    ]
    system = dyntex.LinearSystem(
        **draws[0] | {key: np.stack([draw[key] for draw in draws]) for key in names}, per_sequence=names
    )
    chosen = make_filter(name, system, steps)
    clean = system.sample(steps)[1]
    gappy = clean.clone()
    gappy[0, 1] = gappy[1, 2, 0] = torch.nan
    for y in (gappy, clean):
        expected = torch.stack([one.run(y[i], seed=1, first_sequence=i) for i, one in enumerate(singles)])
        assert_close(chosen.run(y, seed=1), expected, 1e-8)
    stream = chosen.stream(seed=1)
    assert_close(torch.stack([stream.step(clean[:, k]) for k in range(steps)], 1), expected, 1e-8)
    assert_close(chosen.run(clean[1:], seed=1, first_sequence=1), expected[1:], 1e-8)
    assert_close(chosen.expected_mse.expand(3, steps), torch.stack([one.expected_mse for one in singles]), 1e-8)
    if name == "kalman":
        monkeypatch.setattr(designer, "_BATCH_BYTES", 1)
        for method in ("smooth", "log_likelihood", "covariances", "smoothed_covariances"):
            each = torch.stack([getattr(one, method)(gappy[i]) for i, one in enumerate(singles)])
            assert_close(getattr(chosen, method)(gappy), each)
            with only_backend("scheduled"):
                assert_close(getattr(chosen, method)(gappy), each)
        each = torch.stack([one.perceptual_distance(2) for one in singles])
        assert_close(chosen.perceptual_distance(2).expand_as(each), each)


@pytest.mark.slow
def test_per_sequence_arrays_are_stated_and_sampled():
    with pytest.raises(dyntex.DyntexError, match=r"list 'Q' in time_varying; .* list 'Q' in per_sequence"):
        dyntex.LinearSystem(A=1, Q=np.ones((4, 1, 1)), C=1, R=1, P0=1)
    system = dyntex.LinearSystem(A=0, Q=[1, 100], C=1, R=[9, 4], P0=1, per_sequence=("Q", "R"))
    x, y = system.sample(20_000)
    assert x.var((1, 2)).tolist() == pytest.approx([1, 100], rel=0.05)
    assert (y - x).var((1, 2)).tolist() == pytest.approx([9, 4], rel=0.05)
    with pytest.raises(dyntex.DyntexError, match="arrays are for 2"):
        dyntex.KalmanFilter(system).run(y[0])


@pytest.mark.slow
def test_many_series_are_fitted_at_once_to_the_niles_maximum_likelihood():
    scales = torch.tensor([1.0, 0.1, 3.0], dtype=torch.float64)
    y = scales[:, None, None] * torch.tensor(nile.load_pandas().data["volume"].to_numpy())[:, None]
    logs = (torch.tensor([[1000.0], [10_000.0]]) * scales**2).log().requires_grad_()
    optimiser = torch.optim.LBFGS([logs], max_iter=30, tolerance_change=1e-12, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        system = dyntex.LinearSystem(A=1, Q=logs[0].exp(), C=1, R=logs[1].exp(), P0=1e12, per_sequence=("Q", "R"))
        total = -dyntex.KalmanFilter(system).log_likelihood(y).sum()
        total.backward()
        return total

    optimiser.step(loss)
    Q, R = (logs.detach().exp() / scales**2).tolist()
    assert pytest.approx([1469.18] * 3, rel=1e-3) == Q and pytest.approx([15098.5] * 3, rel=1e-3) == R


UNKNOWN_STARTS = {
    "trend": {"A": [[1, 1], [0, 1]], "Q": np.diag([0.01, 1e-4]), "C": [[1, 0]], "R": [[0.1]]},
    "acceleration": {
        "A": [[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]],
        "Q": np.diag([0, 0, 0.01]),
        "C": [[1, 0, 0]],
        "R": [[1e-3]],
    },
    "seasons": {
        "A": scipy.linalg.block_diag([[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]]),
        "Q": np.diag([0.1, 0.001, 0.01, 0, 0]),
        "C": [[1, 0, 1, 0, 0]],
        "R": [[0.05]],
    },
}


@pytest.mark.parametrize("name", UNKNOWN_STARTS)
@pytest.mark.parametrize("size", [1e7, 1e8])
def test_an_unknown_start_agrees_with_the_exact_diffuse_smoother(name, size):
    arrays = UNKNOWN_STARTS[name]
    n = len(arrays["A"])
    y = dyntex.LinearSystem(**arrays, P0=np.eye(n)).sample(40)[1][0].numpy()
    y[2] = np.nan
    expected = reference(arrays, y, diffuse=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kalman = dyntex.KalmanFilter(dyntex.LinearSystem(**arrays, P0=size * np.eye(n)))
    smoothed = kalman.smoothed_covariances(y)
    spread = np.sqrt(np.diagonal(expected.smoothed_state_cov))
    assert (
        np.abs((smoothed.numpy() - expected.smoothed_state_cov.T) / (spread[:, None] * spread[..., None])).max() < 0.005
    )
    assert np.abs((kalman.smooth(y).numpy() - expected.smoothed_state.T) / spread).max() < 0.005
    for covariances in (smoothed, kalman.covariances(y)):
        values = torch.linalg.eigvalsh(covariances)
        assert (values[:, 0] >= -1e-15 * values[:, -1]).all()


def test_a_start_past_float64_gets_a_warning():
    with pytest.warns(dyntex.DyntexWarning, match="float64"):
        dyntex.KalmanFilter(dyntex.LinearSystem(**UNKNOWN_STARTS["trend"], P0=1e30 * np.eye(2)), 10)


@pytest.mark.parametrize("backend", ["kernel", "batched"])
@pytest.mark.parametrize(("batch", "steps", "varying"), [(300, 30, False), (1, 300, False), (3, 100, True)])
def test_gains_that_never_repeat_match_statsmodels(batch, steps, varying, backend):
    arrays = random_arrays(2, 4, 2, means=True, steps=steps if varying else None)
    rng = np.random.default_rng(0)
    b = rng.standard_normal(4)
    system = dyntex.LinearSystem(**arrays, state_offset=b)
    y = system.sample(steps, batch)[1].numpy()
    y[rng.random((batch, steps)) < 0.1] = np.nan
    with only_backend(backend):
        states = dyntex.KalmanFilter(system).run(y)
    for row in (0, -1):
        assert_close(states[row], reference(arrays, y[row], np.tile(b, (steps, 1))).filtered_state.T, 1e-9)


@pytest.mark.parametrize("backend", ["kernel", "batched"])
def test_single_missing_elements_go_with_arrays_for_each_sequence(backend):
    rng = np.random.default_rng(0)
    arrays = random_arrays(2, 3, 2)
    R = rng.uniform(0.1, 3, (200, 2))
    system = dyntex.LinearSystem(**arrays | {"R": R}, per_sequence="R")
    y = system.sample(30)[1].numpy()
    y[rng.random(y.shape) < 0.2] = np.nan
    with only_backend(backend):
        states = dyntex.KalmanFilter(system).run(y)
    assert_close(states[-1], reference(arrays | {"R": np.diag(R[-1])}, y[-1]).filtered_state.T)


def test_a_long_run_of_an_unstable_system_without_noise():
    arrays = {"A": [[1.3, 1], [0, 0.5]], "Q": np.zeros((2, 2)), "C": [[1, 1]], "R": [[1]], "P0": np.eye(2)}
    y = np.random.default_rng(0).standard_normal((5000, 1))
    y[::7] = np.nan
    assert_close(dyntex.KalmanFilter(dyntex.LinearSystem(**arrays)).run(y), reference(arrays, y).filtered_state.T, 1e-8)


@pytest.mark.parametrize("name", quick_and_slow(["pkf", "kalman", "tic"], quick=1))
@pytest.mark.parametrize(
    ("n", "m", "batch", "steps"),
    [(3, 2, 3000, 90), pytest.param(3, 2, 2, 3000, marks=pytest.mark.slow), (33, 50, 260, 40)],
)
def test_threads_scans_and_windows_change_no_result(name, n, m, batch, steps, monkeypatch):
    system = random_system(3, n=n, m=m, means=True)
    observed = np.arange(steps) % 1000 != 20
    y = system.sample(steps, batch)[1]
    stream = make_filter(name, system, steps, observed).stream(seed=4)
    expected = torch.stack([stream.step(y[:, k]) for k in range(steps)], 1)
    for module, budget in (
        (scheduled, "_WINDOW_BYTES"),
        (scheduled, "_MIN_THREADED_VALUES"),
        (designer, "_CACHE_BYTES"),
        (costs, "_SECTION_BYTES"),
    ):
        monkeypatch.setattr(module, budget, 1)
    with only_backend("scheduled"):
        assert_close(make_filter(name, system, steps, observed).run(y, seed=4), expected, 1e-9)


def gelbrich(a, b):
    roots = [(vectors * np.sqrt(values.clip(0))) @ vectors.T for values, vectors in map(np.linalg.eigh, (a, b))]
    return np.sqrt(max(np.trace(a + b) - 2 * np.linalg.svd(roots[0] @ roots[1], compute_uv=False).sum(), 0))


@pytest.mark.parametrize("name", filter_names("kalman", "pkf"))
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("window", [1, 3])
def test_the_exact_distance_equals_the_dense_one(name, singular, window):
    arrays = random_arrays(0, singular=singular, means=True)
    chosen = make_filter(name, dyntex.LinearSystem(**arrays), 7, np.arange(7) % 3 > 0)
    dense = Dense(arrays, 7)
    total, _ = dense.output_moments(chosen)
    spans = [slice(3 * start, 3 * (start + window)) for start in range(0, 8 - window, 2)]
    distances = chosen.perceptual_distance(window, stride=2).numpy()
    if name == "kalman" or (name == "tic" and window > 1):
        assert_close(distances, [gelbrich(total[span, span], dense.xx[span, span]) for span in spans], 1e-6)
        assert distances.min() > 0.01
    else:
        assert distances.shape == (len(spans),) and distances.max() < 1e-9


@pytest.mark.parametrize("name", ["kalman", "tic"])
@pytest.mark.slow
def test_the_sampled_distance_tends_to_the_exact_one(name):
    system = random_system(1, means=True)
    chosen = make_filter(name, system, 200)
    truth, y = system.sample(200, 10_000)
    floor = dyntex.wasserstein_distance(system, truth, 4, 49)
    sampled = dyntex.wasserstein_distance(system, chosen.run(y), 4, 49)
    exact = chosen.perceptual_distance(4, 49)
    assert ((sampled - exact).abs() < 1.5 * floor).all() and (exact > 3 * floor).all()
