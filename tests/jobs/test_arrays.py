"""`degrade`, `restore` and `synthesize` take arrays and tensors, and write .npy files and folders of PNGs."""

import io
import json

import numpy as np
import pytest
import torch
from PIL import Image

import dyntex
from cases import mostly_slow
from dyntex.cli import run
from footage import block_luma, header, live, read_video, rms, shrunk, write_video


def pngs(folder):
    return np.stack([np.array(Image.open(path)) for path in sorted(folder.glob("*.png"))])


def restored(source, model, **options):
    done = dyntex.restore(source, model, output := io.BytesIO(), **{"noise": 2, "filter": "kalman"} | options)
    return done, np.frombuffer(output.getvalue(), np.uint8).reshape(-1, 64, 96, 3)


FORMS = {
    "grey": lambda y: y,
    "flat": lambda y: y.reshape(len(y), -1),
    "tensor, channels first": lambda y: torch.tensor(y, requires_grad=True)[:, None],
    "list": list,
}


@pytest.mark.parametrize("form", FORMS)
def test_restore_takes_unrounded_observations_with_nan_for_what_is_lost(form, model, observed):
    y = observed[:8].astype(np.float32)
    y[3:5] = np.nan
    y[6, 2, 2] = np.nan
    done, frames = restored(FORMS[form](y), model)
    assert done.gaps == [(3, 5)] and np.abs(frames - live(model, y, filter="kalman")).max() <= 1


def test_flat_observations_are_grey_levels_however_noisy(model, scene):
    y = model.observe(scene[300:306], noise=150)
    assert np.abs(restored(y, model, noise=150)[1] - live(model, y, filter="kalman", noise=150)).max() <= 1


def test_an_array_has_the_given_rate_or_the_models(model, scene, levels, tmp_path):
    for fps, expected in ((None, 24), (10, 10)):
        dyntex.restore(levels[:3], model, tmp_path / "out.mp4", fps=fps, force=True, filter="kalman")
        dyntex.degrade(scene[:3], model, tmp_path / "low.mkv", fps=fps, force=True)
        assert all(f" {expected} fps" in header(tmp_path / name) for name in ("out.mp4", "low.mkv"))


@pytest.mark.parametrize("source", [np.zeros((5, 7)), np.zeros(5), np.zeros((0, 4, 6)), None, 3, {"a": 1}])
def test_what_is_no_clip_is_refused_clearly(source, model, tmp_path):
    for job, name in ((dyntex.restore, "out.mp4"), (dyntex.degrade, "low.mkv")):
        with pytest.raises(dyntex.DyntexError):
            job(source, model, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("piped", [False, True])
def test_npy_and_pngs_hold_the_very_frames_and_the_record(piped, model, levels, tmp_path):
    _, expected = restored(levels[:6], model, missing="2:4")
    for name in ("out.npy", "frames/"):
        source = io.BytesIO(levels[:6].tobytes()) if piped else levels[:6]
        dyntex.restore(source, model, f"{tmp_path}/{name}", noise=2, filter="kalman", missing="2:4")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), pngs(tmp_path / "frames"))
    assert np.abs(np.load(tmp_path / "out.npy").astype(int) - expected).max() <= piped
    for tag_file in (tmp_path / "out.npy.json", tmp_path / "frames" / "dyntex.json"):
        assert json.loads(tag_file.read_text())["tags"]["description"].endswith("its log" if piped else "2:4")


def test_degrade_takes_a_tensor(model, scene, tmp_path):
    assert dyntex.degrade(torch.tensor(scene[:5]).permute(0, 3, 1, 2) / 255, model, tmp_path / "low.mkv", noise=0) == 5
    assert rms(read_video(tmp_path / "low.mkv", 6, 4, "gray16le") - block_luma(scene[:5])) < 0.01


@pytest.mark.parametrize("name", ["low.npy", "low/", "low.mkv"])
def test_every_output_of_degrade_carries_its_rate_and_gaps_to_restore(name, model, scene, tmp_path):
    frames = scene[300:312].astype(np.float32)
    frames[[0, 3, 4, 11]] = np.nan
    low = f"{tmp_path}/{name}"
    assert dyntex.degrade(frames, model, low, scale=8, colour=True, noise=0, missing="7:9", fps=10) == 12
    done = dyntex.restore(low, model, tmp_path / "out.npy", filter="kalman")
    assert (done.frames, done.gaps, done.filler) == (12, [(0, 1), (3, 5), (7, 9), (11, 12)], [])
    assert json.loads((tmp_path / "out.npy.json").read_text())["fps"] == 10
    if name != "low.mkv":
        sent = np.load(low) if name == "low.npy" else pngs(tmp_path / name)
        assert np.abs(sent[1:3] - shrunk(scene[301:303], 8)).max() <= 0.501


