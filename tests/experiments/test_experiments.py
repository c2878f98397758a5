"""The paper's experiments give its reference values, and the demo shows what its page says."""

import json
import os
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from selenium import webdriver

import dyntex
from dyntex.experiments import report
from dyntex.experiments.lake import render_lake
from footage import read_video, rms, step_sizes, write_video

# Expected MSE at the last step, and summed. The oscillator's agree with the authors' code to seven digits.
REFERENCE = {
    "oscillator": {
        "kalman": (114.232822, 19956.2486),
        "tic": (128.211183, 25939.5128),
        "pkf": (307.068664, 45880.8594),
        "pkf-terminal": (300.114394, 47032.6567),
    },
    "pendulums": {
        "kalman": (0.13353003, 114.26219),
        "tic": (0.13587126, 117.39928),
        "pkf": (0.27851316, 206.52357),
        "pkf-terminal": (0.23224246, 242.64167),
    },
}


def test_the_oscillator_gives_the_reference_values():
    filters = dyntex.system_experiment("oscillator", filters=list(REFERENCE["oscillator"]), batch=1)["filters"]
    for key, (last, total) in REFERENCE["oscillator"].items():
        assert (filters[key]["expected_mse"][-1], sum(filters[key]["expected_mse"])) == pytest.approx((last, total))


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_small_experiments_give_the_reference_values(name, tmp_path):
    batch = 1024 if name == "oscillator" else 128
    dyntex.system_experiment(name, tmp_path, batch=batch)
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    filters = metrics["filters"]
    for key, (last, total) in REFERENCE[name].items():
        assert filters[key]["expected_mse"][-1] == pytest.approx(last, rel=1e-6)
        assert sum(filters[key]["expected_mse"]) == pytest.approx(total, rel=1e-6)
    for values in filters.values():
        assert sum(values["empirical_mse"]) == pytest.approx(sum(values["expected_mse"]), rel=4 / batch**0.5)
    assert max(filters["optimal"]["gap"], filters["optimal-terminal"]["gap"]) <= 1e-5
    figures = {"mse", "mse_end", "gaps", "wasserstein", "tradeoff"}
    if name == "oscillator":
        assert round(filters["optimal-terminal"]["expected_mse"][-1], 2) in (173.96, 173.97)
        assert 36914 <= sum(filters["optimal"]["expected_mse"]) <= 36920
        windows = {key: np.mean(values["wasserstein_window"]) for key, values in filters.items()}
        assert windows["kalman"] > windows["tic"] > 2 * max(windows["pkf"], windows["optimal"])
        assert "stationary" not in filters
    else:
        assert 192.19 <= filters["optimal"]["lower_bound"] <= sum(filters["optimal"]["expected_mse"]) <= 192.19 * 1.01
        assert filters["stationary"]["steady_state_mse"] == pytest.approx(0.30641708, rel=1e-6)
        figures.add("stationary")
    assert {path.stem for path in tmp_path.glob("*.png")} == {path.stem for path in tmp_path.glob("*.pdf")} == figures


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return folder / dyntex.demo(output="out", quick=True).parent


@pytest.mark.slow
def test_kalman_fades_and_the_pkf_keeps_moving(demo):
    mean = dyntex.TextureModel.load(demo / "model.safetensors").mean.numpy()
    videos = {name: read_video(demo / "prediction" / f"{name}.mp4", 128, 128) for name in ("truth", "kalman", "pkf")}
    late = {name: step_sizes(frames[200:]).mean() for name, frames in videos.items()}
    assert (
        len(videos["pkf"]) == 256 and late["kalman"] < 0.5 * late["truth"] and 0.7 < late["pkf"] / late["truth"] < 1.4
    )
    assert rms(videos["kalman"][-1] - mean) < 0.6 * rms(videos["pkf"][-1] - mean)


@pytest.mark.slow
def test_tic_flickers_and_jumps_in_generation(demo):
    metrics = json.loads((demo / "generation" / "metrics.json").read_text())
    kalman, tic, pkf = (metrics["filters"][name]["motion"] for name in ("kalman", "tic", "pkf"))
    assert metrics["missing"] == [[0, 513]] and metrics["steps"] == 1024
    assert kalman["missing"] == 0 and min(tic["missing"], tic["switch"]) > 3
    assert all(0.9 < value < 1.1 for value in pkf.values())
    steps = {
        name: step_sizes(read_video(demo / "generation" / f"{name}.mp4", 128, 128)[490:530]) for name in ("tic", "pkf")
    }
    assert steps["tic"][:23].mean() > 2 * steps["pkf"].max()


@pytest.mark.slow
def test_the_page_leads_with_the_experiments_and_says_that_detail_is_no_evidence(demo):
    page = (demo / "index.html").read_text()
    assert page.index("prediction/") < page.index("generation/") < page.index("restoration/") and "no evidence" in page
    metrics = json.loads((demo / "restoration" / "metrics.json").read_text())
    assert (
        metrics["frames"] == [192, 240]
        and dyntex.TextureModel.load(demo / "model.safetensors").info()["training_frames"] == 192
    )
    assert len(read_video(demo / "restoration" / "comparison.mp4", 512, 596)) == 48


