"""`fit_system` reaches the maximum of the likelihood from poor starts and in odd units, or says why it has not."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import statsmodels.api as sm
import torch

import dyntex
import standin
from dyntex import LinearSystem
from dyntex._support import devices
from dyntex.filters.backends import compiled
from dyntex.filters.fitting import likelihood
from oracles import Dense, assert_close, random_arrays

NILE = sm.datasets.nile.load_pandas().data.volume.to_numpy()
TREND = [[1, 1], [0, 1]]
needs_kernel = pytest.mark.skipif(not compiled.is_available(), reason="this takes minutes without the C kernel")


@pytest.fixture
def without_kernel(monkeypatch):
    monkeypatch.setattr(compiled, "_kernel", lambda: None)


def fitted(*arguments, **options):
    """Fit, and check what must hold of every fit that succeeds."""
    with warnings.catch_warnings(action="error"):
        fit = dyntex.fit_system(*arguments, **options)
    assert fit.converged is True
    assert (fit.log_likelihood.diff() >= 0).all()
    return fit


def warned(*arguments, **options):
    """Fit, and return the result and its only warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = dyntex.fit_system(*arguments, **options)
    assert [warning.category for warning in caught] == [dyntex.DyntexWarning]
    return fit, str(caught[0].message)


def growth_rates():
    """Return 91 quarters of the growth of output, consumption and investment in the United States, in percent."""
    levels = sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]
    return 100 * np.log(levels).diff()[1:92]


@needs_kernel
@pytest.mark.parametrize(("Q", "R"), [(1, 0.001), (1e3, 1e4), (1e-9, 1e6), (1e12, 1e-12), (1e15, 1e15), (1e-20, 1e-20)])
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_the_nile_reaches_its_maximum_from_any_start_in_any_units(Q, R, unit):
    fit = fitted(NILE * unit, LinearSystem(1, Q, 1, R, 1e7 * unit**2))
    assert float(fit.system.Q) / unit**2 == pytest.approx(1468.5, rel=3e-4)
    assert float(fit.system.R) / unit**2 == pytest.approx(15100, rel=1e-4)
    assert float(fit.log_likelihood[-1]) + 100 * np.log(unit) == pytest.approx(-641.5856, abs=1e-4)


def test_the_nile_has_its_published_variances_under_a_vague_start():
    start = LinearSystem(1, 1000, 1, 10_000, 1e12)
    fit = fitted(NILE, start)
    assert float(fit.system.R) == pytest.approx(15098.5, rel=2e-4)
    assert float(fit.system.Q) == pytest.approx(1469.18, rel=1e-3)
    ends = [float(dyntex.KalmanFilter(system).log_likelihood(NILE)) for system in (start, fit.system)]
    assert_close(fit.log_likelihood[[0, -1]], ends)


def test_an_initial_mean_without_variance_is_its_generalised_least_squares_estimate():
    y = np.random.default_rng(0).normal(10, 0.5, 30)
    weights = np.linalg.solve(0.01 * np.minimum.outer(np.arange(30), np.arange(30)) + 0.25 * np.eye(30), np.ones(30))
    fit = fitted(y, LinearSystem(1, 0.01, 1, 0.25, 0), "initial_mean")
    assert float(fit.system.initial_mean) == pytest.approx(weights @ y / weights.sum(), rel=1e-8)


@pytest.mark.parametrize(("R", "P0"), [(1e-4, 100), (1e-10, 1e4), (1, 0)])
def test_a_noiseless_decay_gives_its_rate(R, P0):
    fit = fitted(5 * 0.9 ** np.arange(40), LinearSystem(0.5, 0, 1, R, P0, initial_mean=5), "A")
    assert float(fit.system.A) == pytest.approx(0.9, abs=1e-5)


