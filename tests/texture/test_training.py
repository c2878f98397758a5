"""Factor analysis and dynamics against independent solvers, and the jobs that training refuses."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import FactorAnalysis

import dyntex
from dyntex._support import devices
from dyntex.model.file import restoration_arrays
from dyntex.model.texture_model import open_scene
from dyntex.texture import factors, resampling, training
from dyntex.texture.dynamics import driving_covariance, fit_dynamics
from footage import block_luma, rms, waves
from oracles import assert_close


def fit(pixels, **options):
    return dyntex.TextureModel.fit(np.asarray(pixels).astype(np.uint8), **{"detail": False, "device": "cpu"} | options)


def factor_frames(count):
    """16x16 frames from three factors, with a different noise level at each value."""
    rng = np.random.default_rng(0)
    noise = rng.uniform(1, 12, 768)
    values = (
        128 + rng.standard_normal((count, 3)) @ rng.normal(0, 8, (3, 768)) + noise * rng.standard_normal((count, 768))
    )
    return values.round().clip(0, 255).reshape(count, 16, 16, 3), noise


def log_likelihood(frames, mean, W, psi):
    flat = frames.reshape(len(frames), -1)
    return scipy.stats.multivariate_normal(mean, W @ W.T + np.diag(psi)).logpdf(flat).mean() / flat.shape[1]


def parameters(model):
    return [
        a.double().numpy() for a in (model.mean.flatten(), model.loadings.flatten(0, 2), model.noise_variance.flatten())
    ]


@pytest.mark.parametrize(
    ("solver", "count"), [("fast", 400), pytest.param("fast", 1200, marks=pytest.mark.slow), ("sklearn", 400)]
)
def test_is_maximum_likelihood_factor_analysis(solver, count):
    frames, noise = factor_frames(count)
    model = fit(frames, factors=3, solver=solver)
    reference = FactorAnalysis(3, svd_method="lapack").fit(frames.reshape(count, -1))
    best = log_likelihood(frames, reference.mean_, reference.components_.T, reference.noise_variance_)
    assert log_likelihood(frames, *parameters(model)) == pytest.approx(best, abs=1e-4)
    assert model.info()["log_likelihood"][-1] == pytest.approx(best + np.log(255), abs=1e-3)
    assert rms(np.sqrt(parameters(model)[2]) / noise - 1) < 0.06


def test_encode_decode_and_system_follow_their_formulas(model, scene):
    mean, W, psi = parameters(model)
    frames = scene[:5].reshape(5, -1)
    latents = np.linalg.solve(np.eye(12) + W.T / psi @ W, W.T / psi @ (frames - mean).T).T
    assert_close(model.encode(scene[:5]), latents, 1e-4)
    decoded = (latents @ W.T + mean).reshape(scene[:5].shape)
    assert_close(model.decode(latents), decoded, 1e-6)
    system = model.system(noise=3)
    assert_close(latents @ system.C.numpy().T + system.offset.numpy(), block_luma(decoded).reshape(5, -1), 1e-6)
    assert system.R.tolist() == [9] * 24
    assert_close(scipy.linalg.solve_discrete_lyapunov(system.A.numpy(), system.Q.numpy()), np.eye(12))
    assert_close(np.cov(model.encode(scene[:300]).numpy().T, bias=True), np.eye(12), 0.05)
    residual = model.decode(model.encode(scene[:300])).numpy() - scene[:300]
    assert model.info()["explained_variance"] == pytest.approx(1 - residual.var() / scene[:300].var(0).mean(), abs=0.01)


@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 30), st.booleans())
def test_dynamics_are_stable_for_any_latents(seed, n, spare, growing):
    path = np.random.default_rng(seed).standard_normal((n + spare, n))
    z = factors.whiten(torch.from_numpy(path.cumsum(0) * 1.2 ** np.arange(n + spare)[:, None] if growing else path))[0]
    A = fit_dynamics(z)
    assert np.abs(np.linalg.eigvals(A)).max() < 1
    assert_close(A @ A.T + driving_covariance(A), np.eye(n))
    if spare > 2 * n:
        z = z.numpy()
        assert_close(A, scipy.linalg.solve_sylvester(z[1:].T @ z[1:], z[:-1].T @ z[:-1], 2 * z[1:].T @ z[:-1]), 1e-8)


def test_repeated_frames_give_fewer_factors_or_an_error():
    twice = np.tile(np.random.default_rng(0).integers(60, 200, (20, 32, 32, 3)), (2, 1, 1, 1))
    twice += np.random.default_rng(1).integers(-3, 4, twice.shape)
    with pytest.warns(dyntex.DyntexWarning) as caught:
        assert fit(twice).factors == 19
    assert "frames 20:40" in str(caught[0].message) and "only 20 distinct frames" in str(caught[1].message)
    with pytest.warns(dyntex.DyntexWarning), pytest.raises(dyntex.DyntexError, match="too few for 30 factors"):
        fit(twice, factors=30)


@pytest.mark.parametrize(
    ("count", "factor_count", "side"),
    [(6, 3, 16), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(30, 28, 48), (7, 1, 32)])],
)
def test_singular_dynamics_bars_and_clipped_sky_stay_finite(count, factor_count, side):
    frames = waves(8 * count, side, side)[::8].copy()
    frames[:, :4], frames[:, -4:] = 255, 0
    model = fit(frames, factors=factor_count, detail=True)
    system = model.system()
    assert dyntex.PerceptualKalmanFilter(system, 8).run(system.sample(8)[1]).isfinite().all()
    assert all(array.isfinite().all() for array in restoration_arrays(open_scene(model).learned).values())
    restorer = dyntex.Restorer(model)
    shown = torch.stack([restorer.step(y) for y in [None, *block_luma(frames), None, None]]).float()
    assert shown[:, -1].mean() < 12 and shown[:, 0].mean() > 243


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": "100x64"}, "not divisible by 16.*96x64"),
        ({"size": 8192}, "limit of 4096"),
        ({"factors": 2000}, "from 1 to 1024"),
        ({"factors": 50}, "only 40 frames"),
        ({"frames": "30:50"}, "past the end .* 40 frames"),
        ({"frames": "0:3"}, "too few frames: 3"),
        ({"solver": "em"}, "got 'em'"),
    ],
)
def test_bad_jobs_are_refused_before_any_frame_is_read(options, message, scene, monkeypatch):
    monkeypatch.delattr(training, "summarise")
    with pytest.raises(dyntex.DyntexError, match=message):
        fit(scene[:40], **options)


def test_a_job_too_large_for_memory_is_refused(scene, monkeypatch):
    monkeypatch.setattr(devices, "free_bytes", lambda device: 2e9)
    with pytest.raises(dyntex.DyntexError, match=r"needs about .* GB of memory and 2\.0 GB is free"):
        fit(scene, size=2048)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_file_whether_or_not_frames_are_kept(clip, tmp_path, monkeypatch):
    for name in "ab":
        dyntex.TextureModel.fit(clip, factors=4, frames="0:50", device="cpu").save(tmp_path / name)
        monkeypatch.setattr(training, "_MAX_KEPT_BYTES", 0)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


@pytest.mark.parametrize("target", [(6, 10), (48, 80), (47, 77)])
def test_resampling_equals_torchs_bicubic_and_exact_area_means(target):
    cpu = torch.device("cpu")
    planes = torch.randn(2, 3, 3, 5, generator=torch.Generator().manual_seed(0))
    large = resampling.bicubic((3, 5), target, cpu)(planes)
    assert_close(large, torch.nn.functional.interpolate(planes, target, mode="bicubic"), 1e-5)
    fine = np.kron(large, np.ones((3, 5)))  # now the small grid divides it
    assert_close(
        resampling.downsample(large, (3, 5)), fine.reshape(2, 3, 3, target[0], 5, target[1]).mean((3, 5)), 1e-5
    )
    assert_close(resampling.downsample(resampling.consistent((3, 5), target, cpu)(planes), (3, 5)), planes, 1e-5)
