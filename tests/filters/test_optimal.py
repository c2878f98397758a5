import warnings

import numpy as np
import pytest

import dyntex
from dyntex.filters.optimal import lbfgs, newton
from oracles import Dense, assert_close, covariance, random_arrays, random_system


@pytest.fixture(params=["newton", "lbfgs"])
def tolerance(request, monkeypatch):
    """Runs a test with each solver, and gives the gap asked of it."""
    if request.param == "lbfgs":
        monkeypatch.setattr(newton, "is_first_choice", lambda steps, n: False)
        monkeypatch.setattr(newton, "is_feasible_fallback", lambda steps, n, device: False)
    return 1e-5 if request.param == "newton" else 1e-3


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 16))])
def test_agrees_with_the_direct_program_and_never_falls_below_the_bound(seed, tolerance):
    rng, steps = np.random.default_rng(seed), 5
    arrays = random_arrays(
        seed, 2 + seed % 2, 1 + seed % 3, singular=seed % 4 > 1, steps=steps if seed % 5 == 0 else None
    )
    observed = rng.random(steps) < 0.7
    weights = [np.ones(steps), np.eye(steps)[-1], rng.random(steps) * [1, 0, 1, 1, 0]][seed % 3]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # On a singular system the iterations of L-BFGS vary tenfold with round-off.
        optimal = dyntex.OptimalPerceptualFilter(
            dyntex.LinearSystem(**arrays), steps, observed, weights, tolerance=tolerance, max_iterations=3000
        )
    dense = Dense(arrays, steps)
    direct = dense.direct_program(observed, weights)
    assert optimal.lower_bound <= direct * (1 + 1e-7)
    assert direct * (1 - 1e-7) <= optimal.cost <= direct / (1 - tolerance) * (1 + 1e-7)
    assert optimal.gap == pytest.approx(1 - optimal.lower_bound / optimal.cost, abs=1e-7)
    assert weights @ dense.output_moments(optimal)[1] == pytest.approx(optimal.cost, rel=1e-9)


@pytest.mark.parametrize("iterations", [0, 1, 5])
def test_stopping_short_warns_but_stays_perfect_and_no_worse_than_the_pkf(iterations, tolerance):
    arrays, observed = random_arrays(1), np.arange(12) % 4 > 1
    system, dense = dyntex.LinearSystem(**arrays), Dense(arrays, 12)
    with pytest.warns(dyntex.DyntexWarning, match="stopped after"):
        optimal = dyntex.OptimalPerceptualFilter(system, 12, observed, tolerance=1e-7, max_iterations=iterations)
    assert optimal.lower_bound <= optimal.cost <= dyntex.PerceptualKalmanFilter(system, 12, observed).cost * (1 + 1e-12)
    assert_close(dense.output_moments(optimal)[0], dense.xx, 1e-9)


def test_the_papers_example_costs_two():
    varying = {"C": [[[0.0]], [[1.0]]], "R": [[1.0], [0.0]], "time_varying": ["C", "R"]}
    optimal = dyntex.OptimalPerceptualFilter(
        dyntex.LinearSystem(A=[[1]], Q=[[0]], P0=[[1]], **varying), weights="terminal"
    )
    assert optimal.cost == pytest.approx(2) and optimal.lower_bound == pytest.approx(2)


def test_a_state_too_large_for_newton_reaches_the_default_gap():
    system, observed = random_system(0, n=32, m=8), np.arange(40) % 20 < 12
    optimal = dyntex.OptimalPerceptualFilter(system, 40, observed)
    assert optimal.gap <= 0.004
    assert optimal.lower_bound < optimal.cost < dyntex.PerceptualKalmanFilter(system, 40, observed).cost


def test_newton_takes_over_where_the_first_order_method_fails(monkeypatch):
    monkeypatch.setattr(newton, "is_first_choice", lambda steps, n: False)
    monkeypatch.setattr(lbfgs, "lbfgs", lambda problem: iter([]))
    arrays = random_arrays(0, n=14, m=16)  # large enough for the block Cholesky
    arrays["A"] = 1.05 / 0.9 * arrays["A"]
    optimal = dyntex.OptimalPerceptualFilter(dyntex.LinearSystem(**arrays), 12)
    assert optimal.gap <= 0.004 and optimal.gap == pytest.approx(1 - optimal.lower_bound / optimal.cost, abs=1e-9)
    assert Dense(arrays, 12).output_moments(optimal)[1].sum() == pytest.approx(optimal.cost, rel=1e-9)


def in_units(arrays, units):
    """The same system, with each state multiplied by its unit."""
    squares = np.outer(units, units)
    scaled = {"A": arrays["A"] * np.outer(units, 1 / units), "C": arrays["C"] / units}
    return arrays | scaled | {"Q": arrays["Q"] * squares, "P0": arrays["P0"] * squares}


@pytest.mark.filterwarnings("error::dyntex.DyntexWarning")
@pytest.mark.parametrize("units", [(1e-3, 1, 1e3), (1e-6, 1, 1e5), (1e5, 1e-6, 1)])
@pytest.mark.parametrize("rank", [1, 3])
def test_states_in_very_different_units_reach_the_tolerance(units, rank):
    steps = 64 if rank == 1 else 12  # A floor that is too large needs some fifty steps to overflow.
    arrays = in_units(random_arrays(3) | {"Q": covariance(np.random.default_rng(0), 3, rank)}, np.array(units))
    optimal = dyntex.OptimalPerceptualFilter(dyntex.LinearSystem(**arrays), steps, np.arange(steps) % 8 < 5)
    assert optimal.gap <= 1e-5
    dense = Dense(arrays, steps)
    total, errors = dense.output_moments(optimal)
    assert errors.sum() == pytest.approx(optimal.cost, rel=1e-7)
    deviations = np.sqrt(np.diag(dense.xx))
    assert np.abs((total - dense.xx) / np.outer(deviations, deviations)).max() < 1e-6