@needs_kernel
def test_a_noiseless_decay_gives_its_rate_from_an_unstable_start():
    fit = fitted(5 * 0.9 ** np.arange(200), LinearSystem(1.5, 0, 1, 1e-4, 100), "A")
    assert float(fit.system.A) == pytest.approx(0.9, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_sensor_in_other_units_gives_the_same_fit_rescaled(unit, correlation):
    y = LinearSystem(0.9, 1, [[1], [1]], [[1, 0.3], [0.3, 2]], 1).sample(40)[1][0].numpy()
    y[5, 0] = y[9, 1] = np.nan
    R, units = [[1, correlation], [correlation, 1]], np.array([1, unit])
    plain = fitted(y, LinearSystem(0.9, 1, [[1], [1]], R, 1), "R").system.R
    scaled = fitted(y * units, LinearSystem(0.9, 1, units, R, 1), "R").system.R
    assert_close(scaled.numpy() / np.outer(units, units), plain, 1e-4)


LEARNED = [("A", "state_offset"), ("A", "Q"), ("C", "R"), ("Q", "R", "initial_mean"), ("offset", "P0")]


@pytest.mark.parametrize(
    ("learn", "backend"),
    [
        *((learn, "kernel") for learn in LEARNED),
        (LEARNED[0], "torch"),
        *(pytest.param(learn, "torch", marks=pytest.mark.slow) for learn in LEARNED[1:]),
    ],
)
def test_a_batch_with_gaps_ends_at_the_maximum_of_the_dense_likelihood(learn, backend, request):
    if backend == "torch":
        request.getfixturevalue("without_kernel")
    truth = {"A": [[0.8]], "Q": [[1.0]], "C": [[1.0], [-0.5]], "R": [0.5, 1.0], "P0": [[2.0]], "initial_mean": [1.0]}
    truth = {name: np.array(array) for name, array in (truth | {"offset": [1.0, 2.0], "state_offset": [0.5]}).items()}
    y = LinearSystem(**truth).sample(8, 6)[1].numpy()
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    sequences = [one[: 8 - row % 2] for row, one in enumerate(y)]
    fit = fitted(sequences, LinearSystem(**truth), learn)

    def loss(values):
        parts = np.split(values, np.cumsum([truth[name].size for name in learn])[:-1])
        arrays = truth | {name: part.reshape(truth[name].shape) for name, part in zip(learn, parts, strict=True)}
        dense = {steps: Dense(arrays, steps) for steps in (7, 8)}
        for steps, one in dense.items():  # The oracle knows no state offset, so its effect is added here.
            drifts = one.propagate @ (arrays["state_offset"] * (np.arange(steps) > 0))
            one.y_mean = one.y_mean + np.outer(drifts, arrays["C"]).ravel()
        return -sum(dense[len(one)].log_likelihood(one) for one in sequences)

    bounds = [(0, 9) if name in ("Q", "R", "P0") else (-5, 5) for name in learn for _ in range(truth[name].size)]
    best = scipy.optimize.minimize(loss, np.concatenate([truth[name].ravel() for name in learn]), bounds=bounds)
    assert float(fit.log_likelihood[-1]) == pytest.approx(-best.fun, abs=1e-6)
    assert_close(torch.cat([getattr(fit.system, name).flatten() for name in learn]), best.x, 1e-3)


def test_torch_and_the_kernel_agree_on_inputs_and_time_varying_and_per_sequence_arrays(request):
    rng = np.random.default_rng(0)
    arrays = random_arrays(1, 2, 2) | {"C": rng.standard_normal((12, 2, 2)), "control": np.ones((2, 1))}
    start = LinearSystem(**arrays, state_offset=np.zeros((3, 2)), time_varying="C", per_sequence="state_offset")
    inputs = rng.standard_normal((3, 12, 1))
    y = start.sample(12, inputs=inputs)[1]
    fits = [fitted(y, start, ("R", "state_offset"), inputs=inputs)]
    request.getfixturevalue("without_kernel")
    fits.append(fitted(y, start, ("R", "state_offset"), inputs=inputs))
    assert_close(fits[0].system.R, fits[1].system.R, 1e-3)
    assert_close(fits[0].system.state_offset, fits[1].system.state_offset, 1e-3)
    assert_close(dyntex.KalmanFilter(fits[0].system).log_likelihood(y, inputs=inputs).sum(), fits[0].log_likelihood[-1])


def test_a_system_too_large_for_the_kernel_is_fitted():
    n = 70
    y = 3 + 2 * np.random.default_rng(0).standard_normal((20, 3, n))
    start = LinearSystem(np.zeros((n, n)), np.ones(n), np.eye(n), np.ones(n), np.ones(n))
    system = fitted(y, start, ("R", "offset")).system
    assert_close(system.offset, y.mean((0, 1)), 1e-3)
    assert_close(system.R, y.var((0, 1)) - 1, 1e-3)


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_a_system_on_another_device_is_fitted_and_stays_there(backend, request):
    start = LinearSystem(0.5, 1, 1, 1, 1)
    y = start.sample(4, 30)[1]
    wanted = fitted(y, start, ("R", "offset")).system
    if backend == "torch":
        request.getfixturevalue("without_kernel")
    found = fitted(y.to(standin.DEVICE), start.to(standin.DEVICE), ("R", "offset")).system
    assert found.device == found.R.device == standin.DEVICE
    assert_close(found.R.cpu(), wanted.R, 1e-6)


@pytest.mark.parametrize(("backend", "steps"), [("kernel", 80), ("torch", 12)])
@pytest.mark.parametrize("learn", [("Q", "R"), ("initial_mean",)])
def test_each_sequence_gets_the_fit_that_it_gets_alone(backend, steps, learn, request):
    truth = LinearSystem(1, [1, 0.01, 100], 1, [0.5, 4, 1], 1, per_sequence=("Q", "R"))
    sequences = [y[: steps - row] for row, y in enumerate(truth.sample(steps)[1])]
    arrays = {"A": 1, "Q": 1, "C": 1, "R": 1, "P0": 1, "initial_mean": 0}
    alone = [fitted(y, LinearSystem(**arrays), learn).system for y in sequences]
    if backend == "torch":
        request.getfixturevalue("without_kernel")
    start = LinearSystem(**arrays | {name: [arrays[name]] * 3 for name in learn}, per_sequence=learn)
    together = fitted(sequences, start, learn).system
    for name in learn:
        assert_close(getattr(together, name), torch.stack([getattr(one, name) for one in alone]), 1e-3)


@needs_kernel
@pytest.mark.parametrize("variance", [1, 1e-8, 1e6])
def test_the_trend_of_co2_has_the_diagonal_noise_that_statsmodels_finds(variance):
    y = sm.datasets.co2.load_pandas().data.co2.to_numpy()
    fit = fitted(y, LinearSystem(TREND, [variance] * 2, [1, 0], 1, [1e6, 1e6]), diagonal=("Q",))
    model = sm.tsa.UnobservedComponents(y, "lltrend", loglikelihood_burn=0)
    found = [float(fit.system.R), *fit.system.Q.diagonal().tolist()]
    assert fit.system.Q[0, 1] == fit.system.Q[1, 0] == 0
    assert float(fit.log_likelihood[-1]) == pytest.approx(model.loglike(found), abs=1e-4)
    assert_close(found, model.fit(found, disp=False).params, 1e-4)
    assert found == pytest.approx([0.07396, 0.02066, 0.01363], rel=1e-3)


@needs_kernel
def test_a_factor_model_is_at_least_as_likely_as_that_of_statsmodels():
    y = growth_rates().to_numpy()
    y = y - y.mean(0)
    model = sm.tsa.DynamicFactor(y, k_factors=1, factor_order=1, enforce_stationarity=False)
    model.ssm.initialize_known(np.zeros(1), np.eye(1))
    with warnings.catch_warnings(action="ignore"):
        theirs = model.fit(disp=False, maxiter=500)
    fit = fitted(y, LinearSystem(0.5, 1, np.ones((3, 1)), np.ones(3), 1), ("A", "C", "R"))
    found = torch.cat([fit.system.C[:, 0], fit.system.R, fit.system.A[0]]).numpy()
    assert model.loglike(found) == pytest.approx(float(fit.log_likelihood[-1]), abs=1e-6)
    assert model.loglike(found) > theirs.llf - 1e-6


def test_an_autoregression_without_observation_noise_is_least_squares():
    y = growth_rates().to_numpy()[:30] + 1000
    regressors = np.c_[y[:-1], np.ones(29)]
    coefficients = scipy.linalg.lstsq(regressors, y[1:])[0]
    start = LinearSystem(np.eye(3), np.eye(3), np.eye(3), np.zeros(3), 1e6 * np.eye(3))
    system = fitted(y, start, ("A", "Q", "state_offset")).system
    assert_close(system.A, coefficients[:3].T, 1e-3)
    assert_close(system.state_offset, coefficients[3], 1e-3)
    assert_close(system.Q, np.cov((y[1:] - regressors @ coefficients).T, bias=True), 1e-3)


def test_directions_without_variance_keep_none_and_shapes_stay():
    y = LinearSystem(TREND, [1, 0.1], np.eye(2), [1, 1], [1, 1]).sample(30)[1]
    system = fitted(y, LinearSystem(TREND, [0, 1], np.eye(2), [[1, 0.5], [0.5, 1]], [1, 1]), diagonal="R").system
    assert not system.Q[0].any() and system.Q[1, 1] != 1
    assert system.R.shape == (2, 2) and system.R[0, 1] == 0
    Q = fitted(y, LinearSystem(TREND, [[1, 2], [2, 4]], np.eye(2), [1, 1], [1, 1])).system.Q
    assert_close(Q / Q[0, 0], [[1, 2], [2, 4]])
    assert abs(Q[0, 0] - 1) > 0.1


@needs_kernel
def test_systems_whose_variances_end_at_zero_are_filtered_without_a_warning():
    y = LinearSystem(TREND, [0, 1], [1, 0], 0, [1, 1]).sample(50, 200)[1]
    start = LinearSystem(TREND, np.ones((200, 2)), [1, 0], np.ones(200), [1e8, 1e8], per_sequence=("Q", "R"))
    fit = fitted(y, start, diagonal="Q", tolerance=0)
    assert 0 < fit.system.R.min() < 1e-10
    with warnings.catch_warnings(action="error"):
        assert_close(dyntex.KalmanFilter(fit.system).log_likelihood(y).sum(), fit.log_likelihood[-1])


def test_the_result_unpacks_as_a_pair_and_can_be_pickled():
    fit = pickle.loads(pickle.dumps(fitted(NILE[:20], LinearSystem(1, 1e3, 1, 1e4, 1e7), tolerance=0)))
    system, trace = fit
    assert system is fit.system and trace is fit.log_likelihood and fit.converged
    assert "converged=True" in repr(fit)


def test_a_fit_that_is_cut_short_says_so():
    fit, message = warned(NILE, LinearSystem(1, 1, 1, 0.001, 1e7), max_iterations=2)
    assert not fit.converged and len(fit.log_likelihood) == 3
    assert "not converged after 2 iterations" in message


@pytest.mark.parametrize("value", [0, 5.1])
def test_a_constant_series_gets_one_message_that_names_it(value):
    fit, message = warned(np.full(20, value), LinearSystem(1, 1, 1, 1, 1e8))
    assert not fit.converged
    assert f"column 0 of y is constant at {value}" in message and "P0" not in message


@needs_kernel
@pytest.mark.parametrize("learn", [("Q", "R"), ("A", "C", "R")])
@pytest.mark.parametrize(
    ("column", "text"),
    [(0, "column 'spare' of y is constant at 0"), (np.nan, "nothing is observed in column 'spare'")],
)
def test_a_dead_sensor_is_named(learn, column, text):
    y = growth_rates().assign(spare=column)
    assert text in warned(y, LinearSystem(0.5, 1, np.ones((4, 1)), np.ones(4), 1), learn)[1]


@needs_kernel
@pytest.mark.parametrize("R", [np.ones(4), np.eye(4)])
def test_a_repeated_column_is_named(R):
    y = growth_rates().to_numpy()[:, [0, 1, 2, 0]]
    assert "columns 0 and 3 of y without error" in warned(y, LinearSystem(0.5, 1, np.ones((4, 1)), R, 1))[1]


@needs_kernel
def test_one_constant_sequence_spoils_no_other_fit():
    y = np.stack([NILE, np.ones(100), NILE])[..., None]
    fit, message = warned(y, LinearSystem(1, np.ones(3), 1, np.ones(3), 1e7, per_sequence=("Q", "R")))
    assert "in sequence 1 is constant" in message and not fit.converged
    assert fit.system.R.flatten()[[0, 2]].tolist() == pytest.approx([15100] * 2, rel=1e-4)


def test_dates_that_run_backwards_get_one_warning():
    y = pd.Series(NILE[:20], pd.date_range("2020-01-01", periods=20)[::-1])
    assert warned(y, LinearSystem(1, 1e3, 1, 1e4, 1e7))[0].converged


def test_a_fit_that_cannot_fit_in_memory_is_refused_at_once(without_kernel, monkeypatch):
    monkeypatch.setattr(devices, "free_bytes", lambda device: 1000)
    with pytest.raises(dyntex.DyntexError, match="fit_system needs about"):
        dyntex.fit_system(NILE, LinearSystem(1, 1, 1, 1, 1))


@pytest.mark.parametrize("allocate", [np.empty, torch.empty])
def test_running_out_of_memory_is_a_clear_error(allocate, monkeypatch):
    monkeypatch.setattr(likelihood.Likelihood, "evaluate", lambda *arguments: allocate(2**55))
    with pytest.raises(dyntex.DyntexError, match="ran out of memory; use fewer"):
        dyntex.fit_system(NILE, LinearSystem(1, 1, 1, 1, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"learn": "B"}, "learn must name"),
        ({"learn": ()}, "learn must name"),
        ({"diagonal": "A"}, "diagonal may name"),
        ({"learn": "R", "diagonal": "Q"}, "diagonal may name"),
        ({"y": np.full(9, np.nan)}, "no observed value"),
        ({"y": [1, np.inf, 2]}, "must be finite"),
        ({"start": LinearSystem(1, 0, 1, 0, 0)}, "no likelihood under the start: R is singular"),
        ({"start": LinearSystem(1, 1e-200, 1, 1e-200, 1e7)}, "out of scale with y .R has a variance of 1e-200"),
        ({"start": LinearSystem(1, np.ones(100), 1, 1, 1, time_varying="Q")}, "Q is time-varying"),
        ({"start": LinearSystem(1, np.ones(3), 1, 1, 1, per_sequence="Q")}, "per-sequence arrays are for 3"),
    ],
)
def test_what_cannot_be_fitted_is_refused(changes, message):
    with pytest.raises(dyntex.DyntexError, match=message):
        dyntex.fit_system(**{"y": NILE, "start": LinearSystem(1, 1, 1, 1, 1)} | changes)


