"""Every back end gives the reference filters' results, is chosen where it should be, and declines what it must."""

import threading

import numpy as np
import pytest
import torch

import dyntex
from dyntex.filters import designer, reference
from dyntex.filters.api import engine_of
from dyntex.filters.arguments import checked_batch
from dyntex.filters.backends import compiled
from dyntex.filters.backends.choice import choose_backend, forced_backend, recorded_backends
from dyntex.filters.backends.job import Job
from dyntex.filters.kalman.riccati import Riccati
from oracles import Dense, assert_close, holes, only_backend, quick_and_slow, random_arrays, random_system
from standin import DEVICE

SIZES = [(3, 2), (3, 5), (48, 60)]


def literal(arrays):
    return [arrays[name] for name in ("A", "Q", "C", "R", "P0")]


def first_of(steps):
    return np.array([step[0] for step in steps])


def own_gaps(y, share=0.25, seed=0):
    y = np.asarray(y).copy()
    y[np.random.default_rng(seed).random(y.shape[:2]) < share] = np.nan
    return y


def test_the_reference_kalman_filter_conditions_the_joint_gaussian():
    arrays = random_arrays(0)
    y = holes(dyntex.LinearSystem(**arrays).sample(7, 12)[1].numpy(), 0)[8]
    means, covariances = Dense(arrays, 7).condition(y)
    steps = list(reference.kalman_filter(*literal(arrays), y))
    assert_close(first_of(steps), means)
    assert_close([step[1] for step in steps], covariances)


@pytest.mark.parametrize("backend", ["kernel", "tables", "batched", "scheduled"])
@pytest.mark.parametrize(("n", "m"), SIZES)
def test_each_back_end_gives_the_reference_kalman_filter(backend, n, m):
    arrays = random_arrays(1, n, m)
    system = dyntex.LinearSystem(**arrays)
    y = own_gaps(system.sample(12, 5)[1])
    y[0, :3] = np.nan
    if backend != "tables":
        y[1, 4, 0] = y[2, :, 1] = np.nan
    with only_backend(backend):
        states = dyntex.KalmanFilter(system).run(y)
    assert_close(states, [first_of(reference.kalman_filter(*literal(arrays), one)) for one in y])


@pytest.mark.parametrize(("name", "backend"), [("pkf", "scheduled"), ("pkf", "batched"), ("tic", "scheduled")])
@pytest.mark.parametrize(("n", "m"), SIZES)
def test_each_back_end_gives_the_reference_perceptual_filter(name, backend, n, m):
    """The noise has the reference's covariance but another root, so it is taken out by running on zeros."""
    arrays = random_arrays(1, n, m) | {"Q": np.eye(n), "P0": np.eye(n), "R": np.eye(m)}
    system = dyntex.LinearSystem(**arrays)
    y = own_gaps(system.sample(6, 4)[1])
    y[1, 4, 0] = np.nan
    weights, no_noise = np.linspace(1, 2, 6), np.zeros((6, n))
    if name == "pkf":
        chosen = dyntex.PerceptualKalmanFilter(system, 6, weights=weights)
        expected = [reference.perceptual_kalman_filter(*literal(arrays), one, no_noise, weights) for one in y]
    else:
        chosen = dyntex.PerSampleFilter(system, 6)
        expected = [reference.per_sample_filter(*literal(arrays), one, no_noise) for one in y]
    with only_backend(backend):
        states = chosen.run(y) - chosen.run(0 * y)
    assert_close(states, list(map(first_of, expected)), 1e-7)


