"""A user's filters, degradations and models run in the experiments, and are measured fairly."""

import json
import os
import traceback
from functools import partial

import numpy as np
import pytest
import torch

import dyntex
from dyntex.cli import run
from dyntex.experiments.distance import estimated_distance
from footage import psnr, read_video, rms

SMALL = {"steps": 12, "batch": 64}


class Wrapped:
    """The Kalman filter without its closed forms. It knows of the gaps only from the NaNs, and spoils its input."""

    def __init__(self, system, steps, observed):
        self.kalman = dyntex.KalmanFilter(system)

    def run(self, y, seed):
        states = self.kalman.run(y).numpy()
        y.zero_()
        return states


class Smoother(dyntex.KalmanFilter):
    def run(self, y, seed=0):
        return self.smooth(y)


@pytest.fixture(scope="module")
def experiment(model_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    filters = {
        "mine": Wrapped,
        "kalman": dyntex.KalmanFilter,
        "half": partial(dyntex.PerceptualKalmanFilter, realism=0.5),
    }
    options = {"missing": "4:9", "scale": 8, "colour": True, "save_arrays": True, "video_format": "png", **SMALL}
    return folder, dyntex.video_experiment("prediction", model_file, folder, filters=filters, **options)


def test_a_filter_without_closed_forms_is_measured(experiment):
    _, result = experiment
    mine, kalman = result["filters"]["mine"], result["filters"]["kalman"]
    assert mine["expected_mse"] is None and mine["empirical_mse"] == pytest.approx(kalman["empirical_mse"])
    assert (mine["summary"]["values"], kalman["summary"]["values"]) == ("measured", "exact")
    assert mine["summary"]["distance_window"] == pytest.approx(kalman["summary"]["distance_window"], rel=0.25)


def test_the_saved_arrays_give_the_metrics_and_the_videos(experiment, model):
    folder, result = experiment
    y, truth, mine = (np.load(folder / f"{name}.npy") for name in ("observations", "latents/truth", "latents/mine"))
    assert y.shape == (64, 12, 8 * 12 * 3) and np.flatnonzero(np.isnan(y).all((0, 2))).tolist() == [4, 5, 6, 7, 8]
    assert np.allclose(dyntex.KalmanFilter(model.system(10, scale=8, colour=True)).run(y), mine)
    errors = ((mine - truth) ** 2).sum(2)
    assert result["filters"]["mine"]["empirical_mse"] == pytest.approx(errors.mean(0))
    assert result["filters"]["mine"]["empirical_mse_standard_error"] == pytest.approx(errors.std(0, ddof=1) / 8)
    assert dyntex.score(folder / "mine", model.render(mine[0]).round())["psnr"] > 70
    assert len(read_video(folder / "comparison.mp4", 864, 468)) == 12


def test_the_trade_off_runs_from_kalman_to_the_pkf(experiment):
    folder, result = experiment
    curve, points = result["tradeoff"]["curve"], result["tradeoff"]["filters"]
    least, most = curve[0]["mse"], curve[-1]["mse"]
    assert [point["mse"] for point in curve] == pytest.approx([least + (r / 4) ** 2 * (most - least) for r in range(5)])
    distances = [point["distance_window"] for point in curve]
    assert distances == sorted(distances, reverse=True) and distances[-1] < 1e-9
    assert {"realism": 0.5, **points["half"]} == pytest.approx(curve[2]) and list(points) == ["mine", "kalman", "half"]
    for name in ("mse", "wasserstein", "tradeoff", "filmstrip", "slice"):
        assert b"/Type3" not in (folder / f"{name}.pdf").read_bytes()


def test_the_metrics_record_the_model_the_version_and_every_setting(experiment, model_file):
    folder, result = experiment
    recorded = json.loads((folder / "metrics.json").read_text())
    assert recorded == result and recorded["version"] == dyntex.__version__
    assert recorded["model"]["file"] == str(model_file) and recorded["model"]["factors"] == 12
    code = dyntex.video_experiment.__wrapped__.__wrapped__.__code__
    arguments = set(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    assert arguments - set(recorded["settings"]) == {"model", "output", "force"}
    assert recorded["settings"]["filters"]["half"] == "PerceptualKalmanFilter(realism=0.5)"


def test_closed_forms_that_describe_another_run_are_not_used(model):
    filters = {
        "smoother": Smoother,
        "other noise": lambda system, steps, observed: dyntex.KalmanFilter(model.system(11), steps, observed),
        "no horizon": lambda system, steps, observed: dyntex.KalmanFilter(system),
        "no gaps": lambda system, steps, observed: dyntex.KalmanFilter(system, steps),
    }
    with pytest.warns(dyntex.DyntexWarning, match="'no gaps' does not match its measured error"):
        result = dyntex.video_experiment("generation", model, filters=filters, **SMALL)
    assert [one["summary"]["values"] for one in result["filters"].values()] == ["measured"] * 4


def test_the_estimated_distance_ranks_rightly_with_as_many_states_as_samples():
    rng = np.random.default_rng(0)
    A = np.linalg.qr(rng.normal(size=(128, 128)))[0] * np.linspace(0.6, 0.97, 128)
    system = dyntex.LinearSystem(A, np.eye(128) - A @ A.T, rng.normal(size=(128, 128)), np.full(128, 8.0), np.eye(128))
    truth, y = system.sample(16, 128)
    kalman = dyntex.KalmanFilter(system, 16)
    states = kalman.run(y)
    fitted = [float(dyntex.wasserstein_distance(system, x[:, :2]).mean()) for x in (states, truth)]
    assert fitted[0] < fitted[1]  # This is the mistake that the estimate must not make.
    exact = float(kalman.perceptual_distance().mean())
    # For true samples, the squared estimate has a standard deviation of about 2 sqrt(n) / batch = 0.18.
    assert (
        float(estimated_distance(system, truth).mean())
        < 0.18**0.5
        < 0.6 * exact
        < float(estimated_distance(system, states).mean())
        < exact
    )


def test_the_estimated_distance_tends_to_the_exact_one_and_sees_flicker_and_bias():
    system = dyntex.LinearSystem([[0.9, 0.3], [0, 0.8]], np.diag([0.0, 1.0]), [[1, 0]], [2.0], np.zeros((2, 2)))
    truth, y = system.sample(12, 8000)
    per_sample = dyntex.PerSampleFilter(system, 12, np.arange(12) > 5)
    exact = per_sample.perceptual_distance(3, 2)
    assert estimated_distance(system, per_sample.run(y), 3, 2) == pytest.approx(exact, abs=0.1) and exact.max() > 1
    assert estimated_distance(system, truth + torch.tensor([3.0, 4.0])) == pytest.approx(np.full(12, 5), abs=0.1)


@pytest.mark.parametrize("where", ["factory", "run", "degradation"])
def test_an_exception_keeps_its_type_and_traceback(where, model, tmp_path):
    def fail(*arguments):
        raise OSError("mine")

    filters = {"mine": fail if where == "factory" else lambda *arguments: type("Own", (), {"run": fail})()}
    with pytest.raises(OSError, match="mine") as caught:
        options = {"filters": filters, "degradation": fail if where == "degradation" else None, **SMALL}
        dyntex.video_experiment("prediction", model, tmp_path / "out", **options)
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "fail" and os.listdir(tmp_path) == []


def returning(function):
    return {"mine": lambda *arguments: type("Own", (), {"run": lambda self, y, seed: function(y)})()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filters": returning(lambda y: y)}, r"'mine' must return .* \(64, 12, 12\), got \(64, 12, 24\)"),
        ({"filters": returning(lambda y: y[..., :12])}, "'mine' returned NaN or infinity at step 6; y is NaN"),
        ({"filters": {"mine": lambda *arguments: 5}}, r"must have run\(y, seed\)"),
        ({"filters": [Wrapped]}, "give a filter of your own a name"),
        ({"filters": {"truth": Wrapped}}, "choose another name"),
        ({"missing": "8:13"}, "past the end"),
        ({"degradation": lambda frames: frames.clamp(0, 100)}, "must be affine"),
        ({"save_arrays": True}, "needs a folder"),
    ],
)
def test_bad_arguments_are_refused(options, message, model):
    with pytest.raises(dyntex.DyntexError, match=message):
        dyntex.video_experiment("prediction", model, **SMALL | options)


def test_a_system_experiment_takes_own_filters_steps_and_gaps():
    filters = {"kalman": "kalman", "mine": Wrapped}
    result = dyntex.system_experiment("oscillator", filters=filters, steps=20, missing="5:10", batch=256)
    kalman, mine = result["filters"].values()
    assert mine["empirical_mse"] == pytest.approx(kalman["empirical_mse"]) and result["missing"] == [[5, 10]]
    assert mine["summary"]["mse"] == pytest.approx(kalman["summary"]["mse"], rel=0.25)


def test_on_a_clip_the_filters_get_the_calibrated_system_of_a_degradation(model, scene, tmp_path):
    def blur(frames):
        return torch.nn.functional.avg_pool2d(frames, 8)

    own_model = dyntex.TextureModel.from_arrays(mean=model.mean, loadings=model.loadings, A=model.A)
    truth = scene[300:310]
    for one in (model, own_model):
        options = {"clip": truth, "degradation": blur, "noise": 2, "missing": "none", "render": "linear"}
        result = dyntex.video_experiment("prediction", one, filters={"mine": Wrapped}, **options)
        system = one.system(2, calibrated=True, degradation=blur)
        frames = one.decode(dyntex.KalmanFilter(system).run(one.observe(truth, noise=2, seed=0, degradation=blur)))
        expected = {"observed": pytest.approx(psnr(frames.clamp(0, 255).round(), truth), abs=0.01), "missing": None}
        assert list(result["filters"]) == ["mine"] and result["filters"]["mine"]["psnr"] == expected
    assert result["mean_frame"]["psnr"]["observed"] == pytest.approx(psnr(model.mean.round(), truth), abs=0.01)


def test_the_command_runs_without_video(model_file, clip, scene, tmp_path, capsys):
    arguments = ["--steps=9", "--missing=3:5", "--scale=8", "--filters=kalman", "--no-video", f"--clip={clip}"]
    assert run(["experiment", "generation", str(model_file), "-o", str(tmp_path), *arguments, "--save-arrays"]) == 0
    out = capsys.readouterr().out
    assert "frames 300:309" in out and "Paper: Kalman" in out and "dyntex restoration (natural)" in out
    assert not list(tmp_path.glob("*.mp4")) and (tmp_path / "filmstrip.png").exists()
    assert rms(np.load(tmp_path / "latents/kalman.npy") - np.load(tmp_path / "latents/truth.npy")) < 1
