"""A restored file says what it is: tags, labels and the log."""

import io
import json
import subprocess
import sys
import time

import av
import numpy as np
import pytest

import dyntex
from footage import block_luma, read_video, write_video

HOSTILE = "a=b; $(x) 'q' \"d\" \\ %{pts}\nline"


@pytest.fixture(scope="module")
def levels(observed):
    return observed.round().astype(np.uint8)


def tags(path):
    with av.open(str(path)) as container:
        return {name.lower(): value for name, value in container.metadata.items()}


def events(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "webm"])
def test_tags_list_the_invented_frames_and_cross_both_ends_as_text(suffix, model, scene, tmp_path):
    given = {"title": HOSTILE, "location": "+48.8577+002.2950/", "creation_time": "2020-01-02T03:04:05.000000Z"}
    options = [word for name, value in given.items() for word in ("-metadata", f"{name}={value}")]
    clip = write_video(tmp_path / "clip.mkv", scene[300:340], "-c:v", "ffv1", *options)
    dyntex.degrade(clip, model, tmp_path / "low.mkv", missing="17:21,30:35")
    dyntex.restore(tmp_path / "low.mkv", model, tmp_path / f"out.{suffix}")
    found = tags(tmp_path / f"out.{suffix}")
    assert "dyntex" in found["comment"] and found["description"].endswith("17:21,30:35")
    assert given.items() <= found.items()
    assert len(read_video(tmp_path / f"out.{suffix}", 96, 64)) == 40


@pytest.mark.parametrize("to_file", [False, True])
def test_only_invented_frames_are_labelled_and_the_label_counts_up(to_file, model, levels, tmp_path):
    def restored(**options):
        output = tmp_path / "out.mkv" if to_file else io.BytesIO()
        dyntex.restore(io.BytesIO(levels[:40].tobytes()), model, output, missing="10:30", crf=1, force=True, **options)
        if to_file:
            return read_video(output, 96, 64)
        return np.frombuffer(output.getvalue(), np.uint8).reshape(-1, 64, 96, 3).astype(float)

    marked = restored(mark_gaps=True)
    changed = np.abs(marked - restored()).max(-1) > 40
    assert np.flatnonzero(changed.any((1, 2))).tolist() == list(range(10, 30))
    assert not changed[:, 32:].any() and np.abs(marked[10, :10] - marked[29, :10]).max() > 100


def test_the_restorer_says_whether_it_invented_the_last_frame(model, observed):
    restorer = dyntex.Restorer(model)
    steps = [observed[0], None, np.full((4, 6), np.nan), observed[3]]
    assert [(restorer.step(y), restorer.invented)[1] for y in steps] == [False, True, True, False]


@pytest.mark.filterwarnings("ignore:the picture is flat")
def test_the_log_has_each_gap_with_its_cause(model, levels, tmp_path):
    filled = levels.copy()
    filled[50:60] = 128
    holes = ["-vf", "select='not(between(n,20,29))'", "-fps_mode", "passthrough", "-c:v", "ffv1"]
    low = write_video(tmp_path / 'lo"w\n.mkv', filled, *holes, fps=20)
    dyntex.restore(low, model, tmp_path / "out.mp4", missing="80:85", log=tmp_path / "log")
    found = events(tmp_path / "log")
    gaps = [(one["event"], one["frame"], one["time"], one["cause"]) for one in found if "cause" in one]
    assert gaps == [
        (event, frame, frame / 20, cause)
        for cause, ends in {"lost": (20, 30), "flat": (50, 60), "requested": (80, 85)}.items()
        for event, frame in zip(("gap_start", "gap_end"), ends, strict=True)
    ]
    assert found[0]["source"] == str(low) and found[-1]["event"] == "end"
    assert any("flat from frame 50" in one.get("message", "") for one in found)
    assert 0.9 < next(one["fit"] for one in found if one["event"] == "fit") <= 1


def test_the_log_survives_a_kill(model_file, levels, tmp_path):
    log = tmp_path / "log"
    arguments = ["restore", "-", "--model", model_file, "-o", "-", "--log", log, "--input-format", "raw"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-m", "dyntex", *arguments], **pipes) as process:
        process.stdin.write(levels[:10].tobytes() + bytes(5 * 24))
        process.stdin.flush()
        deadline = time.monotonic() + 90
        while not (log.exists() and "gap_start" in log.read_text()) and time.monotonic() < deadline:
            time.sleep(0.05)
        process.kill()
    assert {"event": "gap_start", "frame": 10}.items() <= events(log)[-1].items()


def test_the_log_replaces_neither_an_input_nor_the_video(model, scene, tmp_path):
    low = write_video(tmp_path / "low.mkv", block_luma(scene[:3]).astype(np.uint8))
    for log in (low, tmp_path / "out.mp4"):
        with pytest.raises(dyntex.DyntexError):
            dyntex.restore(low, model, tmp_path / "out.mp4", log=log, force=True)
    assert len(read_video(low, 6, 4)) == 3