@pytest.mark.slow
def test_the_page_shows_what_a_still_does_for_a_scene_that_has_changed(demo):
    assert "restoration/changing.mp4" in (demo / "index.html").read_text()
    last = read_video(demo / "restoration" / "changing.mp4", 512, 596)[-1]
    truth, without, helped = last[56:312, :256], last[-256:, :256], last[-256:, 256:]
    assert rms(helped - truth) < 0.7 * rms(without - truth)


@pytest.mark.slow
def test_the_exact_distance_ranks_the_filters_in_a_video_experiment(demo):
    filters = json.loads((demo / "prediction" / "metrics.json").read_text())["filters"]
    step, window = (
        {name: values[f"exact_distance_{key}"] for name, values in filters.items()} for key in ("step", "window")
    )
    assert max(step["pkf"] + step["tic"] + window["pkf"]) < 1e-9
    assert min(step["kalman"] + window["kalman"] + window["tic"]) > 0.01
    assert len(filters["pkf"]["wasserstein_step"]) == 256


@pytest.mark.slow
def test_every_filter_works_in_a_video_experiment(model, tmp_path):
    metrics = dyntex.video_experiment(
        "prediction", model, tmp_path, filters="pkf,optimal,stationary,kalman", batch=1, steps=32
    )
    costs = {name: sum(values["expected_mse"]) for name, values in metrics["filters"].items()}
    assert costs["kalman"] < costs["optimal"] < costs["pkf"] <= costs["stationary"]
    assert (
        len(read_video(tmp_path / "comparison.mp4", 1152, 468))
        == len(read_video(tmp_path / "optimal.mp4", 96, 64))
        == 32
    )


@pytest.mark.slow
def test_the_page_is_offline_calls_the_lake_synthetic_and_escapes_names(demo):
    page = (demo / "index.html").read_text()
    assert "synthetic lake" in page and "http" not in page
    info = dyntex.TextureModel.load(demo / "model.safetensors").info()
    assert "<script>" not in report.page(info | {"synthetic": False, "source": "<script>.mp4"}, {})


def test_the_demo_leaves_no_empty_folder_and_no_broken_link(tmp_path, monkeypatch):
    monkeypatch.setattr("dyntex.experiments.demo.DEFAULT_STEPS", {"prediction": 4})
    monkeypatch.setattr("dyntex.scoring.style.Figure.savefig", lambda self, path, **options: Path(path).touch())
    render_lake(tmp_path / "lake.mp4", 32, 20)
    with warnings.catch_warnings(action="ignore", category=dyntex.DyntexWarning):  # The clip is far too short.
        page = dyntex.demo(tmp_path / "lake.mp4", tmp_path / "out", quick=True)
    links = re.findall(r'(?:src|href)="(?!data:)([^"]+)', page.read_text())
    assert "restoration/changing.mp4" in links and all((page.parent / link).exists() for link in links)
    assert sorted(path.name for path in page.parent.iterdir() if path.is_dir()) == ["prediction", "restoration"]


def test_the_demo_does_not_take_over_another_folder(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(dyntex.DyntexError, match="exists"):
        dyntex.demo(output=tmp_path, quick=True)
    assert os.listdir(tmp_path) == ["index.html"]


@pytest.mark.slow
def test_the_videos_play_in_a_browser(demo, tmp_path):
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in [*flags.split(), "disable-sync", f"user-data-dir={tmp_path}"] + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.get((demo / "index.html").as_uri())
        played = browser.execute_async_script("""
            const play = video => new Promise(done => {
                video.ontimeupdate = () => video.currentTime > 0.3
                    && (video.pause(), done(video.getVideoPlaybackQuality().totalVideoFrames));
                video.scrollIntoView();
                video.play().catch(() => done(0));
            });
            (async () => {
                const counts = [];
                for (const video of document.querySelectorAll("video")) counts.push(await play(video));
                arguments[0](counts);
            })();""")
        assert len(played) == 10 and min(played) > 3
        assert browser.execute_script("return [...document.images].every(image => image.naturalWidth > 0)")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "missing"), [("prediction", [50, 100]), ("generation", [0, 50])])
def test_an_experiment_on_real_frames_uses_unseen_ones_and_scores_what_it_shows(name, missing, model, scene, tmp_path):
    copy = write_video(tmp_path / "copy.mkv", scene[250:])
    metrics = dyntex.video_experiment(name, model, tmp_path / "out", clip=copy, noise=2)
    assert (metrics["frames"], metrics["missing"]) == ([50, 150], [missing])
    assert list(metrics["filters"]) == ["kalman", "tic", "pkf", "natural"]
    for key, scores in metrics["filters"].items():
        shown = read_video(tmp_path / "out" / f"{key}.mp4", 96, 64)
        assert np.mean(scores["pixel_mse"]) ** 0.5 == pytest.approx(rms(shown - scene[300:]), abs=1)
    psnrs = {key: scores["psnr"]["observed"] for key, scores in metrics["filters"].items()}
    assert psnrs["natural"] > psnrs["kalman"] > psnrs["pkf"]
    with pytest.raises(dyntex.DyntexError, match="has 3 frames in a row that the model was not trained on"):
        dyntex.video_experiment(name, model, tmp_path / "none", clip=write_video(tmp_path / "old.mkv", scene[280:303]))
