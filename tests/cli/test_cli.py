import contextlib
import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import torch

import dyntex
from dyntex.cli import run
from footage import FFMPEG, block_luma, ffmpeg, read_video

COMMAND = [sys.executable, "-m", "dyntex"]


@pytest.fixture
def here(tmp_path, monkeypatch, clip, model_file):
    monkeypatch.chdir(tmp_path)
    shutil.copy(clip, "clip.mkv")
    shutil.copy(model_file, "model")
    return tmp_path


def test_help_does_not_import_torch():
    code = "import sys, dyntex.cli as c; c.run(['--help']); c.run(['restore', '-h']); print('torch' in sys.modules)"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "synthesize" in out and out.endswith("False\n")


@pytest.mark.slow
def test_the_commands_work_together(here, capsys):
    def out(line):
        assert run(line.split()) == 0
        return capsys.readouterr()

    trained = out("train clip.mkv -o new/m --size 64x32 --factors 8 --frames 0:120 --device cpu")
    assert "Device: cpu" in trained.err
    assert all(words in trained.out for words in ("explained variance", "spectral radius", "frames per factor   15.0"))
    expected = {"factors": 8, "width": 64, "height": 32, "training_frames": 120, "format_version": 4, "fps": 24}
    assert expected.items() <= json.loads(out("info new/m --json").out).items()
    assert out("degrade clip.mkv --model new/m -o %d:low.mkv --frames 120:160 --missing 5:9 -q") == ("", "")
    assert "40 frames, missing 5:9" in out("restore %d:low.mkv --model new/m -o -out%d.mp4").err
    assert len(read_video(here / "-out%d.mp4", 64, 32)) == 40
    assert json.loads(out("evaluate clip.mkv --model new/m --frames 120:140 --json").out)["frames"] == [120, 140]
    assert "missing frames" in out("evaluate clip.mkv --model new/m --frames 120:140 --missing 5:9").out
    system = dyntex.TextureModel.load("new/m").system(4)
    np.save("y.npy", y := system.sample(6, 2)[1])
    out("filter new/m y.npy -o x.npy --noise 4")
    np.testing.assert_allclose(np.load("x.npy"), dyntex.KalmanFilter(system).run(y), atol=1e-9)
    for name in "ab":
        out(f"synthesize new/m -o {name}.mp4 --steps 20 --loop --seed 4")
    assert (here / "a.mp4").read_bytes() == (here / "b.mp4").read_bytes()


@pytest.mark.slow
def test_the_default_crop_is_announced_and_full_keeps_the_picture(here, capsys):
    for size, cropped in (([], True), (["--size", "full"], False)):
        assert run(["train", "clip.mkv", "-o", "m", "--force", "--no-detail", "--factors", "4", *size]) == 0
        out, err = capsys.readouterr()
        assert ("96x64 clip was cropped" in err and "--size full" in err) == cropped
        assert ("64x64" if cropped else "96x64") in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train nothing.mp4 -o out", "nothing.mp4: no such file"),
        ("train empty.mp4 -o out", "empty.mp4 is empty"),
        ("train sound.wav -o out", "only audio"),
        ("train model -o out", "not a video"),
        ("train folder -o out", "holds no images"),
        ("train clip.mkv -o out --frames 300:500", "past the end"),
        ("train clip.mkv -o out --frames 10", "must be a range"),
        ("train clip.mkv -o out --size 50", "not divisible by 16"),
        ("train clip.mkv -o out --device cuda:99", "not available"),
        ("train clip.mkv -o out --factors many", "not a valid integer"),
        ("train clip.mkv -o model", "use --force"),
        ("train clip.mkv -o ./clip.mkv --force", "is an input"),
        ("train clip.mkv -o link --force", "is an input"),
        ("train clip.mkv -o folder --force", "is a folder"),
        ("train clip.mkv -o model/out", "cannot write"),
        ("info clip.mkv", "damaged or not a dyntex model"),
        ("synthesize model -o model --force", "is an input"),
        ("synthesize model -o out --steps 0", "steps must be"),
        ("synthesize model -o out --latents clip.mkv", "clip.mkv"),
        ("info model --device cpu", "without MODEL"),
        ("restore clip.mkv --model model -o new/frames/ --value-range 9:3", "value_range must be"),
        ("degrade clip.mkv --model model -o new/low.npy --bitrate 50", "must end in .mkv"),
        ("synthesize model -o out --seed -1", "seed must be"),
        ("degrade clip.mkv --model model -o out.mkv --missing 390:410", "past the end"),
        ("degrade clip.mkv --model model -o out.mkv --noise nan", "noise must be"),
        ("degrade clip.mkv --model model -o out.mp4", "must end in .mkv"),
        ("degrade clip.mkv --model model -o out.mkv --scale auto", "needs --bitrate"),
        ("restore clip.mkv --model model -o new/out.avi", "must end in one of .mp4, .mov, .mkv, .webm, .gif"),
        ("synthesize model -o out.txt", "must end in one of"),
        ("evaluate clip.mkv --model model -o out.png", "must end in one of"),
        ("restore clip.mkv --model model -o out --realism 1.5", "realism must be a number from 0 to 1"),
        ("restore clip.mkv --model model -o out --realism 1 --filter kalman", "kalman adds no detail"),
        ("restore clip.mkv --model model -o out --realtime", "for a pipe"),
        ("degrade clip.mkv --model model -o out.mkv --scale 5", "one of 16, 8, 4"),
        ("degrade clip.mkv --model model -o out.mkv --bitrate 0", "bitrate must be"),
        ("degrade clip.mkv --model sound.wav -o out.mkv", "not a dyntex model"),
        ("experiment prediction model -o out --filters pkf,best", "got 'best'"),
        ("experiment prediction model -o out --batch 99999999", "memory"),
        ("experiment oscillator -o out --filters stationary", "spectral radius is 1.000025"),
        ("filter model clip.mkv -o model --force", "is an input"),
    ],
)
def test_a_refusal_is_one_line_and_changes_no_file(line, message, here, capsys):
    (here / "empty.mp4").touch()
    (here / "folder").mkdir()
    (here / "link").symlink_to("clip.mkv")
    if "sound.wav" in line:
        ffmpeg("-f", "lavfi", "-i", "sine=d=0.1", "sound.wav")

    def files():
        return {path: path.is_file() and path.read_bytes() for path in here.rglob("*")}

    before = files()
    assert run(line.split()) != 0
    out, err = capsys.readouterr()
    assert not out and err.startswith("error: ") and err.count("\n") == 1 and message in err
    assert files() == before


