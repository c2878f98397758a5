"""Every job on the stand-in device, beside the CPU. That shows placement and values, and nothing of speed."""

import contextlib
import io
import itertools
import sys
from functools import partial

import numpy as np
import pytest
import torch

import benchmark_device_traffic
import check_device
import dyntex
import filter_workloads
import standin
from dyntex._support import devices
from dyntex._support.devices import float64_device, pick_device
from dyntex._support.names import RESTORE_FILTERS
from dyntex._support.settings import settings_guard
from dyntex.filters.backends import job
from dyntex.filters.backends.choice import forced_backend
from dyntex.filters.named import make_filter
from footage import live, noisy, read_video, rms, shrunk, write_video
from oracles import assert_close, filter_names, holes, only_backend, quick_and_slow, random_arrays, random_system

on_both = pytest.mark.parametrize("device", quick_and_slow(["cuda", "mps"], quick=1), indirect=True)


@pytest.fixture
def device(request, monkeypatch):
    """The stand-in, which `pick_device` now takes too. Like CUDA, unless the parameter is "mps"."""
    like_mps = getattr(request, "param", "cuda") == "mps"
    monkeypatch.setattr(standin, "state", standin.State(has_float64=not like_mps))
    monkeypatch.setattr(devices, "_WITHOUT_FLOAT64", ("standin",) * like_mps)
    for name in dyntex.__all__:
        getattr(dyntex, name)
    for name, module in list(sys.modules.items()):
        if name.startswith("dyntex.") and hasattr(module, "pick_device"):
            monkeypatch.setattr(module, "pick_device", lambda name: torch.device("cpu" if name == "auto" else name))
    return standin.DEVICE


def traffic(work):
    """(waits, uploads)."""
    standin.state.waits = standin.state.uploads = 0
    work()
    return standin.state.waits, standin.state.uploads


def is_stationary_without_gaps(workload):
    return workload.kind is dyntex.StationaryPerceptualFilter and workload.gaps == "no gaps"


def numbers(result):
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, list):
        return [number for part in result for number in numbers(part)]
    return [result] if isinstance(result, float | int) else []


@pytest.mark.parametrize("device", ["mps"], indirect=True)
def test_the_stand_in_refuses_and_counts(device):
    x = torch.ones(3).to(device)
    for misuse in (x.numpy, x.double, lambda: x + torch.ones(3), lambda: torch.ones(3)[x.long()]):
        with pytest.raises((RuntimeError, TypeError)):
            misuse()
    assert traffic(lambda: (x.cpu().to(device), float(x.sum()))) == (2, 1)


@on_both
@pytest.mark.parametrize("name", filter_names("kalman", "tic"))
@pytest.mark.parametrize("m", [2, 50])
def test_filters(name, m, device):
    system = dyntex.LinearSystem(**random_arrays(0, m=m, means=True), control=np.ones((3, 1)))
    u = np.arange(4.0)
    y = system.sample(4, 2, inputs=u)[1].numpy()
    y[0, 2] = y[1, 1, 0] = np.nan

    def results(system):
        chosen = make_filter(name, system, 4)
        found = [chosen.run(y, inputs=u), chosen.stream().step(y[:, 0]), system.sample(4, 2, inputs=u)[1]]
        if name == "kalman":
            found += [chosen.smooth(y, inputs=u), chosen.log_likelihood(y, inputs=u), chosen.smoothed_covariances(y)]
            found += [chosen.sample_posterior(y, inputs=u), *chosen.forecast(y, 2, inputs=np.arange(6.0))]
        assert {result.device for result in found} == {system.device}
        return [result.cpu().double() for result in (*found, chosen.expected_mse, chosen.gains().Pi)]

    with forced_backend("scheduled"):  # Such small jobs would otherwise be done on the CPU.
        on_device = results(system.to(device))
    for found, expected in zip(on_device, results(system), strict=True):
        assert_close(found, expected, 1e-8 if standin.state.has_float64 else 1e-4)


