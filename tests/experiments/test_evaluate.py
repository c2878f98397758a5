"""`evaluate` scores dyntex, the baselines and the user's methods on the same observations."""

import json
import os
import traceback

import numpy as np
import pytest
import torch
from PIL import Image

import dyntex
from dyntex.cli import run
from footage import block_luma, live, psnr, read_video, step_sizes, write_video


class Recorder:
    """A method that enlarges by repetition, keeps what it was given, and then spoils it."""

    def __init__(self):
        self.seen = []
        self.frame = torch.zeros(64, 96)

    def step(self, observation):
        self.seen.append(None if observation is None else observation.clone())
        if observation is not None:
            self.frame[:] = observation.repeat_interleave(16, 0).repeat_interleave(16, 1)
            observation.zero_()
        return self.frame


def test_evaluate_reports_what_independent_code_measures(model, clip, scene, tmp_path):
    result = dyntex.evaluate(
        clip, model, frames="300:324", noise=0, missing="10:20", video=tmp_path / "e.mp4", realism=0.6
    )
    methods = result["methods"]
    truth, y, seen = scene[300:324].astype(float), block_luma(scene[300:324]), np.r_[:10, 20:24]
    restored, mean = live(model, y, range(10, 20), noise=0, realism=0.6), scene[:300].mean(0)
    planes = torch.from_numpy(y - block_luma(mean[None]))[:, None]
    baseline = mean + torch.nn.functional.interpolate(planes, scale_factor=16, mode="bicubic")[:, 0, ..., None].numpy()
    expected = {
        ("baseline", "observed"): psnr(baseline.clip(0, 255)[seen], truth[seen]),
        ("dyntex", "observed"): psnr(restored[seen], truth[seen]),
        ("freeze", "missing"): psnr(restored[9], truth[10:20]),
    }
    for (name, group), value in expected.items():
        assert methods[name][group]["psnr"] == pytest.approx(value, abs=0.01)
    motion = step_sizes(restored[9:20]).sum() / step_sizes(truth[9:20]).sum()
    assert methods["dyntex"]["missing"]["motion"] == pytest.approx(motion, abs=0.01)
    assert methods["freeze"]["missing"]["motion"] == 0
    assert [point["realism"] for point in result["dial"]] == [0, 0.25, 0.5, 0.6, 0.75, 1]
    assert result["dial"][3] == {"realism": 0.6} | methods["dyntex"]["observed"]
    assert len(read_video(tmp_path / "e.mp4", 864, 468)) == 24 and Image.open(tmp_path / "e-dial.png").format == "PNG"


def test_all_filters_and_methods_see_the_same_noise(model, scene):
    truth = scene[300:308]
    recorders = [Recorder(), Recorder()]
    methods = {"first": lambda: recorders[0], "second": lambda: recorders[1]}
    options = {"noise": 20, "seed": 3, "missing": "2:4"}
    together = dyntex.evaluate(truth, model, filter=["kalman", "pkf-terminal"], methods=methods, **options)["methods"]
    for name in ("kalman", "pkf-terminal"):
        alone = dyntex.evaluate(truth, model, filter=name, **options)["methods"]
        assert alone["dyntex"] == together[f"dyntex-{name}"] and alone["bicubic"] == together["bicubic"]
    y = model.observe(truth, noise=20, seed=3)
    assert recorders[1].seen[2:4] == [None, None]
    assert torch.allclose(torch.stack(recorders[1].seen[4:]).flatten(1), y[4:].float(), atol=1e-3)
    enlarged = y.reshape(8, 4, 6).numpy().repeat(16, 1).repeat(16, 2).clip(0, 255)[[0, 1, 4, 5, 6, 7], ..., None]
    assert together["second"]["observed"]["psnr"] == pytest.approx(psnr(enlarged, truth[[0, 1, 4, 5, 6, 7]]), abs=1e-3)