def assert_nothing_lost(here, leftovers=False):
    assert (here / "old.mp4").read_text() == "earlier"
    assert leftovers or sorted(os.listdir()) == ["clip.mkv", "model", "old.mp4"]


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["SIGINT", "SIGTERM", "SIGKILL", "encoder"])
def test_a_stopped_job_keeps_the_earlier_file_and_leaves_no_ffmpeg(victim, here):
    (here / "old.mp4").write_text("earlier")
    arguments = ["synthesize", "model", "-o", "old.mp4", "--force", "-q", "--steps", "9000000"]
    process, deadline = (
        subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE, text=True),
        time.monotonic() + 60,
    )
    while not list(here.glob(".*partial")):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)
    (encoder,) = psutil.Process(process.pid).children()
    encoder.kill() if victim == "encoder" else process.send_signal(getattr(signal, victim))
    err = process.communicate(timeout=60)[1]
    assert process.returncode != 0
    assert victim == "SIGKILL" or (err.startswith("error: ") and err.count("\n") == 1)
    with contextlib.suppress(psutil.NoSuchProcess):
        while encoder.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.02)
    assert_nothing_lost(here, leftovers=victim == "SIGKILL")


@pytest.mark.slow
@pytest.mark.parametrize("line", ["synthesize model --steps 2000", "train clip.mkv --factors 4 --no-detail"])
def test_a_full_disk_keeps_the_earlier_file(line, here):
    (here / "old.mp4").write_text("earlier")
    done = subprocess.run(
        [*COMMAND, *line.split(), "-o", "old.mp4", "--force", "-q"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "old.mp4" in done.stderr
    assert_nothing_lost(here)


@pytest.mark.slow
def test_an_encoder_that_fails_at_the_very_end_spoils_no_experiment(here, monkeypatch, tmp_path_factory):
    failing = tmp_path_factory.mktemp("bin") / "ffmpeg"
    failing.write_text(f'#!/bin/sh\n"{FFMPEG}" "$@"\nexit 3\n')
    failing.chmod(0o755)
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(failing))
    (here / "out").mkdir()
    (here / "out" / "metrics.json").write_text("earlier")
    with pytest.raises(dyntex.DyntexError, match="status 3"):
        dyntex.video_experiment("prediction", "model", "out", filters="kalman", batch=2, force=True)
    assert os.listdir("out") == ["metrics.json"] and (here / "out" / "metrics.json").read_text() == "earlier"


@pytest.mark.slow
def test_restore_answers_each_frame_on_a_pipe_before_the_next_arrives(here, scene):
    restorer = dyntex.Restorer(dyntex.TextureModel.load("model"))
    command = [*COMMAND, "restore", "-", "--model", "model", "-o", "-", "-q", "--device", "cpu"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for y in block_luma(scene[300:304]).round().astype(np.uint8):
            process.stdin.write(y.tobytes())
            process.stdin.flush()
            assert process.stdout.read(96 * 64 * 3) == restorer.step(y).numpy().tobytes()
        process.stdin.close()
    assert process.returncode == 0


def test_info_describes_the_installation_and_a_model_from_arrays(here, capsys):
    assert run(["info", "--device", "cpu"]) == 0
    assert re.search(rf"torch +{re.escape(torch.__version__)}.*\ndevice +cpu", capsys.readouterr().out)
    assert run(["info", "--json", "--device", "cpu"]) == 0
    assert json.loads(capsys.readouterr().out)["device"] == "cpu"
    loadings = np.random.default_rng(0).normal(size=(2, 32, 32, 3))
    dyntex.TextureModel.from_arrays(mean=np.full((32, 32, 3), 100.0), loadings=loadings, A=0.5 * np.eye(2)).save("own")
    assert run(["info", "own"]) == 0
    out = capsys.readouterr().out
    assert "spectral radius     0.5000" in out and "frames per factor" not in out and "None" not in out


def test_train_sets_and_reports_the_range_of_values(here, scene, capsys):
    np.save("deep.npy", 7000 + 4 * scene[:30, 32:, :32, 0].astype(np.uint16))
    line = "train deep.npy -o deep --factors 2 --no-detail --value-range 7000:8020"
    assert run(line.split()) == 0
    assert "value range         7000:8020" in capsys.readouterr().out
    mean = dyntex.TextureModel.load("deep").decode(torch.zeros(1, 2))[0, ..., 0]
    assert np.abs(mean.numpy() - scene[:30, 32:, :32, 0].mean(0)).mean() < 1


def test_an_unexpected_error_is_one_line_with_the_versions(here, capsys, monkeypatch):
    monkeypatch.setattr(dyntex.TextureModel, "load", lambda path: [][0])
    assert run(["info", "model"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert all(word in line for word in ("IndexError", f"numpy {np.__version__}", "av ", "DYNTEX_TRACEBACK=1"))
    monkeypatch.setenv("DYNTEX_TRACEBACK", "1")
    with pytest.raises(IndexError):
        run(["info", "model"])
