import numpy as np
import pytest
import torch

import dyntex
from oracles import Dense, assert_close, random_arrays, random_system


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((3, 2))}, r"A must have shape \(n, n\), got \(3, 2\)"),
        ({"A": np.ones((5, 3, 3))}, "list 'A' in time_varying"),
        ({"C": np.ones((2, 4))}, r"C must have shape \(m, 3\), got \(2, 4\)"),
        ({"R": np.ones(3)}, r"R must have shape \(2, 2\) or \(2,\), got \(3,\)"),
        ({"R": [1, -2]}, r"R\[1\] is -2"),
        ({"Q": np.diag([1e12, 1, -1])}, r"Q\[2, 2\] is -1"),
        ({"Q": 1e-20 * np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1]])}, "Q must be .* eigenvalue -1$"),
        ({"P0": np.triu(np.ones((3, 3)))}, r"P0 must be symmetric, but P0\[0, 1\] is 1"),
        ({"A": np.full((3, 3), np.inf)}, r"A\[0, 0\] is inf"),
        ({"offset": [0, np.nan]}, r"offset\[1\] is nan"),
        ({"C": np.ones((2, 3), complex)}, "C must hold real numbers"),
        ({"Q": None}, "Q must hold real numbers"),
        ({"time_varying": ["P0"]}, "time_varying may name"),
        ({"A": np.ones((5, 3, 3)), "R": np.ones((4, 2)), "time_varying": ["A", "R"]}, "same, nonzero number of steps"),
    ],
)
def test_bad_systems_are_refused_by_name_and_value(change, message):
    with pytest.raises(dyntex.DyntexError, match=message):
        dyntex.LinearSystem(**random_arrays(0) | change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be a whole number of at least 1, got 0"),
        ({}, "needs a horizon"),
        ({"steps": 4, "observed": [True] * 3}, r"observed must be a boolean mask of shape \(4,\)"),
        ({"steps": 2, "observed": [0, 1]}, "got int64"),
        ({"steps": 2, "weights": "last"}, "got 'last'"),
        ({"steps": 2, "weights": [1, -1]}, r"weights\[1\] is -1"),
        ({"steps": 2, "weights": [0, 0]}, "all zero"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(dyntex.DyntexError, match=message):
        dyntex.PerceptualKalmanFilter(random_system(0), **options)


def test_bad_observations_are_refused():
    kalman, y = dyntex.KalmanFilter(random_system(0), 4), np.zeros((3, 4, 2))
    with pytest.raises(dyntex.DyntexError, match=r"\(batch, 4, 2\) or \(4, 2\), got \(3, 2, 4\)"):
        kalman.run(y.swapaxes(1, 2))
    y[2, 1, 0] = -np.inf
    with pytest.raises(dyntex.DyntexError, match=r"y\[2, 1, 0\] is -inf"):
        kalman.run(y)


def test_any_ordinary_array_is_read_and_left_unchanged():
    kalman = dyntex.KalmanFilter(random_system(0), 4)
    y = np.arange(24.0).reshape(3, 4, 2)
    expected, frozen = kalman.run(y), y.copy()
    frozen.flags.writeable = False
    for form in (y.astype(">f8"), y.astype(np.uint8), np.asfortranarray(y), y[::-1].copy()[::-1], y.tolist(), frozen):
        assert_close(kalman.run(form), expected)
    gappy = np.where(y == 5, np.nan, y)
    assert_close(kalman.run(np.ma.masked_equal(y, 5)), kalman.run(gappy))
    assert np.isnan(gappy).sum() == 1 and (y == frozen).all()


def test_samples_have_the_joint_covariance():
    arrays, batch = random_arrays(0, singular=True, steps=3, means=True), 100_000
    dense, (x, y) = Dense(arrays, 3), dyntex.LinearSystem(**arrays).sample(3, batch)
    both = torch.cat([x.flatten(1), y.flatten(1)], 1).numpy()
    expected = np.block([[dense.xx, dense.xy], [dense.xy.T, dense.yy]])
    spread = np.sqrt(np.diag(expected))
    assert (np.abs(both.mean(0) - np.r_[dense.x_mean, dense.y_mean]) < 4.5 * spread / batch**0.5).all()
    assert (np.abs(np.cov(both.T) - expected) < 4.5 * np.outer(spread, spread) * (2 / batch) ** 0.5).all()


def test_file_round_trip(tmp_path):
    system = random_system(0, steps=4, means=True)
    system.save(tmp_path / "system.npz")
    loaded = dyntex.LinearSystem.load(tmp_path / "system.npz")
    assert loaded.time_varying == set("AQCR")
    assert torch.equal(loaded.sample(4)[1], system.sample(4)[1])
