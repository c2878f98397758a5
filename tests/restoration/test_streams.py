"""Finer and colour streams, changing light, and frames that 16 does not divide."""

import warnings

import numpy as np
import pytest
import torch

import dyntex
from footage import LUMA, block_luma, ffmpeg, live, noisy, psnr, read_video, ripples, rms, shrunk, write_video


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.slow
def test_each_finer_stream_beats_the_coarser_one_and_its_own_enlargement(colour, rippled_model, rippled):
    truth = rippled[240:270]
    scores = []
    for scale in (16, 8, 4, 2):
        y = noisy(shrunk(truth, scale) if colour else shrunk(truth, scale) @ LUMA)
        planes = torch.from_numpy(y.reshape(*y.shape[:3], -1)).permute(0, 3, 1, 2)
        enlarged = torch.nn.functional.interpolate(planes, scale_factor=scale, mode="bicubic").permute(0, 2, 3, 1)
        scores.append(psnr(live(rippled_model, y, filter="kalman"), truth))
        assert scores[-1] > psnr(enlarged.numpy(), truth) + 0.5
    assert (np.diff(scores) > 0.5).all()


@pytest.mark.parametrize(
    ("scale", "colour", "bitrate"), [(8, False, None), (4, True, None), (4, True, 400), (8, False, 200)]
)
@pytest.mark.slow
def test_restore_finds_scale_colour_and_noise_in_the_stream(scale, colour, bitrate, rippled_model, rippled, tmp_path):
    truth = rippled[240:280]
    clip = write_video(tmp_path / "clip.mkv", truth)
    dyntex.degrade(clip, rippled_model, tmp_path / "low.mkv", noise=4, scale=scale, colour=colour, bitrate=bitrate)
    done = dyntex.restore(tmp_path / "low.mkv", rippled_model, tmp_path / "out.mkv", filter="kalman", crf=1)
    expected = dyntex.evaluate(clip, rippled_model, noise=4, scale=scale, colour=colour, filter="kalman")
    assert (
        psnr(read_video(tmp_path / "out.mkv", 128, 128), truth)
        > expected["methods"]["dyntex"]["observed"]["psnr"] - 0.6
    )
    assert bitrate or done.noise == pytest.approx(4, rel=0.2)


def test_grey_in_a_colour_format_is_still_grey(model, observed):
    assert (
        np.abs(
            live(model, observed[:5, ..., None].repeat(3, -1), realism=0) - live(model, observed[:5], realism=0)
        ).max()
        <= 1
    )


@pytest.mark.parametrize(("gain", "offset"), [(1.25, 0), (0.75, 0), (1, 20), (1, -20), (1.2, -15)])
@pytest.mark.parametrize("ramp", [1, 15])
@pytest.mark.slow
def test_a_change_of_light_costs_little_and_is_kept(gain, offset, ramp, rippled_model, rippled):
    truth = rippled[240:].astype(float)
    share = np.clip((np.arange(60) - 4) / ramp, 0, 1)[:, None, None, None]

    def lit(frames):
        return (frames * (1 + share * (gain - 1)) + share * offset).clip(0, 255)

    steady = lit(live(rippled_model, noisy(block_luma(truth)), filter="kalman"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        changed = live(rippled_model, noisy(block_luma(lit(truth))), filter="kalman")
    late = slice(24 + ramp, None)
    assert psnr(changed[late], lit(truth)[late]) > psnr(steady[late], lit(truth)[late]) - 1
    assert np.abs((changed - lit(truth))[late].mean((0, 1, 2))).max() < 1.5  # no cast


@pytest.mark.parametrize(("width", "height"), [(106, 60), (75, 57)])
@pytest.mark.slow
def test_a_full_frame_goes_in_and_comes_out(width, height, tmp_path):
    frames = ripples(130, 112)[:, :height, :width]
    clip = write_video(tmp_path / "clip.mkv", frames)
    dyntex.TextureModel.fit(clip, size="full", factors=10, frames="0:100").save(tmp_path / "model")
    model = dyntex.TextureModel.load(tmp_path / "model")
    assert rms(model.mean.numpy() - frames[:100].mean(0)) < 1e-3
    dyntex.degrade(clip, tmp_path / "model", tmp_path / "ours.mkv", frames="100:", noise=2)
    quarter = f"trim=start_frame=100,scale={width // 4}:{height // 4}:flags=area"
    ffmpeg("-i", clip, "-vf", quarter, "-c:v", "ffv1", tmp_path / "cameras.mkv")
    errors = []
    for name in ("ours", "cameras"):
        dyntex.restore(tmp_path / f"{name}.mkv", model, tmp_path / f"{name}.mp4", realism=0.3, crf=4)
        errors.append(rms(read_video(tmp_path / f"{name}.mp4", width, height) - frames[100:]))
    assert errors[1] < errors[0] < 0.7 * rms(frames[100:] - frames[:100].mean(0))
    dyntex.synthesize(model, tmp_path / "new.webm", steps=3)
    assert len(read_video(tmp_path / "new.webm", width, height)) == 3
    scores = dyntex.evaluate(clip, model, scale=8, colour=True, video=tmp_path / "e.mp4")["methods"]
    assert scores["dyntex"]["observed"]["psnr"] > scores["bicubic"]["observed"]["psnr"]
