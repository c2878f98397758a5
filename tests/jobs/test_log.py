"""The log is the record of what was invented: it is complete, it is only appended to, and a refusal leaves it alone."""

import io
import json
import os
import resource
import subprocess
import sys
import time

import pytest

import dyntex
from dyntex.cli import run
from footage import read_video, write_video

EARLIER = '{"event": "end", "frame": 7}\n'


@pytest.fixture
def here(tmp_path, monkeypatch, model_file):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model").symlink_to(model_file)
    return tmp_path


def events(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def restore(line):
    return run(["restore", "--model", "model", "--filter", "kalman", "-q", *line.split()])


def test_the_log_has_each_gap_with_its_cause(model, levels, tmp_path):
    filled = levels[:45].copy()
    filled[25:30] = 128
    holes = ["-vf", "select='not(between(n,10,14))'", "-fps_mode", "passthrough", "-c:v", "ffv1"]
    low = write_video(tmp_path / 'lo"w\n.mkv', filled, *holes, fps=20)
    with pytest.warns(dyntex.DyntexWarning, match="flat from frame 25"):
        dyntex.restore(low, model, io.BytesIO(), missing="40:", log=tmp_path / "log", filter="kalman")
    found = events(tmp_path / "log")
    gaps = [(one["event"], one["frame"], one["time"], one["cause"]) for one in found if "cause" in one]
    assert gaps == [
        (event, frame, frame / 20, cause)
        for cause, ends in {"lost": (10, 15), "flat": (25, 30), "requested": (40, 45)}.items()
        for event, frame in zip(("gap_start", "gap_end"), ends, strict=True)
    ]
    assert found[0]["source"] == str(low) and found[-1]["event"] == "end"
    assert any("flat from frame 25" in one.get("message", "") for one in found)
    assert 0.9 < next(one["fit"] for one in found if one["event"] == "fit") <= 1


@pytest.mark.parametrize(("earlier", "force"), [(EARLIER, ""), (EARLIER + '{"event": "ga', "--force")])
def test_a_later_run_appends_to_the_log(earlier, force, here, levels):
    write_video(here / "low.mkv", levels[:8])
    (here / "log").write_text(earlier)
    assert restore(f"low.mkv -o out.mp4 --log log --frames 5: {force}") == 0
    text = (here / "log").read_text()
    assert text.startswith(earlier)
    added = [json.loads(line) for line in text.splitlines()[len(earlier.splitlines()) :]]
    assert (added[0]["event"], added[0]["first_frame"], added[-1]["event"], added[-1]["frame"]) == (
        "start",
        5,
        "end",
        3,
    )


def test_a_restarted_segment_receiver_needs_no_force_and_loses_nothing(model, levels, tmp_path):
    output, log = tmp_path / "recordings" / "camera.mp4", tmp_path / "logs" / "camera.jsonl"
    for count in (4, 6):
        dyntex.restore(io.BytesIO(levels[:count].tobytes()), model, output, segment=60, log=log, filter="kalman")
    files = [one["file"] for one in events(log) if one["event"] == "segment"]
    assert [len(read_video(file, 96, 64)) for file in files] == [4, 6]
    assert [one["frame"] for one in events(log) if one["event"] == "end"] == [4, 6]


@pytest.mark.parametrize(
    "mistake", ["typo.mkv", "low.mkv --model typo", "low.mkv --frames 50:", "low.mkv --missing 9:12", "square.mkv"]
)
def test_a_refused_run_creates_and_changes_nothing(mistake, here, levels):
    write_video(here / "low.mkv", levels[:3])
    write_video(here / "square.mkv", levels[:3, :, :2].repeat(60, 1).repeat(120, 2))
    (here / "log").write_text(EARLIER)
    before = sorted(os.listdir())
    for log in ("log", "logs/new"):
        assert restore(f"{mistake} -o videos/out.mp4 --log {log} --force") == 1
    assert (here / "log").read_text() == EARLIER and sorted(os.listdir()) == before


@pytest.mark.parametrize("log", ["low.mkv --force", "out.mp4 --force", "other.mkv --force", "notes.txt"])
def test_the_log_spoils_no_other_file(log, here, levels):
    (here / "other.mkv").write_bytes(write_video(here / "low.mkv", levels[:3]).read_bytes())
    (here / "notes.txt").write_text("a shopping list")
    before = {path: path.read_bytes() for path in here.iterdir()}
    assert restore(f"low.mkv -o out.mp4 --log {log}") == 1
    assert {path: path.read_bytes() for path in here.iterdir()} == before


def test_a_failure_is_logged_in_place_of_the_end(model, levels, tmp_path):
    class Closed(io.BytesIO):
        def write(self, data):
            raise BrokenPipeError(32, "the player has gone")

    with pytest.raises(BrokenPipeError):
        dyntex.restore(io.BytesIO(levels[:3].tobytes()), model, Closed(), log=tmp_path / "log", missing="0:2")
    found = events(tmp_path / "log")
    assert [one["event"] for one in found] == ["start", "gap_start", "gap_end", "error"]
    assert "the player has gone" in found[-1]["message"]


@pytest.mark.parametrize("recovers", [False, True])
def test_a_log_on_a_full_disk_does_not_stop_the_video(recovers, model, levels, tmp_path):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)

    class Screen(io.BytesIO):
        def flush(self):
            is_full = not (recovers and self.tell() > 6 * 96 * 64 * 3)
            resource.setrlimit(resource.RLIMIT_FSIZE, (2**24 + 50, usual[1]) if is_full else usual)

    log, screen = tmp_path / "log", Screen()
    log.write_text(EARLIER + "\n" * (2**24 - 300))
    try:
        with pytest.warns(dyntex.DyntexWarning, match="cannot write the log"):
            try:
                dyntex.restore(io.BytesIO(levels[:10].tobytes()), model, screen, log=log, missing="2:4")
                error = ""
            except dyntex.DyntexError as raised:
                error = str(raised)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert len(screen.getvalue()) == 10 * 96 * 64 * 3 and ("lacks" in error) != recovers
    if recovers:
        names = [json.loads(line)["event"] for line in log.read_bytes()[2**24 - 280 :].strip().splitlines()]
        assert [name for name in names if name != "warning"] == ["start", "gap_start", "gap_end", "fit", "end"]


@pytest.mark.slow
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
