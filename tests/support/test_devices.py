"""Placement is proven with fake CUDA tensors, which have no values and refuse to mix devices."""

import contextlib

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import dyntex
from dyntex._support import devices
from dyntex._support.devices import float64_device, pick_device
from dyntex._support.names import FILTERS
from dyntex.filters.named import make_filter
from dyntex.filters.run import runner
from dyntex.model.texture_model import open_scene
from dyntex.restoration.learning.folds import split
from dyntex.texture import factors
from dyntex.texture.dynamics import fit_dynamics
from dyntex.texture.render import Renderer
from dyntex.texture.survey import survey
from oracles import assert_close, holes, random_arrays, random_system

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture
def fake():
    with FakeTensorMode(allow_non_fake_inputs=True):
        yield


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("m", [2, 50])
def test_design_and_run_stay_on_the_device(name, m, fake):
    arrays = {key: torch.empty(value.shape, device="cuda") for key, value in random_arrays(0, m=m, means=True).items()}
    chosen = make_filter(name, dyntex.LinearSystem(**arrays), 3, np.array([True, False, True]))
    y = torch.empty(2, 3, m, device="cuda")
    results = [chosen.run(y), chosen.expected_mse, chosen.stream().step(y[:, 0])]
    if name == "kalman":
        results += [chosen.smooth(y), chosen.log_likelihood(y), chosen.covariances()]
    assert {result.device.type for result in results} == {"cuda"}
    assert results[0].shape == (2, 3, 3)


@pytest.fixture
def like_mps(monkeypatch):
    """Fake tensors cannot be indexed on MPS, so CUDA stands in for it."""
    monkeypatch.setattr(devices, "_WITHOUT_FLOAT64", ("cuda",))


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        assert not (isinstance(result, torch.Tensor) and result.is_cuda and result.dtype == torch.float64), operation
        return result


@pytest.mark.parametrize("name", FILTERS)
def test_nothing_is_float64_on_a_device_without_it(name, fake, like_mps):
    arrays = random_arrays(0, m=5, means=True) | {"control": np.ones((3, 1))}
    with NoFloat64():
        system = dyntex.LinearSystem(**{key: torch.empty(value.shape, device="cuda") for key, value in arrays.items()})
        chosen = make_filter(name, system, 3, np.array([True, False, True]))
        u = torch.empty(3, 1, device="cuda")
        y = system.sample(3, 2, inputs=u)[1]
        results = [y, chosen.run(y, inputs=u), chosen.stream().step(y[:, 0])]
        if name == "kalman":
            results += [chosen.smooth(y, inputs=u), chosen.log_likelihood(y, inputs=u), chosen.smoothed_covariances(y)]
    assert {(result.device.type, result.dtype) for result in results} == {("cuda", torch.float32)}


@pytest.mark.parametrize("float64", [True, False])
def test_fitting_and_decoding_stay_on_the_device(float64, model, scene, request):
    device = "cuda"
    if not float64:
        request.getfixturevalue("like_mps")
    found = survey([scene[:12, :32, :32].copy()], 12, (32, 32), 0)
    with FakeTensorMode(allow_non_fake_inputs=True), contextlib.nullcontext() if float64 else NoFloat64():
        frames = torch.empty(12, found.sample.shape[1], dtype=torch.uint8, device=device)
        latents, psi, _ = factors.fit_basis(frames, 3, 0)
        fitted = factors.fit_loadings([frames], latents, frames.device)
        assert fit_dynamics(latents).device.type == float64_device(frames.device).type
        fold = split(found, psi, 3)[0]
        moved = model.to(device)
        x = torch.empty(2, moved.factors, device=device)
        results = [fitted.loadings, fold.track(fold.observed, fold.C[:, 0]), moved.encode(moved.decode(x))]
        results += [Renderer(open_scene(moved).texture).frames(x)]
    assert {result.device.type for result in results} == {device}


@pytest.mark.parametrize("name", FILTERS)
def test_the_run_loop_never_reads_a_value_back(name, monkeypatch):
    class Reads(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            self.count += any(word in str(operation) for word in ("_local_scalar_dense", "nonzero", "is_nonzero"))
            return operation(*arguments, **(options or {}))

    monkeypatch.setattr(runner, "suits_numpy", lambda *tensors: False)
    counts = []
    for steps in (4, 40):
        chosen = make_filter(name, random_system(0, m=50), steps, np.arange(steps) != 2)
        y = chosen.system.sample(steps, 2)[1]
        with Reads() as reads:
            chosen.run(y)
        counts.append(reads.count)
    assert counts == [1, 1]  # the one look for NaN, before the loop


@pytest.mark.parametrize("m", [2, 50])
def test_the_torch_path_equals_the_numpy_path(m, monkeypatch):
    pkf = dyntex.PerceptualKalmanFilter(random_system(0, m=m, means=True), 150)
    y = pkf.system.sample(150, 20)[1]
    expected = pkf.run(y)
    monkeypatch.setattr(runner, "suits_numpy", lambda *tensors: False)
    assert_close(pkf.run(y), expected)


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


@needs_cuda
@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("m", [2, 50])
def test_cuda_filters_equal_the_cpus(name, m):
    system = random_system(0, m=m, means=True)
    y = holes(system.sample(10, 12)[1].numpy(), 0)
    on_gpu = make_filter(name, system.to("cuda"), 10).run(y, seed=1)
    assert on_gpu.is_cuda
    assert_close(on_gpu.cpu(), make_filter(name, system, 10).run(y, seed=1), 1e-3 if "optimal" in name else 1e-8)


@needs_cuda
def test_cuda_training_and_restoration_equal_the_cpus(model, clip):
    trained = dyntex.TextureModel.fit(clip, size="96x64", factors=12, frames="0:300", device="cuda")
    assert trained.info()["explained_variance"] == pytest.approx(model.info()["explained_variance"], abs=1e-3)
    scores = [dyntex.evaluate(clip, model, missing="40:60", realism=0, device=device) for device in ("cpu", "cuda")]
    for kind in ("observed", "missing"):
        on_cpu, on_gpu = (score["methods"]["dyntex"][kind]["psnr"] for score in scores)
        assert on_gpu == pytest.approx(on_cpu, abs=0.05)
