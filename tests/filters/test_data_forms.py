"""Data in the forms in which people hold it, and copies of filters."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import dyntex
from dyntex.filters.named import make_filter
from oracles import Dense, assert_close, filter_names, random_arrays, random_system

LEVEL = {"A": 0.9, "Q": 0.5, "C": 1, "R": 2, "P0": 3}
VALUES = np.array([[1.5, -2.0], [np.nan, 0.25], [np.nan, np.nan], [3.0, 1000.0]])


def expected(arrays, y):
    return Dense({name: np.atleast_2d(value) for name, value in arrays.items()}, len(y)).condition(y)[0]


def test_one_state_and_one_value_need_no_brackets():
    kalman = dyntex.KalmanFilter(dyntex.LinearSystem(**LEVEL))
    wanted = expected(LEVEL, VALUES[:, :1])
    column = [1.5, None, None, 3]
    for y in (
        column,
        VALUES[:, 0],
        pd.Series(column),
        pd.Series(column, dtype="Float64"),
        [1.5, pd.NA, np.ma.masked, 3],
    ):
        assert_close(kalman.run(y), wanted)
    stream = kalman.stream()
    assert_close(torch.stack([stream.step(value) for value in column]), wanted)


def test_every_mark_of_a_missing_value_is_kept():
    arrays = random_arrays(0)
    kalman = dyntex.KalmanFilter(dyntex.LinearSystem(**arrays))
    masked = np.ma.array(np.nan_to_num(VALUES, nan=99), mask=np.isnan(VALUES))
    nested = [[1.5, -2], [None, 0.25], None, [3, 1000]]
    frame = pd.DataFrame(VALUES).convert_dtypes()
    for y in (masked, list(masked), nested, frame, frame.astype(object), np.where(np.isnan(VALUES), None, VALUES)):
        assert_close(kalman.run(y), expected(arrays, VALUES))
        assert_close(kalman.run([y, y])[1], expected(arrays, VALUES))
    for bad in (frame.assign(day=pd.date_range("2020", periods=4)), [["1", "2"]], [[1, 2], [3]]):
        with pytest.raises(dyntex.DyntexError, match="y must"):
            kalman.run(bad)


def test_a_shape_with_two_readings_is_told_both():
    with pytest.raises(dyntex.DyntexError, match=r"batch of 3 sequences of 5 steps .* or 3 steps of 5 sequences"):
        dyntex.KalmanFilter(dyntex.LinearSystem(**LEVEL)).run(np.zeros((3, 5)))
    with pytest.raises(dyntex.DyntexError, match=r"one step of 2 values .* or 2 steps of one value"):
        dyntex.KalmanFilter(random_system(0)).run([1, 2])


def test_tensors_in_a_list_keep_their_gradients():
    a = torch.tensor(0.5, requires_grad=True)
    dyntex.LinearSystem(A=[[a, 1], [0, 2 * a]], Q=np.eye(2), C=[1, 0], R=1, P0=np.eye(2)).A.trace().backward()
    assert a.grad == 3


@pytest.mark.parametrize("name", filter_names("kalman", "pkf", "optimal"))
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))], ids=["deepcopy", "pickle"]
)
def test_a_copy_of_a_filter_or_a_stream_goes_on_alike(name, clone):
    arrays = random_arrays(0, m=5, means=True)
    arrays["Q"] = 1 * torch.tensor(arrays["Q"], requires_grad=True)
    chosen = make_filter(name, clone(dyntex.LinearSystem(**arrays)), 8)
    y = chosen.system.sample(8, 3)[1]
    wanted = chosen.run(y, seed=1)
    assert_close(clone(chosen).run(y, seed=1), wanted)
    stream = chosen.stream(seed=1)
    for k in range(8):
        stream = clone(stream)
        assert_close(stream.step(y[:, k]), wanted[:, k])


@pytest.mark.parametrize("name", ["natural", pytest.param("pkf", marks=pytest.mark.slow)])
def test_a_restorer_is_resumed_from_a_copy(name, model, observed):
    restorer = dyntex.Restorer(model, name)
    for y in [*observed[:12], None]:
        restorer.step(y)
    copies = [copy.deepcopy(restorer), pickle.loads(pickle.dumps(restorer))]
    for y in [None, *observed[14:20]]:
        frame = restorer.step(y)
        assert all(torch.equal(one.step(y), frame) for one in copies)


@pytest.mark.slow
def test_filters_work_in_other_processes():
    pkf = dyntex.PerceptualKalmanFilter(random_system(0), 2000)
    y = pkf.system.sample(2000, 2)[1].numpy()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_close(pool.submit(pkf.run, y).result(timeout=120), pkf.run(y))


@pytest.mark.parametrize("first", [2**63 - 1, 2**70])
def test_sequence_numbers_that_would_overflow_are_refused(first):
    pkf = dyntex.PerceptualKalmanFilter(dyntex.LinearSystem(**LEVEL), 3)
    assert pkf.run(np.ones((2, 3, 1)), first_sequence=2**62).isfinite().all()
    with pytest.raises(dyntex.DyntexError, match="first_sequence must be a whole number from 0 to"):
        pkf.run(np.ones((2, 3, 1)), first_sequence=first)


def test_sparse_tensors_are_refused_by_name():
    system = dyntex.LinearSystem(**LEVEL)
    kalman, y = dyntex.KalmanFilter(system), torch.ones(3, 1).to_sparse()
    for name, call in [
        ("y", lambda: kalman.run(y)),
        ("y", lambda: kalman.smooth([y, y])),
        ("y", lambda: kalman.run([y, torch.ones(2, 1)])),
        ("y", lambda: kalman.stream().step(y)),
        ("y", lambda: dyntex.fit_system(y, system)),
        ("A", lambda: dyntex.LinearSystem(**LEVEL | {"A": torch.ones(1, 1).to_sparse()})),
    ]:
        with pytest.raises(dyntex.DyntexError, match=f"{name} must be a dense tensor"):
            call()