@pytest.mark.parametrize("m", [2, 5])
@pytest.mark.parametrize("start", quick_and_slow([1e8, 0, 1], quick=1))
@pytest.mark.parametrize("kind", ["pkf", "mixed", "stationary", "per sequence", "varying", "singular Q"])
def test_the_batched_back_end_draws_the_noise_of_the_scheduled_one(kind, start, m):
    arrays = random_arrays(2, m=m, means=True, steps=36 if kind == "varying" else None) | {"P0": start * np.eye(3)}
    if kind == "singular Q":
        root = np.random.default_rng(0).standard_normal((3, 2)) * [1, 1e-5]
        arrays["Q"] = root @ root.T
    if kind == "per sequence":
        arrays |= {"Q": arrays["Q"] * np.arange(1, 5)[:, None, None], "per_sequence": "Q"}
    system = dyntex.LinearSystem(**arrays, state_offset=np.ones(3))
    y = own_gaps(system.sample(36, 4)[1], 0.15)
    y[:, 20] = y[1, 30, 0] = np.nan
    options = {"realism": 0.4} if kind == "mixed" else {}
    chosen = (dyntex.StationaryPerceptualFilter if kind == "stationary" else dyntex.PerceptualKalmanFilter)(
        system, 36, **options
    )
    with only_backend("batched"):
        states = chosen.run(y, seed=3)
    with only_backend("scheduled"):
        assert_close(states, chosen.run(y, seed=3), 1e-7)


@pytest.mark.parametrize("m", [2, 5])
@pytest.mark.parametrize("start", [0, 1, 1e8])
def test_tables_take_long_runs_long_gaps_inputs_masks_and_lists(start, m):
    arrays = random_arrays(3, m=m, means=True) | {"P0": start * np.eye(3)}
    system = dyntex.LinearSystem(**arrays, control=np.ones((3, 1)))
    u = np.random.default_rng(0).standard_normal((6, 110, 1))
    y = system.sample(110, inputs=u)[1].numpy()
    y[1, 20:95] = y[2, 46:] = y[3, 10::2] = y[4, 42:74] = np.nan
    if start == 1:
        y[0, :70] = y[5] = np.nan
    kalman = dyntex.KalmanFilter(system, observed=np.arange(110) != 9)
    lengths = [110, 100, 110, 70, 110, 80]
    y, u = ([one[:length] for one, length in zip(part, lengths, strict=True)] for part in (y, u))
    with only_backend("tables"):
        states = kalman.run(y, inputs=u)
    with only_backend("scheduled"):
        assert_close(torch.cat(states), torch.cat(kalman.run(y, inputs=u)))


@pytest.mark.parametrize("backend", ["tables", "batched"])
@pytest.mark.parametrize("n", quick_and_slow([2, 48], quick=1))
@pytest.mark.filterwarnings("error")
def test_only_the_sequences_that_lose_precision_are_declined(backend, n):
    A = np.eye(n) / 2
    A[:2, 0] = 1.2, 1
    system = dyntex.LinearSystem(A, np.eye(n), np.eye(1, n), 1, np.eye(n))
    y = np.random.default_rng(0).standard_normal((5, 110, 1))
    y[1, :100] = y[3, 5:105] = y[4, 7] = np.nan
    with forced_backend(backend), recorded_backends() as taken:
        states = dyntex.KalmanFilter(system).run(y)
    assert taken[backend] == 3 and taken.total() == 5
    with only_backend("scheduled"):
        assert_close(states, dyntex.KalmanFilter(system).run(y), 1e-6)


def test_a_forced_back_end_refuses_a_job_that_it_cannot_do():
    with forced_backend("tables"), pytest.raises(dyntex.DyntexError, match="'tables' was forced"):
        dyntex.PerSampleFilter(random_system(0)).run(np.zeros((3, 2)))


