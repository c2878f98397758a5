"""The caller's settings, limits and process group."""

import contextlib
import functools
import multiprocessing
import os

import numpy as np
import pytest
import torch
import torch.distributed as dist
from threadpoolctl import threadpool_info, threadpool_limits

import dyntex
from default_dtype import lines_that_take_the_default
from dyntex._support import cgroups, cores
from dyntex._support.devices import free_bytes
from oracles import assert_close, holes, random_system

GB = 10**9


@contextlib.contextmanager
def changed(get, put, value):
    before = get()
    put(value)
    try:
        yield
        assert get() == value
    finally:
        put(before)


SETTINGS = {
    "float64": lambda: changed(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "float16": lambda: changed(torch.get_default_dtype, torch.set_default_dtype, torch.float16),
    "meta": lambda: torch.device("meta"),
    "no_grad": torch.no_grad,
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "tf32": lambda: changed(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"),
}


def filtering(model, scene, observed):
    system = random_system(0, n=40, m=50)
    pkf = dyntex.PerceptualKalmanFilter(system, 6)
    y = system.sample(6, 4)[1].float()
    small = random_system(1)
    gappy = holes(small.sample(8, 12)[1].numpy(), 0)
    kalman = dyntex.KalmanFilter(small)
    return [
        pkf.run(y),
        pkf.stream().step(y[0, 0]),
        pkf.expected_mse,
        pkf.perceptual_distance(2),
        dyntex.wasserstein_distance(system, pkf.run(y)),
        kalman.run([[1, 2], [3, None]]),
        kalman.smooth(gappy),
        kalman.log_likelihood(gappy),
        dyntex.PerSampleFilter(small).run(gappy),
        dyntex.OptimalPerceptualFilter(small, 3).run(gappy[0, :3]),
    ]


def restoring(model, scene, observed):
    restorer = dyntex.Restorer(model)
    return [*(restorer.step(y) for y in [*observed[:3], None]), model.decode(model.encode(scene[:2]))]


def training(model, scene, observed):
    trained = dyntex.TextureModel.fit(scene[:40, :32, :32].copy(), factors=4, device="cpu")
    return restoring(trained, scene[:, :32, :32], observed[:, :2, :2])


@pytest.fixture(scope="module", params=[filtering, restoring, pytest.param(training, marks=pytest.mark.slow)])
def job(request, model, scene, observed):
    """Gives a function that does some work, and its results under torch's default settings."""
    work = functools.partial(request.param, model, scene, observed)
    return work, work()


@pytest.mark.parametrize("name", SETTINGS)
def test_results_do_not_depend_on_the_callers_settings(name, job):
    work, plain = job
    with SETTINGS[name]():
        found = work()
    for result, expected in zip(found, plain, strict=True):
        assert result.dtype == expected.dtype and torch.equal(result, expected)


def test_no_tensor_takes_the_default_dtype(job):
    with lines_that_take_the_default() as lines:
        job[0]()
    assert not lines


def test_a_filter_made_without_gradients_still_passes_them():
    R = torch.tensor([2.0], requires_grad=True)
    system = dyntex.LinearSystem(A=0.9, Q=1, C=1, R=R, P0=1)
    with torch.no_grad():
        kalman = dyntex.KalmanFilter(system, 3)
    gradients = [
        torch.autograd.grad(one.log_likelihood([1, 2, 3]), R, retain_graph=True)[0]
        for one in (kalman, dyntex.KalmanFilter(system))
    ]
    assert_close(*gradients)


@pytest.mark.parametrize("threads", [1, 2])
def test_thread_settings_are_honoured_and_left_as_they_were(threads):
    system = random_system(0, n=40, m=50)
    with changed(torch.get_num_threads, torch.set_num_threads, threads), threadpool_limits(threads, "blas"):
        before = threadpool_info()
        y = system.sample(64, 128)[1]
        dyntex.wasserstein_distance(system, dyntex.PerceptualKalmanFilter(system, 64).run(y))
        assert threadpool_info() == before and cores.cores() <= threads


@pytest.mark.slow
def test_training_and_restoration_agree_on_one_thread_and_on_two(scene, observed):
    def restored(threads):
        with changed(torch.get_num_threads, torch.set_num_threads, threads):
            restorer = dyntex.Restorer(dyntex.TextureModel.fit(scene[:60], size="96x64", factors=4, device="cpu"))
            frames = torch.stack([restorer.step(y) for y in observed[:5]]).float()
            assert torch.get_num_threads() == threads
        return frames

    assert (restored(1) - restored(2)).abs().mean() < 0.5


LIMITS = {
    "slurm": (
        "0::/slurm/job/step",
        "/ {root} rw - cgroup2 cgroup2 rw",
        {
            "slurm/job/memory.max": 4 * GB,
            "slurm/job/memory.current": 3 * GB,
            "slurm/job/step/memory.max": "max",
            "slurm/cpu.max": "150000 100000",
        },
    ),
    "half-full container": (
        "0::/",
        "/ {root} rw - cgroup2 cgroup2 rw",
        {
            "memory.max": 2 * GB,
            "memory.current": 2 * GB,
            "memory.stat": f"anon {GB}\ninactive_file {GB}",
            "cpu.max": "150000 100000",
        },
    ),
    "v1": (
        "5:cpu,memory:/docker/abc",
        "/docker/abc {root} rw shared:1 - cgroup cgroup rw,cpu,memory",
        {
            "memory.limit_in_bytes": 3 * GB,
            "memory.usage_in_bytes": 2 * GB,
            "cpu.cfs_quota_us": 75_000,
            "cpu.cfs_period_us": 50_000,
        },
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_control_groups_set_the_free_memory_and_the_cores(name, tmp_path, monkeypatch):
    membership, mount, files = LIMITS[name]
    (tmp_path / "cgroup").write_text(f"{membership}\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 0:1 / / rw - ext4 /dev/x rw\n2 1 0:2 {mount.format(root=tmp_path / 'fs')}\n"
    )
    for file, text in files.items():
        (tmp_path / "fs" / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / file).write_text(f"{text}\n")
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    assert free_bytes() == GB and cgroups.cpu_quota() == 1.5


def test_a_process_group_that_the_caller_made_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "new_group", lambda **options: pytest.fail("this would wait for the other ranks"))
    monkeypatch.setattr(os, "environ", os.environ | {"RANK": "1", "WORLD_SIZE": "2"})
    np.save(tmp_path / "y.npy", np.zeros((4, 5, 2)))
    assert (
        dyntex.filter_file(random_system(0), tmp_path / "y.npy", tmp_path / "x.npy")
        == np.load(tmp_path / "x.npy").shape
    )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_forked_process_gets_helper_threads_of_its_own():
    def share():
        assert cores.run_both(lambda: 1, lambda: 2, torch.device("cpu")) == (1, 2)

    share()
    child = multiprocessing.get_context("fork").Process(target=share, daemon=True)
    child.start()
    child.join(30)
    assert child.exitcode == 0
