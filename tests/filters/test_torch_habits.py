"""Filters behave as other PyTorch code does: parameters, derivatives of every kind, modes and odd tensors."""

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import dyntex
from dyntex.filters.backends.choice import forced_backend
from oracles import Dense, assert_close, random_arrays

ARRAYS = random_arrays(0, 2, 1)
Y = dyntex.LinearSystem(**ARRAYS).sample(12, 3)[1]
Y[1, 4:7] = torch.nan
POINT = torch.tensor([0.9, 1.3, 0.7], dtype=torch.float64)

# Forward mode makes torch call a deprecated function of its own.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is")


class Tracker(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.R = torch.nn.Parameter(torch.tensor([3.0], dtype=torch.float64))
        self.kalman = dyntex.KalmanFilter(dyntex.LinearSystem(0.9, 1, 1, self.R, 1), 50)


def test_a_filter_follows_a_parameter_that_is_loaded():
    tracker = Tracker()
    y = torch.ones(50, 1, dtype=torch.float64)
    tracker.kalman.run(y)
    tracker.load_state_dict({"R": torch.tensor([2.0])})
    assert_close(tracker.kalman.run(y).detach(), dyntex.KalmanFilter(dyntex.LinearSystem(0.9, 1, 1, 2, 1)).run(y))


@pytest.mark.slow
def test_a_filter_follows_its_parameters_through_steps_and_loading():
    y = dyntex.LinearSystem(0.9, 1, 1, 0.5, 1).sample(50, 40)[1]
    tracker = Tracker()
    optimiser = torch.optim.SGD(tracker.parameters(), lr=1.0)
    for _ in range(60):
        optimiser.zero_grad()
        (-tracker.kalman.log_likelihood(y).mean() / 50).backward()
        optimiser.step()
    assert tracker.R.item() == pytest.approx(0.5, abs=0.1)
    tracker.load_state_dict({"R": torch.tensor([2.0])})
    fresh = dyntex.KalmanFilter(dyntex.LinearSystem(0.9, 1, 1, 2, 1), 50)
    with torch.no_grad():
        assert_close(tracker.kalman.run(y), fresh.run(y))
        assert_close(tracker.kalman.expected_mse, fresh.expected_mse)


@pytest.mark.parametrize("kind", [dyntex.KalmanFilter, dyntex.PerceptualKalmanFilter, dyntex.OptimalPerceptualFilter])
def test_an_edit_in_place_is_applied_whole(kind):
    system = dyntex.LinearSystem(**ARRAYS)
    chosen = kind(system, 12)
    chosen.run(Y)
    system.Q.mul_(4)
    fresh = kind(dyntex.LinearSystem(**ARRAYS | {"Q": 4 * ARRAYS["Q"]}), 12)
    assert_close(chosen.run(Y), fresh.run(Y))
    assert_close(chosen.expected_mse, fresh.expected_mse)
    system.Q.neg_()
    with pytest.raises(dyntex.DyntexError, match="Q"):
        chosen.run(Y)


def kalman_at(point):
    scaled = {name: factor * torch.tensor(ARRAYS[name]) for name, factor in zip("AQR", point, strict=True)}
    return dyntex.KalmanFilter(dyntex.LinearSystem(**ARRAYS | scaled))


def likelihood(point):
    return kalman_at(point).log_likelihood(Y).sum()


def differences(function, point, step=1e-5):
    return np.stack([function(point + d) - function(point - d) for d in step * np.eye(3)], -1) / (2 * step)


@pytest.mark.slow
def test_every_kind_of_derivative_matches_differences_of_the_dense_likelihood():
    def dense(point):
        scaled = {name: factor * ARRAYS[name] for name, factor in zip("AQR", point, strict=True)}
        return sum(Dense(ARRAYS | scaled, 12).log_likelihood(y) for y in Y.numpy())

    gradient = differences(dense, POINT.numpy())
    for transform in (torch.func.grad, torch.func.jacrev, torch.func.jacfwd):
        assert_close(transform(likelihood)(POINT), gradient, 1e-6)
    with forward_ad.dual_level():
        tangents = [forward_ad.unpack_dual(likelihood(forward_ad.make_dual(POINT, d))).tangent for d in POINT.diag()]
    assert_close(torch.stack(tangents) / POINT, gradient, 1e-6)
    hessian = differences(lambda point: differences(dense, point, 1e-4), POINT.numpy(), 1e-4)
    assert_close(torch.func.hessian(likelihood)(POINT), hessian, 1e-4)


@pytest.mark.parametrize("method", ["run", "smooth"])
@pytest.mark.slow
def test_forward_and_reverse_jacobians_of_states_agree(method):
    def states(point):
        return getattr(kalman_at(point), method)(Y)[:, 5]

    wanted = differences(lambda point: states(torch.tensor(point)).numpy(), POINT.numpy())
    assert_close(torch.func.jacfwd(states)(POINT), wanted, 1e-6)
    assert_close(torch.func.jacrev(states)(POINT), wanted, 1e-6)


def test_forward_mode_matches_differences():
    def first_steps(point):
        return kalman_at(torch.as_tensor(point)).log_likelihood(Y[0, :3])

    _, tangent = torch.func.jvp(first_steps, (POINT,), (torch.ones_like(POINT),))
    assert_close(tangent, differences(first_steps, POINT.numpy()).sum(), 1e-6)


def test_vmap_maps_over_systems_and_over_data():
    points = torch.stack([POINT, 0.5 * POINT])
    assert_close(torch.vmap(likelihood)(points), [likelihood(point) for point in points])
    assert_close(torch.vmap(kalman_at(POINT).run)(Y), kalman_at(POINT).run(Y))


def test_training_works_after_a_first_call_in_inference_mode():
    tracker = Tracker()
    y = torch.ones(50, 1, dtype=torch.float64)
    with torch.inference_mode():
        tracker.kalman.run(y)
    tracker.kalman.run(y).sum().backward()
    other = Tracker()
    other.kalman.run(y).sum().backward()
    assert tracker.R.grad == other.R.grad != 0


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("layout", [torch.strided, torch.jagged])
def test_lists_of_bfloat16_and_nested_tensors_are_taken(layout):
    kalman = kalman_at(POINT)
    assert_close(kalman.run(list(Y.bfloat16())), kalman.run(Y.bfloat16().float()), 1e-6)
    found = kalman.run(torch.nested.nested_tensor([Y[0], Y[1, :8]], layout=layout))
    assert_close(found[1], kalman.run(Y[1, :8]))


@pytest.mark.parametrize("kind", [dyntex.KalmanFilter, dyntex.PerceptualKalmanFilter])
@pytest.mark.parametrize("view", [lambda tensor: tensor.data, torch.Tensor.numpy], ids=["data", "numpy"])
def test_an_edit_that_torch_does_not_count_is_applied_too(kind, view):
    system = dyntex.LinearSystem(**ARRAYS)
    first, second = kind(system, 12), kind(system, 12)
    first.run(Y), first.expected_mse, second.run(Y)
    view(system.R)[...] *= 100
    fresh = kind(dyntex.LinearSystem(**ARRAYS | {"R": 100 * ARRAYS["R"]}), 12)
    assert_close(first.expected_mse, fresh.expected_mse)
    for chosen in (first, second):
        assert_close(chosen.run(Y), fresh.run(Y))
    view(system.R)[...] *= -1
    with pytest.raises(dyntex.DyntexError, match="R"):
        first.run(Y)


@pytest.mark.parametrize("kind", [dyntex.KalmanFilter, dyntex.PerceptualKalmanFilter, dyntex.OptimalPerceptualFilter])
def test_editing_a_result_changes_no_later_result(kind):
    chosen = kind(dyntex.LinearSystem(**ARRAYS), 12)

    def results():
        stream = chosen.stream()
        found = [
            chosen.expected_mse,
            chosen.perceptual_distance(),
            *chosen.gains(),
            chosen.run(Y),
            stream.step(Y[0, 0]),
        ]
        if kind is not dyntex.KalmanFilter:
            return [*found, chosen.weights, torch.tensor(chosen.cost)]
        found += [stream.covariance, stream.innovation, stream.innovation_covariance, *chosen.forecast(Y, 2)]
        with forced_backend("scheduled"):
            return [*found, chosen.covariances(), chosen.smoothed_covariances(), chosen.covariances(Y[[0, 2]])]

    expected = [result.clone() for result in results()]
    for _ in range(2):
        for result, wanted in zip(results(), expected, strict=True):
            assert torch.equal(result, wanted)
            result /= 2


def test_vmap_draws_different_noise_when_it_is_asked_to():
    pkf = dyntex.PerceptualKalmanFilter(dyntex.LinearSystem(**ARRAYS), 12)
    assert_close(torch.vmap(pkf.run, randomness="different")(Y), pkf.run(Y))
    assert_close(torch.vmap(pkf.run, randomness="same")(Y), torch.stack([pkf.run(y) for y in Y]))
    grid = Y.expand(2, 2, -1, -1, -1)
    nested = torch.vmap(torch.vmap(pkf.run, randomness="different"), randomness="different")(grid)
    assert_close(nested.flatten(0, 2), pkf.run(grid.flatten(0, 2)))
    sample = kalman_at(POINT).sample_posterior
    assert_close(torch.vmap(sample, randomness="different")(Y), sample(Y))