@pytest.mark.skipif(not compiled.is_available(), reason="dyntex was installed without a C compiler")
@pytest.mark.parametrize(
    ("kind", "n", "count", "gaps", "device", "backend", "on_cpu"),
    [
        (dyntex.KalmanFilter, 4, 1, 0, "cpu", "kernel", True),
        (dyntex.KalmanFilter, 4, 500, 0.1, "cpu", "kernel", True),
        (dyntex.KalmanFilter, 80, 8, 0, "cpu", "scheduled", True),
        (dyntex.KalmanFilter, 80, 8, 0.1, "cpu", "tables", True),
        (dyntex.PerceptualKalmanFilter, 80, 8, 0.1, "cpu", "scheduled", True),
        (dyntex.KalmanFilter, 4, 1, 0.1, DEVICE, "kernel", True),
        (dyntex.KalmanFilter, 80, 8, 0, DEVICE, "scheduled", False),
        (dyntex.KalmanFilter, 80, 8, 0.1, DEVICE, "tables", False),
        (dyntex.PerceptualKalmanFilter, 80, 8, 0.1, DEVICE, "batched", False),
        (dyntex.PerSampleFilter, 80, 8, 0.1, DEVICE, "scheduled", False),
    ],
)
def test_the_choice_of_back_end(kind, n, count, gaps, device, backend, on_cpu):
    engine = engine_of(kind(random_system(0, n=n, m=n // 2).to(device), 40))
    batch, _ = checked_batch(engine.space, 40, own_gaps(np.zeros((count, 40, n // 2)), gaps), None, None)
    assert choose_backend(Job(engine.designer, batch)) == (backend, on_cpu)


@pytest.mark.parametrize("fits", [True, False])
def test_each_step_is_designed_once_for_a_run_and_not_again_if_it_fits_the_cache(fits, monkeypatch):
    designed = []
    real = Riccati.step
    monkeypatch.setattr(Riccati, "step", lambda self, k, seen: designed.append(k) or real(self, k, seen))
    if not fits:
        monkeypatch.setattr(designer, "_CACHE_BYTES", 30_000)
    pkf = dyntex.PerceptualKalmanFilter(random_system(0, steps=20))
    y = pkf.system.sample(20)[1]
    first = pkf.run(y)
    assert designed == list(range(20))
    assert torch.equal(pkf.run(y), first)
    assert len(designed) == (20 if fits else 40)


@pytest.mark.parametrize("first_gap", [0, 1, 6, 11])
def test_a_pattern_is_designed_only_from_its_first_gap_on(first_gap, monkeypatch):
    system = random_system(0, n=40, m=50)
    pkf, y = dyntex.PerceptualKalmanFilter(system, 12), system.sample(12)[1]
    pkf.run(y)
    y[:, first_gap] = torch.nan
    expected = dyntex.PerceptualKalmanFilter(system, observed=np.arange(12) != first_gap).run(y)
    designed = []
    real = Riccati.step
    monkeypatch.setattr(Riccati, "step", lambda self, k, seen: designed.append(k) or real(self, k, seen))
    assert_close(pkf.run(y), expected)
    assert designed == list(range(first_gap, 12))


def test_an_interrupted_design_leaves_the_cache_whole(monkeypatch):
    system = random_system(0, steps=20)
    pkf, y = dyntex.PerceptualKalmanFilter(system), system.sample(20)[1]
    real = Riccati.step

    def interrupted(self, k, seen):
        if k == 11:
            raise KeyboardInterrupt
        return real(self, k, seen)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Riccati, "step", interrupted)
        pkf.run(y)
    assert_close(pkf.run(y), dyntex.PerceptualKalmanFilter(system).run(y))


@pytest.mark.parametrize("cache_bytes", quick_and_slow([30_000, 10**8], quick=1))
def test_threads_may_share_a_filter(cache_bytes, monkeypatch):
    monkeypatch.setattr(designer, "_CACHE_BYTES", cache_bytes)
    system = random_system(0, steps=40)
    pkf, y = dyntex.PerceptualKalmanFilter(system), system.sample(40)[1]
    results = []
    threads = [threading.Thread(target=lambda: results.append(pkf.run(y))) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_close(torch.stack(results), dyntex.PerceptualKalmanFilter(system).run(y).expand(3, -1, -1, -1))