def test_only_run_suggests_first_sequence_for_a_batch_of_the_wrong_size():
    system = LinearSystem(1, np.ones(2), 1, 1, 1, per_sequence="Q")
    kalman = dyntex.KalmanFilter(system)
    for call in (kalman.run, kalman.smooth, lambda y: dyntex.fit_system(y, system)):
        with pytest.raises(dyntex.DyntexError, match=r"y has 1 sequence, but .* are for 2") as caught:
            call(NILE)
        assert ("first_sequence" in str(caught.value)) == (call == kalman.run)


@needs_kernel
def test_a_final_gap_that_overflows_does_not_change_a_fit():
    start = LinearSystem(1.5, 1, 1, 1, 1)
    y = start.sample(steps=12)[1].flatten().numpy()
    assert_close(fitted(np.r_[y, np.full(2000, np.nan)], start).log_likelihood, fitted(y, start).log_likelihood)


@needs_kernel
@pytest.mark.parametrize("P0", [1, 1e7])
@pytest.mark.parametrize("R", [np.eye(2), np.ones(2)])
@pytest.mark.parametrize("columns", ["repeated", "proportional", "constant"])
def test_a_fit_without_a_maximum_can_still_filter_its_data(columns, R, P0):
    v = LinearSystem(0.9, 1, 1, 1, 1).sample(steps=200)[1].flatten().numpy()
    y = {"repeated": np.c_[v, v], "proportional": np.c_[v, 3 * v], "constant": np.full((200, 2), 5.0)}[columns]
    C = [[1], [3 if columns == "proportional" else 1]]
    with pytest.warns(dyntex.DyntexWarning, match="there is no maximum"):
        fit = dyntex.fit_system(y, LinearSystem(1 if columns == "constant" else 0.9, 1, C, R, P0))
    with warnings.catch_warnings(action="error"):
        assert dyntex.KalmanFilter(fit.system).log_likelihood(y) > fit.log_likelihood[0] + 1000


