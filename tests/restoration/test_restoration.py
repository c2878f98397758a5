import io
import warnings

import numpy as np
import pytest
import torch
from skimage.metrics import structural_similarity

import dyntex
from dyntex._support.names import RESTORE_FILTERS
from dyntex.scoring.scores import ssim
from footage import LUMA, block_luma, header, live, psnr, read_video, rms, step_sizes, waves, write_video


@pytest.mark.parametrize(("noise", "margin"), [(2, 0.5), (10, 1.25)])
def test_beats_the_baseline_on_held_out_frames(noise, margin, model, clip):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = dyntex.evaluate(clip, model, noise=noise)
    assert result["frames"] == [300, 400]
    scores = {method: values["observed"]["psnr"] for method, values in result["methods"].items()}
    assert scores["dyntex"] > scores["baseline"] + margin and scores["baseline"] > scores["bicubic"]


def test_evaluate_reports_what_independent_code_measures(model, clip, scene, tmp_path):
    result = dyntex.evaluate(clip, model, frames="300:340", noise=0, missing="10:20", video=tmp_path / "e.mp4")[
        "methods"
    ]
    truth, y, seen = scene[300:340].astype(float), block_luma(scene[300:340]), np.r_[:10, 20:40]
    restored, mean = live(model, y, range(10, 20), noise=0), scene[:300].mean(0)
    planes = torch.from_numpy(y - block_luma(mean[None]))[:, None]
    baseline = mean + torch.nn.functional.interpolate(planes, scale_factor=16, mode="bicubic")[:, 0, ..., None].numpy()
    assert result["baseline"]["observed"]["psnr"] == pytest.approx(
        psnr(baseline.clip(0, 255)[seen], truth[seen]), abs=0.01
    )
    assert result["dyntex"]["observed"]["psnr"] == pytest.approx(psnr(restored[seen], truth[seen]), abs=0.01)
    assert result["freeze"]["missing"]["psnr"] == pytest.approx(psnr(restored[9], truth[10:20]), abs=0.01)
    motion = step_sizes(restored[9:20]).sum() / step_sizes(truth[9:20]).sum()
    assert result["dyntex"]["missing"]["motion"] == pytest.approx(motion, abs=0.01)
    assert result["freeze"]["missing"]["motion"] == 0
    expected = structural_similarity(restored[0] @ LUMA, truth[0] @ LUMA, data_range=255)
    assert float(ssim(torch.tensor(restored[0]).float(), torch.tensor(truth[0]).float())) == pytest.approx(
        expected, abs=1e-5
    )
    assert len(read_video(tmp_path / "e.mp4", 864, 468)) == 40


def test_evaluate_warns_of_training_frames_under_any_name(model, scene, tmp_path):
    with pytest.warns(dyntex.DyntexWarning, match="10 of these 30 frames were trained on"):
        dyntex.evaluate(write_video(tmp_path / "copy.mkv", scene[290:320]), model)


@pytest.mark.parametrize("seed", range(3))
def test_gaps_look_alive_and_end_without_a_jump(seed, model, observed):
    natural, kalman = (
        live(model, observed, range(35, 65), filter=name, seed=seed, realism=0) for name in ("natural", "kalman")
    )
    steps = step_sizes(natural)
    usual = np.r_[steps[10:34], steps[65:90]].mean()
    assert 0.7 < steps[35:64].mean() / usual < 1.3
    assert np.r_[steps[33:37], steps[63:70]].max() < 1.5 * usual
    assert step_sizes(kalman)[64] > 2 * usual
    assert (natural[:35] == kalman[:35]).all() and (natural[85:] == kalman[85:]).all()
    sharpness = [rms(np.diff(frame - model.mean.numpy(), axis=1)) for frame in natural]
    assert all(0.8 < sharpness[k + 1] / sharpness[k] < 1.25 for k in (34, 35, 64, 65)), np.round(sharpness, 2)


@pytest.mark.parametrize("catch_up", [0, 5, 30])
def test_catch_up_sets_when_the_picture_is_back(catch_up, model, observed):
    natural, kalman = (
        live(model, observed, range(20, 50), filter=f, catch_up=catch_up, realism=0) for f in ("natural", "kalman")
    )
    differing = np.flatnonzero(np.abs(natural - kalman).max((1, 2, 3)) > 0)
    assert 49 + catch_up * 0.6 <= differing[-1] <= 49 + catch_up


def test_kalman_has_the_least_error_in_a_gap(model, observed, scene):
    runs = {
        name: live(model, observed, range(30, 70), filter=name, realism=0)
        for name in ("kalman", "natural", "pkf", "tic")
    }
    errors = {name: rms(frames[30:70] - scene[330:370]) for name, frames in runs.items()}
    assert min(errors, key=errors.get) == "kalman" and errors["kalman"] < rms(runs["kalman"][29] - scene[330:370])


def test_frequent_losses_and_lost_elements_do_little_harm(model, observed, scene):
    whole, pitted = psnr(live(model, observed), scene[300:]), observed.copy()
    pitted[::3, 2, 3] = np.nan
    assert psnr(live(model, pitted), scene[300:]) > whole - 1
    assert psnr(live(model, observed, range(1, 100, 4)), scene[300:]) > whole - 2.5