def test_frames_that_are_lost_in_a_regular_pattern_are_not_taken_for_a_lower_rate(model, scene, tmp_path):
    frames = scene[300:309].astype(np.float32)
    frames[1::2] = np.nan
    dyntex.degrade(frames, model, tmp_path / "low.mkv")
    assert restored(tmp_path / "low.mkv", model)[0].gaps == [(1, 2), (3, 4), (5, 6), (7, 8)]


def test_a_hole_in_the_cameras_stream_is_a_gap_and_not_a_black_frame(model, scene, tmp_path):
    holes = ["-vf", "select='not(between(n,6,9))'", "-fps_mode", "passthrough", "-c:v", "ffv1"]
    camera = write_video(tmp_path / "camera.mkv", scene[300:316], *holes)
    dyntex.degrade(io.BytesIO(camera.read_bytes()), model, tmp_path / "low.mkv")
    assert restored(tmp_path / "low.mkv", model)[0].gaps == [(6, 10)]


@pytest.mark.filterwarnings("ignore:the numbering")
@pytest.mark.parametrize("through_degrade", [False, True])
def test_absent_files_are_a_gap(through_degrade, model, scene, levels, tmp_path):
    (source := tmp_path / "images").mkdir()
    for number in (*range(5), *range(9, 14)):
        Image.fromarray((scene[300:] if through_degrade else levels)[number]).save(source / f"{number:04}.png")
    if through_degrade:
        dyntex.degrade(source, model, source := tmp_path / "low.mkv")
    done, _ = restored(source, model)
    assert (done.frames, done.gaps) == (14, [(5, 9)])


@pytest.fixture
def here(tmp_path, monkeypatch, model_file):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model").symlink_to(model_file)
    return tmp_path


@mostly_slow(("batch", "name"), [(2, "x.npy"), (None, "x.csv"), (None, "x.npy"), (1, "x.tsv")], quick=(0, 1))
def test_synthesize_renders_what_filter_wrote(batch, name, here, model):
    y = model.system(10).sample(5, batch or 1)[1]
    np.save("y.npy", y if batch else y[0])
    assert run(f"filter model y.npy -o {name} -q".split()) == 0
    assert run(f"synthesize model --latents {name} -o out.npy --render linear -q".split()) == 0
    expected = model.decode(dyntex.KalmanFilter(model.system(10)).run(y).flatten(0, 1)).clamp(0, 255)
    assert np.abs(np.load("out.npy") - expected.numpy()).max() <= 0.51


def test_given_latents_can_be_chosen_from_and_get_detail_only_on_request(here, model):
    states = torch.randn(3, 6, 12, generator=torch.Generator().manual_seed(0))
    states[1] = states[1, 0]
    for name, options in (("plain.npy", {}), ("detailed/", {"realism": 1}), ("plain.mp4", {"crf": 1})):
        dyntex.synthesize(model, name, latents=states, sequence=1, steps=4, **options)
    plain, detailed = np.load("plain.npy").astype(float), pngs(here / "detailed").astype(float)
    assert plain.shape == detailed.shape == (4, 64, 96, 3)
    assert rms(np.diff(plain, axis=0)) == 0 < rms(np.diff(detailed, axis=0))
    assert rms(read_video("plain.mp4", 96, 64) - plain) < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latents": np.zeros((4, 24))}, r"\(steps, 12\).*got \(4, 24\)"),
        ({"latents": np.r_[np.zeros((3, 12)), np.full((1, 12), np.nan)]}, "nan at step 3"),
        ({"latents": np.zeros((4, 12)), "steps": 5}, "from 1 to 4, got 5"),
        ({"latents": np.zeros((2, 4, 12)), "sequence": 2}, "from 0 to 1, got 2"),
        ({"latents": np.zeros((4, 12)), "loop": True}, "cannot be used with --latents"),
        ({"sequence": 0}, "not given"),
        ({"latents": "x.npy", "output": "x.npy", "force": True}, "is an input"),
    ],
)
def test_unsuitable_latents_are_refused(options, message, here, model):
    np.save("x.npy", np.zeros((4, 12)))
    with pytest.raises(dyntex.DyntexError, match=message):
        dyntex.synthesize(model, **{"output": "new/out.npy"} | options)
    assert sorted(path.name for path in here.iterdir()) == ["model", "x.npy"]