TWO_MODES = LinearSystem(np.diag([0.9, -0.7]), [1, 1], [1, 1], 0.2, [1, 1])
SADDLES = {
    "C = 0": (LinearSystem(0.9, 1, 1, 1, 1), {"C": 0}, ("C", "R")),
    "C = 0, in small units": (LinearSystem(0.9, 1e-12, 1e-3, 1e-18, 1e-12), {"C": 0}, ("C",)),
    "a hidden state": (TWO_MODES, {"C": [1, 0]}, ("C", "R")),
    "identical states": (TWO_MODES, {"A": 0.5 * np.eye(2)}, ("A",)),
    "A = 0, at every other step": (LinearSystem(0.9, 1, 1, 1, 1), {"A": 0}, ("A",)),
}


@needs_kernel
@pytest.mark.parametrize("name", SADDLES)
def test_a_symmetric_start_reaches_the_maximum(name):
    truth, changes, learn = SADDLES[name]
    y = truth.sample(steps=200)[1]
    if "every other step" in name:
        y[1::2] = torch.nan
    start = LinearSystem(**{one: getattr(truth, one) for one in ("A", "Q", "C", "R", "P0")} | changes)
    assert fitted(y, start, learn).log_likelihood[-1] > fitted(y, truth, learn).log_likelihood[-1] - 1e-3
    with pytest.warns(dyntex.DyntexWarning, match="not converged after 1 iterations"):
        assert not dyntex.fit_system(y, start, learn, max_iterations=1).converged


@needs_kernel
@pytest.mark.parametrize("learn", [("C",), ("C", "R")])
def test_each_sequence_leaves_its_own_saddle(learn):
    y = LinearSystem(0.9, 1, 1, 1, 1).sample(steps=100, batch=3)[1]
    first, second = (
        fitted(y, LinearSystem(0.9, 1, np.reshape(C, (3, 1, 1)), 1, 1, per_sequence="C"), learn)
        for C in ([0.0, 1, 0], [1.0, 1, 1])
    )
    assert (first.system.C.abs() - second.system.C.abs()).abs().max() < 1e-3
