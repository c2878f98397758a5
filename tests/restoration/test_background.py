"""The picture shows the scene as it is now: what came or went, stills, night, a nudge, and excluded regions."""

import io
import threading
import time
import warnings

import numpy as np
import pytest
import torch
from PIL import Image

import dyntex
from footage import LUMA, backdrop, block_luma, live, noisy, psnr, read_video, ripples, rms, shrunk, waves, write_video

pytestmark = pytest.mark.filterwarnings("ignore:the footage does not fit")

PARKED = np.s_[..., 2:26, 40:88, :]


def with_car(frames):
    frames = frames.copy()
    frames[PARKED] = np.where(np.arange(48) // 2 % 2, 250, 150)[:, None]
    return frames


@pytest.fixture(scope="module")
def street(rippled):
    """`rippled` with sharp detail that stays."""
    return (rippled + (backdrop(128, 128, seed=5, blur=1) - 125) / 2).clip(0, 255).round().astype(np.uint8)


@pytest.fixture(scope="module")
def parked_model(street, trained_once):
    path = trained_once("parked", lambda: dyntex.TextureModel.fit(with_car(street[:240]), factors=16, device="cpu"))
    return dyntex.TextureModel.load(path)


def enlarged(y, scale):
    planes = torch.from_numpy(y.reshape(*y.shape[:3], -1)).permute(0, 3, 1, 2)
    return torch.nn.functional.interpolate(planes, scale_factor=scale, mode="bicubic").permute(0, 2, 3, 1).numpy()


def stripes(frames):
    return rms(np.diff(frames[PARKED] @ LUMA, axis=-1))


def shown(model, observations, still, filter="kalman"):
    restorer = dyntex.Restorer(model, filter, noise=2)
    restorer.see(still)
    return np.stack([restorer.step(y) for y in observations]).astype(float)


@pytest.mark.parametrize("scale", [16, 4])
@pytest.mark.slow
def test_a_car_that_has_left_is_gone(scale, parked_model, street):
    truth = street[240:]
    stays, left = (live(parked_model, noisy(shrunk(frames, scale)))[-10:] for frames in (with_car(truth), truth))
    assert stripes(stays) == pytest.approx(stripes(with_car(truth)), rel=0.1)
    assert stripes(left) < 0.2 * stripes(stays)
    assert rms((left - truth[-10:])[PARKED]) < 0.3 * rms((stays - truth[-10:])[PARKED])


@pytest.mark.parametrize("scale", [16, 4, 2])
@pytest.mark.slow
def test_another_scene_is_no_worse_than_the_stream_and_is_reported(scale, parked_model):
    truth = ripples(50, 128, seed=7)
    y = noisy(shrunk(truth, scale))
    restorer = dyntex.Restorer(parked_model, "kalman", noise=2)
    with pytest.warns(dyntex.DyntexWarning, match="does not fit") as caught:
        frames = np.stack([restorer.step(one) for one in y])
    assert len(caught) == 1 and restorer.fit < 0.6
    assert psnr(frames[30:], truth[30:]) > psnr(enlarged(y, scale)[30:], truth[30:])


@pytest.mark.slow
def test_fresh_footage_fits_without_a_warning(parked_model, street):
    restorer = dyntex.Restorer(parked_model, noise=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for y in noisy(block_luma(with_car(street[240:]))):
            restorer.step(y)
    assert restorer.fit > 0.95


def test_a_still_brings_what_came_and_leaves_out_what_moves(rippled_model, rippled):
    truth = with_car(rippled[240:])
    y = noisy(block_luma(truth))
    frames = shown(rippled_model, y, truth[0])[30:]
    assert rms((frames - truth[30:])[PARKED]) < 0.2 * rms(
        (live(rippled_model, y, filter="kalman")[30:] - truth[30:])[PARKED]
    )
    frozen, kept = (
        np.diff((frame - rippled_model.mean.numpy())[64:] @ LUMA).ravel() for frame in (truth[0], frames.mean(0))
    )
    assert kept @ frozen < 0.25 * frozen @ frozen


@pytest.mark.slow
def test_a_car_that_passed_through_the_still_does_not_stay(rippled_model, rippled):
    frames = shown(rippled_model, noisy(block_luma(rippled[240:])), with_car(rippled[240]))
    assert stripes(frames[-10:]) < 0.2 * stripes(with_car(rippled[240:]))


def test_a_bad_still_gets_a_warning_and_the_last_good_one_stands(rippled_model, rippled, tmp_path):
    truth = with_car(rippled[240:250])
    y = noisy(block_luma(truth))
    Image.fromarray(truth[0]).save(tmp_path / "good.png")
    (tmp_path / "torn.png").write_bytes((tmp_path / "good.png").read_bytes()[:9000])
    Image.fromarray(waves(1, 128, 128, seed=3)[0]).save(tmp_path / "other.png")
    Image.fromarray(truth[0, ::4, ::4]).save(tmp_path / "small.png")
    restorer = dyntex.Restorer(rippled_model, "kalman", noise=2)
    restorer.see(tmp_path / "good.png")
    frames = [restorer.step(one) for one in y[:5]]
    for name, cause in {
        "torn": "not a readable",
        "absent": "no such file",
        "other": "neither",
        "small": "too small",
    }.items():
        with pytest.warns(dyntex.DyntexWarning, match=cause):
            restorer.see(tmp_path / f"{name}.png")
    with pytest.raises(dyntex.DyntexError, match="shape"):
        restorer.see(np.zeros(7))
    assert (np.stack(frames + [restorer.step(one) for one in y[5:]]) == shown(rippled_model, y, truth[0])).all()


@pytest.mark.slow
def test_the_stills_file_is_read_again_when_it_changes(rippled_model, rippled, tmp_path):
    truth = with_car(rippled[240])
    Image.fromarray(rippled[240]).save(tmp_path / "still.png")
    sharp = threading.Event()
    frames = []

    class Camera(io.RawIOBase):
        def read(self, size):
            if len(frames) == 5:
                Image.fromarray(truth).save(tmp_path / "still.png")
            time.sleep(0.02)
            return (
                b"" if sharp.is_set() or len(frames) > 1500 else block_luma(truth[None]).round().astype("u1").tobytes()
            )

    class Screen(io.RawIOBase):
        def write(self, data):
            frames.append(np.frombuffer(data, np.uint8).reshape(truth.shape).astype(float))
            if stripes(frames[-1]) > 0.8 * stripes(truth):
                sharp.set()

    dyntex.restore(Camera(), rippled_model, Screen(), still=tmp_path / "still.png", noise=1, keep_filler=True)
    assert sharp.is_set() and stripes(frames[4]) < 0.2 * stripes(truth)


def test_a_colour_stream_that_turns_grey_gives_grey(rippled_model, rippled):
    y = shrunk(rippled[240:270], 4)
    y[10:] = (y[10:] @ LUMA)[..., None]
    frames = live(rippled_model, noisy(y))
    assert np.ptp(frames[9], axis=-1).mean() > 5 and np.ptp(frames[20:], axis=-1).max() <= 1


@pytest.mark.slow
def test_a_nudge_is_followed_and_a_shove_is_reported(parked_model, street):
    def score(shift):
        truth = np.roll(with_car(street[240:280]), shift, 2)
        frames = live(parked_model, noisy(shrunk(truth, 4)), filter="kalman")
        return psnr(frames[20:, :, 12:-4], truth[20:, :, 12:-4])

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert score(2) > score(0) - 1
    with pytest.warns(dyntex.DyntexWarning, match="camera has moved"):
        score(10)


@pytest.mark.slow
def test_a_stream_of_any_size_or_squeezed_is_the_whole_view(model, scene, tmp_path):
    def score(size):
        clip = write_video(
            tmp_path / "low.mkv", scene[300:320], "-vf", f"scale={size}:flags=area,setsar=1", "-c:v", "ffv1"
        )
        if size == "352:288":
            dyntex.degrade(clip, model, clip := tmp_path / "sent.mkv", noise=0, scale=4, colour=True)
        dyntex.restore(clip, model, tmp_path / "out.mkv", filter="kalman", crf=1, force=True)
        return psnr(read_video(tmp_path / "out.mkv", 96, 64), scene[300:320])

    assert score("6:4") + 3 < score("15:10") < score("32:21") and score("352:288") > score("15:10")


def clocked(frames, fps=30):
    frames = frames.copy()
    digits = np.random.default_rng(0).integers(2, size=(len(frames) // fps + 1, 4, 4, 1)).repeat(2, 1).repeat(2, 2)
    frames[:, 4:12, 100:108] = 255 * digits[np.arange(len(frames)) // fps]
    frames[:, 4:12, 60:100] = 255 * (np.arange(40) % 2)[:, None]
    return frames


@pytest.mark.slow
def test_a_clock_is_noticed_and_once_excluded_shows_only_the_stream(rippled, tmp_path):
    frames = clocked(rippled)
    with pytest.warns(dyntex.DyntexWarning, match="burnt-in clock") as caught:
        dyntex.TextureModel.fit(frames[:150], factors=4, detail=False)
    region = str(caught[0].message).split()[-1]
    x, y, width, height = map(int, region.split(","))
    assert x <= 60 and x + width >= 108 and y <= 4 and 12 <= y + height <= 32

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dyntex.TextureModel.fit(frames[:150], factors=4, exclude=[region]).save(tmp_path / "model")
    model = dyntex.TextureModel.load(tmp_path / "model")
    assert model.info()["excluded"] == [[x, y, width, height]]
    for name in ("kalman", "natural"):
        restored = shown(model, block_luma(frames[240:250]), frames[240], name)
        assert rms(np.diff(restored[:, 4:12, 60:108], axis=2)) < 4