@on_both
@pytest.mark.parametrize("name", ["kalman", "pkf"])
@pytest.mark.parametrize("backend", [None, "scheduled"])
def test_a_list_may_mix_lengths_and_devices(name, backend, device):
    system = random_system(0, means=True)
    y = system.sample(9, 4)[1].float()
    y[0, 2] = y[2, 1, 0] = torch.nan
    here, there = (make_filter(name, one, 9) for one in (system, system.to(device)))
    methods = ["run", "smooth", "log_likelihood", "smoothed_covariances"] if name == "kalman" else ["run"]
    for lengths, method in itertools.product(([9, 9, 9, 9], [9, 3, 7, 8]), methods):
        sequences = [one[:length] for one, length in zip(y, lengths, strict=True)]
        mixed = [sequences[0].to(device), sequences[1].numpy(), sequences[2], sequences[3].to(device)]
        expected = getattr(here, method)(sequences)
        for chosen in (here, there):
            with forced_backend(backend) if backend else contextlib.nullcontext():
                found = getattr(chosen, method)(mixed)
            for one, wanted in zip(found, expected, strict=True):
                assert one.device == chosen.system.device
                assert_close(one.cpu(), wanted, 1e-5)


def test_gradients_reach_a_system_on_the_device(device):
    def gradient(where):
        R = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
        system = dyntex.LinearSystem(**random_arrays(0) | {"R": R}).to(where)
        y = holes(random_system(0).sample(5, 12)[1].numpy(), 0)
        kalman = dyntex.KalmanFilter(system)
        with forced_backend("scheduled"):
            (kalman.log_likelihood(y).sum() + kalman.run(y).sum() + kalman.smooth(y).sum()).cpu().backward()
        return R.grad

    assert_close(gradient(device), gradient("cpu"))


@pytest.mark.parametrize(
    "workload",
    [
        pytest.param(
            one, id=one.title, marks=[pytest.mark.slow] * (one.steps > 32 and not is_stationary_without_gaps(one))
        )
        for one in filter_workloads.workloads(n=32, m=128)
    ],
)
def test_the_waits_and_launches_of_a_step_are_bounded(workload, device):
    system, y = workload.problem()
    placed, data = system.to(device), y.to(device)
    found, counts = benchmark_device_traffic.counted(lambda: workload.run(placed, data))
    assert counts.waits + counts.uploads <= workload.waits * workload.steps
    assert counts.launches <= workload.launches * workload.steps
    assert counts.looping_factorisations == 0
    assert_close(found.cpu(), workload.run(system, y), 1e-8)


@pytest.mark.parametrize("backend", quick_and_slow(["tables", "batched"], quick=1))
def test_batches_are_sized_by_the_devices_free_memory(backend, device, monkeypatch):
    system = random_system(0)
    y = system.sample(8, 12)[1]
    y[torch.arange(12), torch.arange(12) % 8] = torch.nan
    kalman = dyntex.KalmanFilter(system.to(device))
    launches = []
    for free in (10**9, 1):
        monkeypatch.setattr(job, "free_bytes", lambda device, free=free: free)
        with only_backend(backend):
            found, counts = benchmark_device_traffic.counted(lambda: kalman.run(y))
        assert_close(found.cpu(), dyntex.KalmanFilter(system).run(y))
        launches.append(counts.launches)
    assert launches[1] > 4 * launches[0]


@on_both
@pytest.mark.slow
def test_training(device, scene, observed):
    frames = scene[:40, :32, :48].copy()
    found, expected = (dyntex.TextureModel.fit(frames, size="full", factors=4, device=d) for d in (device, "cpu"))
    assert found.device == device
    assert rms(found.decode(found.encode(frames)).cpu() - expected.decode(expected.encode(frames))) < 0.01
    y = observed[:6, :2, :3]
    assert rms(live(found.to("cpu"), y, realism=0) - live(expected, y, realism=0)) < 0.5