def test_the_folder_holds_each_method_without_loss_and_records_the_settings(model_file, scene, tmp_path):
    truth = scene[300:306]
    options = {"filter": "kalman", "methods": {"my/own": Recorder}, "folder": tmp_path, "video_format": "npy"}
    result = dyntex.evaluate(torch.from_numpy(truth).permute(0, 3, 1, 2), model_file, seed=5, **options)
    assert (np.load(tmp_path / "truth.npy") == truth).all() and (tmp_path / "my-own.npy").exists()
    assert psnr(np.load(tmp_path / "dyntex.npy"), truth) == pytest.approx(
        result["methods"]["dyntex"]["observed"]["psnr"]
    )
    recorded = json.loads((tmp_path / "metrics.json").read_text())
    assert recorded["model"]["file"] == str(model_file) and recorded["version"] == dyntex.__version__
    assert {"seed": 5, "fps": 24, "methods": {"my/own": "Recorder"}}.items() <= recorded["settings"].items()
    assert "my/own" in (tmp_path / "table.md").read_text()


def test_the_clips_own_frame_rate_is_used(model, scene, tmp_path):
    truth, gap = scene[300:316], range(4, 16)
    result = dyntex.evaluate(write_video(tmp_path / "slow.mkv", truth, fps=3), model, noise=0, missing="4:")
    at_3, at_24 = (psnr(live(model, block_luma(truth), gap, noise=0, fps=fps)[4:], truth[4:]) for fps in (3, 24))
    assert abs(result["methods"]["dyntex"]["missing"]["psnr"] - at_3) < 0.1 * abs(at_24 - at_3)


def test_an_exception_in_a_method_keeps_its_type_and_traceback(model, scene, tmp_path):
    class Broken:
        def step(self, observation):
            assert torch.is_grad_enabled()
            return open(tmp_path / "weights.pt")

    with pytest.raises(FileNotFoundError) as caught:
        dyntex.evaluate(scene[300:304], model, methods={"mine": Broken}, folder=tmp_path / "out")
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "step" and caught.value.__context__ is None
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (None, "is None"),
        (np.zeros((4, 6, 3)), r"must be RGB of shape \(64, 96, 3\)"),
        (np.full((64, 96), np.nan), "holds NaN"),
    ],
)
def test_a_bad_frame_names_its_method(frame, message, model, scene):
    method = type("Method", (), {"step": lambda self, observation: frame})
    with pytest.raises(dyntex.DyntexError, match=f"frame 0 of the method 'mine' {message}"):
        dyntex.evaluate(scene[300:302], model, filter=[], methods={"mine": method})


def test_bad_methods_are_refused(model, scene):
    for methods, message in (({"bicubic": Recorder}, "choose another"), ({"a": Recorder()}, "makes the method")):
        with pytest.raises(dyntex.DyntexError, match=message):
            dyntex.evaluate(scene[300:302], model, methods=methods)


def test_evaluate_warns_of_training_frames_under_any_name(model, scene):
    with pytest.warns(dyntex.DyntexWarning, match="2 of these 4 frames were trained on"):
        dyntex.evaluate(scene[298:302], model, filter="kalman")


def test_evaluate_takes_a_still(model, scene, tmp_path):
    truth = scene[300:304]
    Image.fromarray(truth[0]).save(tmp_path / "still.png")
    result = dyntex.evaluate(truth, model, noise=0, filter="kalman", still=tmp_path / "still.png")
    y = torch.from_numpy(block_luma(truth))[:, None]
    change = torch.nn.functional.interpolate(y - y[0], scale_factor=16, mode="bicubic")[:, 0, ..., None].numpy()
    expected = psnr((truth[0] + change).clip(0, 255), truth)
    assert result["methods"]["still+enlarged"]["observed"]["psnr"] == pytest.approx(expected, abs=0.01)


def test_the_command_takes_several_filters(clip, model_file, capsys):
    arguments = ["--frames=300:304", "--filter=natural,pkf", "--filter=kalman", "--realism=1", "--missing=2:3"]
    assert run(["evaluate", str(clip), f"--model={model_file}", *arguments]) == 0
    out = capsys.readouterr().out
    assert all(out.count(f"dyntex restoration ({name})") == 2 for name in ("natural", "pkf", "kalman"))
