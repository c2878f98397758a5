"""Uneven timestamps and a recorder's filler, in files and on pipes."""

import io

import numpy as np
import pytest

import dyntex
from cases import mostly_slow
from footage import block_luma, noisy, traffic, write_video


def restored(levels, way, model, tmp_path, **options):
    if way == "pipe":
        source = io.BytesIO(levels.tobytes())
    else:
        codec = ["-c:v", "libx264", "-crf", "20", "-pix_fmt", "yuv420p"] if way == "h264" else []
        source = write_video(tmp_path / "low.mkv", levels, *codec)
    return dyntex.restore(source, model, io.BytesIO(), filter="kalman", **options)


@pytest.mark.filterwarnings("ignore:the picture is")
@mostly_slow("way", ["file", "h264", "pipe"])
@mostly_slow("filler", ["grey", "black", "frozen"], quick=[2])
def test_filler_is_a_gap_and_is_reported(filler, way, levels, model, tmp_path):
    filled = levels.copy()
    filled[30:60] = {"grey": 128, "black": 16, "frozen": levels[29]}[filler]
    done = restored(filled, way, model, tmp_path)
    ((start, stop),) = done.filler
    assert done.frames == 100 and done.gaps == done.filler and stop == 60
    assert start == 30 or (filler == "frozen" and way != "file" and 30 < start <= 32)


@pytest.mark.filterwarnings("ignore:.*does not fit")
def test_filler_can_be_kept(levels, model, tmp_path):
    filled = levels[:20].copy()
    filled[10:] = 128
    assert restored(filled, "file", model, tmp_path, keep_filler=True).gaps == []


@pytest.mark.filterwarnings("ignore:.*does not fit")
@mostly_slow("way", ["file", "pipe"])
@mostly_slow("kind", ["still", "still with noise", "dark", "twice"])
def test_a_still_or_dark_scene_or_a_doubled_frame_is_no_outage(kind, way, scene, levels, model, tmp_path):
    still = block_luma(scene[300:301]).repeat(60, 0)
    frames = {
        "still": still,
        "still with noise": np.concatenate([levels[:20], noisy(still, 1)]),
        "dark": np.concatenate([levels[:20], 0.1 * levels[20:]]),
        "twice": levels[:40].repeat(2, 0),
    }[kind]
    assert restored(frames.round().astype(np.uint8), way, model, tmp_path).gaps == []


@pytest.mark.slow
@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize(
    ("times", "frames"),
    [
        ("N+0.45*sin(N*N)+1", 100),
        ("floor(N/10)*10+mod(N,10)*0.03", 100),
        ("N+0.3*sin(N*N)+1+30*gte(N,50)", 130),
    ],
)
def test_jitter_and_bursts_add_no_frames_but_a_hole_does(times, frames, piped, levels, model, tmp_path):
    stamps = ["-vf", f"settb=1/1000,setpts='({times})/30/TB'", "-fps_mode", "passthrough", "-enc_time_base", "1/1000"]
    path = write_video(tmp_path / "low.mkv", levels, *stamps, "-c:v", "ffv1")
    source = io.BytesIO(path.read_bytes()) if piped else path
    done = dyntex.restore(source, model, io.BytesIO(), filter="kalman", **{"fps": 30} if piped else {})
    assert done.frames == frames and done.gaps == [(50, 80)] * (frames > 100)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*does not fit")
@pytest.mark.parametrize("way", ["file", "pipe"])
def test_a_covered_lens_is_shown_dark(way, model, levels, tmp_path):
    dark = noisy(np.full((40, 4, 6), 8.0)).round().astype(np.uint8)
    source = np.concatenate([levels[:20], dark])
    source = io.BytesIO(source.tobytes()) if way == "pipe" else write_video(tmp_path / "low.mkv", source)
    assert dyntex.restore(source, model, output := io.BytesIO()).gaps == []
    assert np.frombuffer(output.getvalue(), np.uint8)[-96 * 64 * 3 :].mean() == pytest.approx(8, abs=3)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["file", "h264", "pipe"])
def test_a_quiet_street_is_not_frozen_after_something_has_passed(way, trained_once, tmp_path):
    frames = traffic(260, 96, 64)
    model = trained_once("quiet street", lambda: dyntex.TextureModel.fit(frames[:200], size="full", factors=8))
    assert restored(block_luma(frames[200:]).round().astype(np.uint8), way, model, tmp_path).gaps == []


@pytest.mark.filterwarnings("ignore:.*does not fit")
@pytest.mark.filterwarnings("ignore:the picture is still")
@mostly_slow(("limit", "stop"), [(1, 50), (None, 100)])
def test_a_guess_is_announced_and_has_a_limit(limit, stop, levels, model, tmp_path):
    filled = levels.copy()
    filled[20:] = 128
    with pytest.warns(dyntex.DyntexWarning, match="flat from frame 20"):
        done = restored(filled, "file", model, tmp_path, **{"filler_limit": limit} if limit else {})
    assert done.gaps == [(20, stop)]


@pytest.mark.filterwarnings("ignore:.*does not fit")
def test_nothing_is_guessed_about_what_degrade_made(model, scene, tmp_path):
    frames = scene[300:335].copy()
    frames[20:30] = frames[19]
    dyntex.degrade(write_video(tmp_path / "clip.mkv", frames), model, tmp_path / "low.mkv", noise=0)
    assert dyntex.restore(tmp_path / "low.mkv", model, io.BytesIO(), filter="kalman").gaps == []
