"""What a tracker needs of a stream."""

import numpy as np
import pytest

import dyntex
from oracles import Dense, assert_close, holes, random_arrays


@pytest.mark.parametrize("m", [2, 5])
@pytest.mark.parametrize("rows", [8, slice(None)], ids=["one", "batch"])
def test_each_step_is_described_and_may_bring_its_own_arrays(m, rows):
    arrays = random_arrays(0, m=m, steps=7, means=True)
    y = holes(dyntex.LinearSystem(**arrays).sample(7, 12)[1].numpy(), 0)
    dense = Dense(arrays, 7)
    means, covariances = dense.condition(y[8])
    constant = arrays | {name: arrays[name][3] for name in "AQCR"} | {"time_varying": ()}
    stream = dyntex.KalmanFilter(dyntex.LinearSystem(**constant)).stream()

    def ours(values):
        return np.asarray(values if rows == 8 else values[8])

    for k in range(7):
        given = {} if k == 3 else {name: arrays[name][k] for name in "AQCR"}
        assert_close(ours(stream.step(y[rows, k], **given)), means[k])
        assert_close(ours(stream.covariance), covariances[k])

        before, now = (np.where(np.arange(7)[:, None] < end, y[8], np.nan) for end in (k, k + 1))
        mean, covariance = (part[k] for part in dense.condition(before))
        C = arrays["C"][k]
        np.testing.assert_allclose(ours(stream.innovation), y[8, k] - arrays["offset"] - C @ mean, atol=1e-9)
        assert_close(ours(stream.innovation_covariance), C @ covariance @ C.T + arrays["R"][k])
        gained = dense.log_likelihood(now) - dense.log_likelihood(before)
        assert ours(stream.log_likelihood) == pytest.approx(gained, abs=1e-9)


def test_each_sequence_may_have_its_own_time_step():
    A = np.random.default_rng(0).uniform(0.5, 1, (3, 6, 1, 1))
    level = {"Q": 1, "C": 1, "R": 1, "P0": 1}
    whole = dyntex.LinearSystem(A, **level, time_varying="A", per_sequence="A")
    y = whole.sample(6)[1]
    stream = dyntex.KalmanFilter(dyntex.LinearSystem(1, **level)).stream()
    assert_close(np.stack([stream.step(y[:, k], A=A[:, k]) for k in range(6)], 1), dyntex.KalmanFilter(whole).run(y))


def test_a_refused_step_changes_nothing():
    kalman = dyntex.KalmanFilter(dyntex.LinearSystem(np.eye(2), [1, 2], np.eye(2), [1, 1], [3, 4]))
    assert kalman.system.Q.tolist() == [[1, 0], [0, 2]] and kalman.system.P0.tolist() == [[3, 0], [0, 4]]
    stream = kalman.stream()
    with pytest.raises(dyntex.DyntexError, match="none has been taken"):
        _ = stream.covariance
    stream.step([1, 2])
    for wrong, message in (({"Q": [1, -1]}, "semidefinite"), ({"C": [1, 1], "R": 1}, "m = 2"), ({"A": 1}, "shape")):
        with pytest.raises(dyntex.DyntexError, match=message):
            stream.step([3, 4], **wrong)
    assert_close(stream.step([3, 4]), kalman.run([[1, 2], [3, 4]])[1])
