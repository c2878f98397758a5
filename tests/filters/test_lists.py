"""Lists of sequences of different lengths."""

import numpy as np
import pytest
import torch

import dyntex
from dyntex.filters.arguments import checked_batches
from dyntex.filters.named import make_filter
from dyntex.filters.system.linear_system import space_of
from oracles import assert_close, filter_names, only_backend, random_arrays, random_system

LENGTHS = [12, 3, 9, 1, 16, 10, 4]
STATISTICS = ["run", "smooth", "log_likelihood", "covariances", "smoothed_covariances"]


def sequences(system, **inputs):
    y = system.sample(16, len(LENGTHS), **inputs)[1]
    y[0, 2] = y[2, 8] = y[5, 4, 0] = torch.nan
    return [one[:length] for one, length in zip(y, LENGTHS, strict=True)]


@pytest.mark.parametrize("backend", ["kernel", "scheduled"])
@pytest.mark.parametrize("m", [2, 5])
def test_each_sequence_gets_what_it_gets_alone(backend, m):
    kalman = dyntex.KalmanFilter(random_system(0, m=m, means=True))
    y = sequences(kalman.system)
    for method in [*(getattr(kalman, name) for name in STATISTICS), lambda y: kalman.smoothed_covariances(y, lag=1)]:
        with only_backend(backend):
            together = method(y)
        for found, one in zip(together, y, strict=True):
            torch.testing.assert_close(found, method(one), rtol=1e-9, atol=1e-10)


def test_a_posterior_sample_does_not_depend_on_the_other_lengths():
    kalman = dyntex.KalmanFilter(random_system(0))
    y = [kalman.system.sample(steps)[1][0] for steps in LENGTHS]
    assert_close(kalman.sample_posterior(y)[0], kalman.sample_posterior(y[0]))


@pytest.mark.parametrize("name", filter_names("kalman", "pkf"))
def test_a_shorter_sequence_is_one_with_a_gap_up_to_the_horizon(name):
    arrays = random_arrays(0, 2, 2, means=True)
    scales = np.arange(1.0, 8)[:, None]
    system = dyntex.LinearSystem(**arrays | {"offset": scales * [1, 2]}, control=np.ones((2, 1)), per_sequence="offset")
    u = np.random.default_rng(0).standard_normal((7, 18, 1))
    y = sequences(system, inputs=u[:, :16])
    chosen = make_filter(name, system, 18)
    padded = torch.stack([torch.nn.functional.pad(one, (0, 0, 0, 18 - len(one)), value=torch.nan) for one in y])
    expected = chosen.run(padded, seed=2, inputs=u)
    for inputs in (u, [one[:length] for one, length in zip(u, LENGTHS, strict=True)])[: 1 + ("optimal" not in name)]:
        for found, wanted, length in zip(chosen.run(y, seed=2, inputs=inputs), expected, LENGTHS, strict=True):
            assert_close(found, wanted[:length], 1e-8)


@pytest.mark.slow
def test_gradients_are_those_of_each_sequence_alone():
    def gradients(split):
        A = torch.tensor(random_arrays(0)["A"], requires_grad=True)
        kalman = dyntex.KalmanFilter(dyntex.LinearSystem(**random_arrays(0) | {"A": A}))
        y = sequences(random_system(0))
        found = []
        for name in STATISTICS:
            results = map(getattr(kalman, name), y) if split else getattr(kalman, name)(y)
            found += torch.autograd.grad(sum(result.square().sum() for result in results), A, retain_graph=True)
        return found

    for together, alone in zip(gradients(False), gradients(True), strict=True):
        assert_close(together, alone, 1e-9)


def test_padding_less_than_doubles_any_sequence():
    lengths = [20] * 50 + [5000, 33, 64, 2600]
    batches, _ = checked_batches(space_of(random_system(0)), None, [np.zeros((k, 2)) for k in lengths], None, None)
    assert sorted(batch.y.shape[:2] for batch in batches) == [(1, 2600), (1, 5000), (2, 64), (50, 20)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["kernel", "scheduled"])
def test_an_unstable_system_does_not_overflow_after_a_short_sequence_ends(backend):
    kalman = dyntex.KalmanFilter(dyntex.LinearSystem(A=3, Q=1, C=1, R=1, P0=1))
    y = [np.random.default_rng(0).standard_normal(steps) for steps in (10, 520, 1000)]
    for name in STATISTICS:
        with only_backend(backend):
            together = getattr(kalman, name)(y)
        for found, one in zip(together, y, strict=True):
            assert_close(found, getattr(kalman, name)(one), 1e-9)


def test_a_sequence_beyond_the_horizon_is_named():
    with pytest.raises(dyntex.DyntexError, match=r"at most 4 steps .* y\[1\] has 5"):
        dyntex.KalmanFilter(random_system(0), 4).run([np.zeros((3, 2)), np.zeros((5, 2))])


def test_an_empty_sequence_is_named():
    with pytest.raises(dyntex.DyntexError, match=r"y\[1\] is empty"):
        dyntex.KalmanFilter(dyntex.LinearSystem(1, 1, 1, 1, 1)).run([[1.0, 2], []])


@pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning", "error::dyntex.DyntexWarning")
@pytest.mark.parametrize("form", ["alone", "batch", "partial steps", "list"])
@pytest.mark.parametrize("n", [1, 2])
def test_a_final_gap_that_overflows_leaves_the_earlier_steps_alone(form, n):
    A = torch.tensor([[1e3, 1], [0, 0.5]], dtype=torch.float64)[:n, :n].clone()
    kalman = dyntex.KalmanFilter(dyntex.LinearSystem(A, np.eye(n), np.eye(n), np.eye(n), np.eye(n)))
    y = torch.randn(3, 125, n, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y[0, 6:] = y[1, 9:] = y[2, 3, : 1 if form == "partial steps" else n] = torch.nan
    if form == "partial steps":
        y[0, 2, 0] = torch.nan
    data = {"alone": y[:1], "list": [y[0, :120], y[2]]}.get(form, y)
    for name in ("run", "smooth", "smoothed_covariances"):
        results = getattr(kalman, name)(data)
        assert_close(results[0][:6], getattr(kalman, name)(y[0, :6]))
        if form != "alone":
            assert_close(results[-1], getattr(kalman, name)(y[2]))
    assert_close(kalman.smoothed_covariances(data, lag=1)[0][:5], kalman.smoothed_covariances(y[0, :6], lag=1))
    assert_close(kalman.log_likelihood(data)[0], kalman.log_likelihood(y[0, :6]))
    errors = kalman.sample_posterior(data)[0][:6] - kalman.smooth(y[0, :6])
    assert (errors.square() < 25 * kalman.smoothed_covariances(y[0, :6]).diagonal(0, 1, 2)).all()

    tracked = dyntex.KalmanFilter(dyntex.LinearSystem(A.requires_grad_(), *[np.eye(n)] * 4))
    (gradient,) = torch.autograd.grad(tracked.log_likelihood(data)[0], A)
    assert_close(gradient, torch.autograd.grad(tracked.log_likelihood(y[0, :6]), A)[0])
