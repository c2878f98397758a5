"""A model made from a user's own PCA."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import torch

import dyntex
from dyntex.model.texture_model import open_scene
from dyntex.texture.trajectory import Trajectory
from footage import block_luma, live, noisy, psnr, read_video
from oracles import assert_close


@pytest.fixture(scope="module")
def pca(scene):
    """Orthonormal components, latents that are far from white, and least-squares dynamics."""
    frames = scene[:120].reshape(120, -1).astype(float)
    U, s, V = np.linalg.svd(frames - frames.mean(0), full_matrices=False)
    x = U[:, :10] * s[:10]
    A = np.linalg.lstsq(x[:-1], x[1:])[0].T
    return {
        "mean": frames.mean(0).reshape(64, 96, 3),
        "loadings": V[:10],
        "A": A,
        "Q": np.cov((x[1:] - x[:-1] @ A.T).T),
    }


@pytest.fixture(scope="module")
def own(pca):
    return dyntex.TextureModel.from_arrays(**pca, fps=24)


def test_the_latents_keep_the_users_coordinates(own, pca, scene):
    x = (scene[:5] - pca["mean"]).reshape(5, -1) @ pca["loadings"].T
    assert_close(own.encode(scene[:5]), x, 1e-4)
    frames = pca["mean"] + (x @ pca["loadings"]).reshape(5, 64, 96, 3)
    assert_close(own.decode(x), frames, 1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_close(own.render(x), frames.clip(0, 255), 1e-6)
    system = own.system()
    assert_close(system.A, pca["A"])
    assert_close(system.Q, pca["Q"])
    assert_close(system.P0, scipy.linalg.solve_discrete_lyapunov(pca["A"], pca["Q"]), 1e-8)


def test_every_layout_of_the_arrays_gives_the_same_model(own, pca):
    mean, W = pca["mean"], pca["loadings"].reshape(10, 64, 96, 3)
    planar = mean.transpose(2, 0, 1), W.transpose(0, 3, 1, 2)
    for one in [(mean, W), (mean, np.moveaxis(W, 0, -1)), (mean, W.reshape(10, -1).T), planar]:
        model = dyntex.TextureModel.from_arrays(*map(torch.from_numpy, one), pca["A"], pca["Q"])
        assert torch.equal(model.mean, own.mean) and torch.equal(model.loadings, own.loadings)
    grey = dyntex.TextureModel.from_arrays(mean[..., 1], W[..., 1], pca["A"], pca["Q"])
    assert torch.equal(grey.loadings[:, :, 2], own.loadings[:, :, 1]) and torch.equal(
        grey.mean[..., 0], own.mean[..., 1]
    )


def test_the_arrays_of_a_trained_model_give_its_system_and_are_copied(model):
    arrays = [array.clone() for array in (model.mean, model.loadings, model.A)]
    again = dyntex.TextureModel.from_arrays(*arrays)
    for array in arrays:
        array.zero_()
    for name in ("A", "Q", "C", "P0", "offset"):
        assert_close(getattr(again.system(), name), getattr(model.system(), name), 1e-6)
    assert again.info()["texture_share"] == pytest.approx(model.info()["texture_share"], abs=0.15)


def test_it_is_saved_exactly(own, tmp_path):
    own.save(tmp_path / "own")
    loaded = dyntex.TextureModel.load(tmp_path / "own")
    assert loaded.info() == own.info() and loaded.fps == 24 and loaded.info()["format_version"] == 5
    assert all(torch.equal(getattr(own, name), getattr(loaded, name)) for name in ("mean", "loadings", "A", "Q"))


def test_the_pkf_and_kalman_run_on_real_frames(own, scene):
    truth = scene[300:340]
    system, y = own.system(2, calibrated=True), own.observe(truth, 2)
    assert psnr(own.decode(dyntex.KalmanFilter(system).run(y)), truth) > psnr(own.mean, truth) + 0.5
    assert dyntex.PerceptualKalmanFilter(system, 40).run(y).isfinite().all()


def test_its_paths_have_its_own_law_and_its_loops_close(own):
    texture = open_scene(own).texture
    paths = torch.stack([torch.cat(list(Trajectory(texture, 100, seed))) for seed in range(60)])
    driving = (paths[:, 1:] - paths[:, :-1] @ own.A.T).flatten(0, 1)
    assert (paths.square().mean((0, 1)) / own.system().P0.diagonal() - 1).abs().max() < 0.3
    assert (driving.square().mean(0) / own.Q.diagonal() - 1).abs().max() < 0.1
    loops = torch.stack([torch.cat(list(Trajectory(texture, 100, seed, loop=True))) for seed in range(60)])
    assert 0.7 < (loops[:, 0] - loops[:, -1] @ own.A.T).square().sum(1).mean() / own.Q.trace() < 1.5


def test_whitening_keeps_the_law_of_the_frames_even_if_Q_is_singular(pca):
    A, Q = np.array([[0.9, 3, 0], [0, 0.5, 0], [0, 0, 0.7]]), [0, 400, 0]
    given = open_scene(dyntex.TextureModel.from_arrays(pca["mean"], pca["loadings"][:3], A, Q)).texture
    white = given.whitened()
    C, P, B = given.C.double(), given.P0, white.C.double()
    assert_close(B @ B.T, C @ P @ C.T, 1e-5)
    assert_close(B @ white.A @ B.T, C @ given.A @ P @ C.T, 1e-5)
    assert_close(white.A @ white.A.T + white.Q, np.eye(3))


def test_it_synthesizes_with_the_scenes_contrast(own, scene, tmp_path):
    dyntex.synthesize(own, tmp_path / "new.mkv", steps=150, crf=4)
    assert 0.6 < read_video(tmp_path / "new.mkv", 96, 64).std(0).mean() / scene.std(0).mean() < 1.2


def test_it_restores_a_stream(own, scene):
    truth = scene[300:320]
    assert psnr(live(own, noisy(block_luma(truth))), truth) > psnr(own.mean, truth) + 2


@pytest.mark.slow
def test_it_runs_in_an_experiment(own, tmp_path):
    metrics = dyntex.video_experiment("prediction", own, tmp_path / "out", filters=["kalman", "pkf"], steps=8, batch=4)
    kalman, pkf = (sum(metrics["filters"][name]["expected_mse"]) for name in ("kalman", "pkf"))
    assert 0 < kalman < pkf and (tmp_path / "out" / "comparison.mp4").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": 1.01 * np.eye(10)}, r"spectral radius below 1, got 1\.01"),
        ({"A": np.zeros((10, 9))}, r"A must have shape \(factors, factors\)"),
        ({"A": 0.5 * np.eye(9), "Q": None}, "each of the 9 factors"),
        ({"Q": -np.eye(10)}, "positive semidefinite"),
        ({"Q": np.tri(10)}, "symmetric"),
        ({"Q": np.eye(3)}, r"Q must have shape \(10, 10\)"),
        ({"mean": np.zeros(64 * 96 * 3)}, "mean must be one frame"),
        ({"mean": np.full((64, 96, 3), np.nan)}, "mean must be finite"),
        ({"mean": np.zeros((8, 8)), "loadings": np.ones((10, 64))}, "smaller than one 16 pixel block"),
        ({"fps": 0}, "fps must be"),
    ],
)
def test_bad_arrays_are_refused(changes, message, pca):
    with pytest.raises(dyntex.DyntexError, match=message):
        dyntex.TextureModel.from_arrays(**pca | changes)


def test_likely_mistakes_get_a_warning(pca):
    with pytest.warns(dyntex.DyntexWarning, match="multiply mean and loadings by 255"):
        dyntex.TextureModel.from_arrays(**pca | {"mean": pca["mean"] / 255})
    with pytest.warns(dyntex.DyntexWarning, match="pass Q"):
        dyntex.TextureModel.from_arrays(pca["mean"], pca["loadings"][:2], [[0.5, 4], [0, 0.5]])
