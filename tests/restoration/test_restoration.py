import copy
import io
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import dyntex
from dyntex._support import cores
from dyntex._support.names import RESTORE_FILTERS
from dyntex.model.texture_model import open_scene
from dyntex.restoration.settings import Settings
from dyntex.restoration.state import FrameState
from footage import block_luma, header, live, psnr, read_video, rms, step_sizes, waves, write_video


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


@pytest.mark.parametrize(("noise", "margin"), [(2, 0.5), (10, 1.25)])
@pytest.mark.slow
def test_beats_the_baseline_on_held_out_frames(noise, margin, model, clip):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = dyntex.evaluate(clip, model, noise=noise)
    assert result["frames"] == [300, 400]
    scores = {method: values["observed"]["psnr"] for method, values in result["methods"].items()}
    assert scores["dyntex"] > scores["baseline"] + margin and scores["baseline"] > scores["bicubic"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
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
@pytest.mark.slow
def test_catch_up_sets_when_the_picture_is_back(catch_up, model, observed):
    natural, kalman = (
        live(model, observed, range(20, 50), filter=f, catch_up=catch_up, realism=0) for f in ("natural", "kalman")
    )
    differing = np.flatnonzero(np.abs(natural - kalman).max((1, 2, 3)) > 0)
    assert 49 + catch_up * 0.6 <= differing[-1] <= 49 + catch_up


@pytest.mark.slow
def test_kalman_has_the_least_error_in_a_gap(model, observed, scene):
    runs = {
        name: live(model, observed, range(30, 70), filter=name, realism=0)
        for name in ("kalman", "natural", "pkf", "tic")
    }
    errors = {name: rms(frames[30:70] - scene[330:370]) for name, frames in runs.items()}
    assert min(errors, key=errors.get) == "kalman" and errors["kalman"] < rms(runs["kalman"][29] - scene[330:370])


@pytest.mark.slow
def test_frequent_losses_and_lost_elements_do_little_harm(model, observed, scene):
    whole, pitted = psnr(live(model, observed), scene[300:]), observed.copy()
    pitted[::3, 2, 3] = np.nan
    assert psnr(live(model, pitted), scene[300:]) > whole - 1
    assert psnr(live(model, observed, range(1, 100, 4)), scene[300:]) > whole - 2.5


@pytest.mark.slow
def test_a_long_gap_keeps_moving_within_bounds(model, observed):
    restorer = dyntex.Restorer(model)
    frames = np.stack([restorer.step(y) for y in [*observed] * 2 + [None] * 600]).astype(float)
    assert 0.6 < step_sizes(frames[-100:]).mean() / step_sizes(frames[110:200]).mean() < 1.3
    assert 0.5 < rms(frames[-200:] - model.mean.numpy()) / rms(frames[:200] - model.mean.numpy()) < 1.5


@pytest.mark.parametrize("noise", [slow(2), 5, slow(20)])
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


@pytest.mark.parametrize(
    "name", [name if name in ("natural", "pkf-terminal") else slow(name) for name in RESTORE_FILTERS]
)
def test_restore_keeps_count_rate_and_gaps_with_every_filter(name, model, clip, scene, tmp_path):
    dyntex.degrade(clip, model, tmp_path / "low.mkv", frames="300:340", noise=2, missing="0:2,20:25,37:")
    done = dyntex.restore(tmp_path / "low.mkv", model, tmp_path / "out.mp4", filter=name, crf=8, missing="25:27")
    assert (done.frames, done.gaps) == (40, [(0, 2), (20, 27), (37, 40)])
    frames = read_video(tmp_path / "out.mp4", 96, 64)
    assert len(frames) == 40 and " 24 fps" in header(tmp_path / "out.mp4")
    low, gap = read_video(tmp_path / "low.mkv", 6, 4, "gray16le"), {0, 1, *range(20, 27), 37, 38, 39}
    observations = [None if k in gap else y for k, y in enumerate(low)]
    pipeline = open_scene(model).pipeline(Settings(name), 24)
    if pipeline.needs_horizon:
        pipeline.plan(observations)
    assert psnr(frames, np.stack([pipeline.step(y) for y in observations])) > 42
    # Every filter shows an estimate that is correlated with the truth, and none stands still in the gap. The optimal
    # terminal filter is designed for the last frame alone.
    truth, mean = scene[305:320].astype(float), model.mean.numpy()
    least = {"natural": 0.9, "kalman": 0.9, "tic": 0.6, "optimal-terminal": 0.1}.get(name, 0.3)
    assert np.corrcoef((frames[5:20] - mean).ravel(), (truth - mean).ravel())[0, 1] > least
    assert step_sizes(frames[20:27]).min() > 0.2 * step_sizes(truth).mean()


@pytest.mark.parametrize(("name", "fps"), [("low.mkv", "30000/1001"), ("low.mp4", "25"), ("low.mkv", "60")])
@pytest.mark.slow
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


@pytest.mark.parametrize("name", ["natural", "pkf"])
def test_all_that_a_restorer_holds_stops_growing(name, model, observed):
    """A pickle holds everything that the restorer can reach, so anything kept for each frame would lengthen it."""
    restorer, sizes = dyntex.Restorer(model, name, noise=2, fps=4), []
    for _ in range(3):
        for y in [*observed[:30], None, None, *observed[30:48]]:
            restorer.step(y)
        sizes.append(len(pickle.dumps(restorer)))
    assert sizes[2] - sizes[1] < 50 * observed[0].size  # That is a byte for each observed value.


def test_a_copy_goes_on_where_the_original_stood(model, observed):
    restorer = dyntex.Restorer(model)
    for y in [*observed[:5], None]:
        restorer.step(y)
    for twin in (pickle.loads(pickle.dumps(restorer)), copy.deepcopy(restorer)):
        original = copy.deepcopy(restorer)
        assert all(torch.equal(twin.step(y), original.step(y)) for y in (None, *observed[7:10]))


def test_stages_on_two_threads_give_the_frames_of_all_stages_in_order(model, observed, monkeypatch):
    monkeypatch.setattr(cores, "cores", lambda: 2)
    threads, helpers = [], cores._helpers
    monkeypatch.setattr(cores, "_helpers", lambda count: threads.append(count) or helpers(count))
    threaded, in_order = (open_scene(model).pipeline(Settings(noise=2, catch_up=4), 24) for _ in range(2))
    state = None
    for k, y in enumerate(observed[:16]):
        y = None if k in (5, 6, 7) else torch.from_numpy(y).float()
        state = FrameState(24.0, None if y is None else y[None], state and replace(state, previous=None))
        with cores.half_the_cores():
            for stage in (stage for group in in_order._stages for stage in group):
                state = stage.step(state)
            assert torch.equal(threaded.step(y), in_order.render(state, in_order.realism))
    assert len(threads) > 16


def test_the_frame_rate_sets_how_many_frames_a_change_of_light_takes(model, observed):
    def frames_to_follow(**rate):
        brighter = observed[:40] + 12 * (np.arange(40) >= 10)[:, None, None]
        restorer = dyntex.Restorer(model, "tic", noise=2, **rate)
        sky = np.array([float(restorer.step(y)[:8].float().mean()) for y in brighter])
        return int(np.argmax(sky[10:] > sky[9] + 8))

    assert frames_to_follow() == frames_to_follow(fps=24) > frames_to_follow(fps=6) + 3
    with pytest.raises(dyntex.DyntexError, match="fps must be"):
        dyntex.Restorer(model, fps=0)


def test_a_filter_with_a_horizon_is_planned_at_the_streams_rate(model, observed):
    """Planning the stationary filter changes nothing, so it must give the frames of the live one at every rate."""
    brighter = observed[:30] + 12 * (np.arange(30) >= 10)[:, None, None]
    frames = {}
    for fps in (6, 24):
        pipeline = open_scene(model).pipeline(Settings("pkf-terminal", noise=2), fps)
        pipeline._stages.estimation[0]._name = "stationary"
        pipeline.plan(brighter)
        frames[fps] = np.stack([pipeline.step(y) for y in brighter])
    assert rms(frames[6] - live(model, brighter, filter="stationary", fps=6)) < 0.05 < rms(frames[6] - 1.0 * frames[24])


@pytest.mark.parametrize("name", ["natural", "kalman", "pkf", "tic"])
def test_a_model_from_arrays_restores_with_every_filter_but_adds_no_detail(name, model, observed, scene):
    bare = dyntex.TextureModel.from_arrays(mean=model.mean, loadings=model.loadings, A=model.A)
    frames, truth = live(bare, observed[:24], range(20, 22), filter=name), scene[300:320]
    assert rms(frames[:20] - truth) < 0.8 * rms(truth - model.mean.numpy())
    with pytest.raises(dyntex.DyntexError, match="not trained on a clip"):
        dyntex.Restorer(bare, realism=0.5)