def test_a_long_gap_keeps_moving_within_bounds_and_in_constant_memory(model, observed):
    restorer = dyntex.Restorer(model)
    frames = np.stack([restorer.step(y) for y in [*observed] * 2 + [None] * 600]).astype(float)
    assert 0.6 < step_sizes(frames[-100:]).mean() / step_sizes(frames[110:200]).mean() < 1.3
    assert 0.5 < rms(frames[-200:] - model.mean.numpy()) / rms(frames[:200] - model.mean.numpy()) < 1.5


@pytest.mark.parametrize("noise", [2, 5, 20])
def test_noise_is_estimated(noise, model, scene):
    restorer, rng = dyntex.Restorer(model), np.random.default_rng(0)
    for y in block_luma(scene[300:]):
        restorer.step(y + noise * rng.standard_normal(y.shape))
    assert restorer.noise == pytest.approx(noise, rel=0.2)


def test_footage_that_does_not_fit_gets_a_warning(model, scene):
    for frames in (waves(30, 96, 64, seed=9), np.roll(scene[300:330], 16, 2)):
        with pytest.warns(dyntex.DyntexWarning, match="does not fit the model"):
            live(model, block_luma(frames))


def test_degrade_is_the_stated_observation_and_lossless(model, clip, scene, tmp_path):
    dyntex.degrade(clip, model, tmp_path / "clean.mkv", frames="300:400", noise=0)
    clean = read_video(tmp_path / "clean.mkv", 6, 4, "gray16le")
    assert np.abs(clean - block_luma(scene[300:])).max() < 0.003
    dyntex.degrade(clip, model, tmp_path / "noisy.mkv", frames="300:400", noise=7)
    assert (read_video(tmp_path / "noisy.mkv", 6, 4, "gray16le") - clean).std() == pytest.approx(7, rel=0.06)


@pytest.mark.parametrize("name", RESTORE_FILTERS)
def test_restore_keeps_count_rate_and_gaps_with_every_filter(name, model, clip, scene, tmp_path):
    dyntex.degrade(clip, model, tmp_path / "low.mkv", frames="300:340", noise=2, missing="0:2,20:25,37:")
    done = dyntex.restore(tmp_path / "low.mkv", model, tmp_path / "out.mp4", filter=name, crf=8, missing="25:27")
    assert (done.frames, done.gaps) == (40, [(0, 2), (20, 27), (37, 40)])
    frames = read_video(tmp_path / "out.mp4", 96, 64)
    assert len(frames) == 40 and " 24 fps" in header(tmp_path / "out.mp4")
    assert abs(frames[20:25].mean() - scene.mean()) < 15
    if name in ("natural", "kalman", "pkf"):
        low, gap = read_video(tmp_path / "low.mkv", 6, 4, "gray16le"), {0, 1, *range(20, 27), 37, 38, 39}
        assert psnr(frames, live(model, low, gap, filter=name, noise=None)) > 42


@pytest.mark.parametrize(("name", "fps"), [("low.mkv", "30000/1001"), ("low.mp4", "25"), ("low.mkv", "60")])
def test_another_tools_colour_video_with_holes_in_its_timestamps(name, fps, model, scene, tmp_path):
    small = scene[300:].reshape(100, 4, 16, 6, 16, 3).mean((2, 4)).round().astype(np.uint8)
    holes = ["-vf", "select='not(between(n,20,79)+eq(n,90))'", "-fps_mode", "vfr", "-c:v", "libx264", "-qp", "0"]
    done = dyntex.restore(write_video(tmp_path / name, small, *holes, fps=fps), model, tmp_path / "out.mp4")
    assert (done.frames, done.gaps) == (100, [(20, 80), (90, 91)])
    assert f" {'29.97' if '/' in fps else fps} fps" in header(tmp_path / "out.mp4")
    assert rms(read_video(tmp_path / "out.mp4", 96, 64)[:20] - scene[300:320]) < rms(scene[300:320] - scene.mean(0)) / 2


@pytest.mark.parametrize(("width", "height", "cause"), [(192, 128, "up to its own size"), (16, 32, "of its own shape")])
def test_a_wrong_size_gives_both_sizes(width, height, cause, model, tmp_path):
    low = write_video(tmp_path / "low.mkv", waves(3, width, height))
    with pytest.raises(
        dyntex.DyntexError, match=rf"is {width}x{height}, but this 96x64 model restores streams {cause}"
    ):
        dyntex.restore(low, model, tmp_path / "out.mp4")


def test_raw_streams_equal_the_live_object(model, observed):
    levels, out = observed[:20].round().astype(np.uint8), io.BytesIO()
    levels[8] = 0
    dyntex.restore(io.BytesIO(levels.tobytes()), model, out, noise=2, missing="12:14")
    assert (np.frombuffer(out.getvalue(), np.uint8) == live(model, levels, {8, 12, 13}).ravel()).all()
    with pytest.raises(dyntex.DyntexError, match="after 19 frames and 20 bytes"):
        dyntex.restore(io.BytesIO(levels.tobytes()[:-4]), model, io.BytesIO())