@on_both
@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("natural", 16),
        *(pytest.param(name, 16, marks=pytest.mark.slow) for name in RESTORE_FILTERS if name != "natural"),
        *(pytest.param("natural", scale, marks=pytest.mark.slow) for scale in (4, 1)),
    ],
)
def test_restoration(name, scale, device, model, scene, tmp_path):
    levels = noisy(shrunk(scene[300:310], scale)).round().astype(np.uint8)
    low = write_video(tmp_path / "low.mkv", levels[..., 1].copy() if scale == 16 else levels)

    def restored(where):
        dyntex.restore(low, model, out := io.BytesIO(), filter=name, missing="5:7", device=where)
        return np.frombuffer(out.getvalue(), np.uint8).astype(float)

    assert rms(restored(device) - restored("cpu")) < 0.2


@pytest.mark.parametrize("name", quick_and_slow(["kalman", "natural", "pkf"], quick=1))
def test_a_frames_waits_and_uploads_are_bounded(name, device, model, observed):
    restorer = dyntex.Restorer(model.to(device), name, noise=2)
    for y in observed[:20]:
        restorer.step(y)
    for stretch in (observed[20:36], [None] * 8, observed[44:52]):
        waits, uploads = traffic(lambda: [restorer.step(y) for y in stretch])  # noqa: B023
        assert max(waits, uploads) <= 2 * len(stretch)


@pytest.mark.slow
def test_so_are_those_of_evaluate(device, model, clip):
    placed = model.to(device)
    dyntex.evaluate(clip, placed, frames="300:302")
    short, long = (np.array(traffic(partial(dyntex.evaluate, clip, placed, frames=(300, end)))) for end in (305, 316))
    assert (long - short <= 2 * 11).all()


@on_both
@pytest.mark.slow
def test_evaluate_and_synthesize(device, model, clip, tmp_path):
    def results(where, name):
        dyntex.synthesize(model, tmp_path / name, steps=5, loop=True, crf=1, device=where)
        options = {"frames": "300:306", "missing": "3:4", "video": tmp_path / f"e-{name}"}
        return numbers(dyntex.evaluate(clip, model, device=where, **options)), read_video(tmp_path / name, 96, 64)

    (scores, frames), (expected_scores, expected_frames) = results(device, "a.mp4"), results("cpu", "b.mp4")
    assert scores == pytest.approx(expected_scores, abs=0.02) and rms(frames - expected_frames) < 0.5


@pytest.mark.parametrize(("device", "name"), [("cuda", "prediction"), ("mps", "oscillator")], indirect=["device"])
@pytest.mark.slow
def test_experiments(name, device, model, tmp_path):
    def results(where, folder):
        options = {"filters": "pkf", "batch": 4, "device": where}
        if name == "oscillator":
            return numbers(dyntex.system_experiment(name, tmp_path / folder, **options))
        return numbers(dyntex.video_experiment(name, model, tmp_path / folder, **options))

    assert results(device, "a") == pytest.approx(results("cpu", "b"), rel=1e-3, abs=1e-3)


@pytest.mark.slow
def test_the_report_for_a_gpu(device, capsys):
    assert check_device.report(device, check_device.QUICK._replace(side=32, frames=36, factors=4))
    assert capsys.readouterr().out.count("| yes |") == 7 + len(filter_workloads.workloads())


def test_cudnn_is_repeatable_inside_a_job_and_left_as_it_was(monkeypatch):
    cudnn = torch.backends.cudnn
    monkeypatch.setattr(cudnn, "benchmark", True)
    with settings_guard():
        assert cudnn.deterministic and not cudnn.benchmark
    assert cudnn.benchmark and not cudnn.deterministic


@pytest.mark.parametrize(("gpus", "mps", "expected"), [(2, True, "cuda:1"), (0, True, "mps"), (0, False, "cpu")])
def test_auto_prefers_cuda_then_mps(gpus, mps, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert str(pick_device("auto")) == expected
    assert float64_device(pick_device("auto")).type == ("cuda" if gpus else "cpu")
    with pytest.raises(dyntex.DyntexError, match="cuda:2 is not available"):
        pick_device("cuda:2")


def test_the_callers_current_gpu_is_used(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    assert [str(pick_device(name)) for name in ("auto", "cuda", "cuda:1")] == ["cuda:3", "cuda:3", "cuda:1"]
