"""A restoration that is stopped, repeated or short of disk space loses no frame, and never reads its own output."""

import io
import json
import os
import re
import signal
from itertools import count

import av
import numpy as np
import pytest

import dyntex
from cases import mostly_slow
from dyntex.cli import run
from dyntex.restoration.pipeline import Pipeline
from footage import FFMPEG, header, read_video, write_video


@pytest.fixture
def here(tmp_path, monkeypatch, model_file, levels):
    """The working folder, with `model` and with `cam/`, which holds three segments of 10 frames."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model").symlink_to(model_file)
    (tmp_path / "cam").mkdir()
    for number in range(3):
        write_video(tmp_path / "cam" / f"{number}.mkv", levels[10 * number : 10 * number + 10])
    return tmp_path


def restore(line):
    return run(["restore", "cam", "--model", "model", "--filter", "kalman", "-q", *line.split()])


def interrupt_in_frame(number, monkeypatch):
    step, calls = Pipeline.step, count()

    def interrupted(*arguments):
        if next(calls) == number:
            os.kill(os.getpid(), signal.SIGINT)
        return step(*arguments)

    monkeypatch.setattr(Pipeline, "step", interrupted)


def length(path):
    if path.is_dir():
        return len(list(path.glob("*.png")))
    return len(np.load(path) if path.suffix == ".npy" else read_video(path, 96, 64))


def invented_in_the_source(log):
    """Return the source's numbers of the frames that the runs of this log have invented."""
    numbers = []
    for event in map(json.loads, log.read_text().splitlines()):
        if event["event"] == "start":
            first = event["first_frame"]
        elif event["event"] == "gap_end":
            numbers += range(first + event["first_frame"], first + event["frame"])
    return numbers


@mostly_slow(
    ("name", "partial", "missing", "invented"),
    [
        ("out.mp4", "out.partial-2-14.mp4", "1:3,10:15,20:22", [3, 4, *range(12, 17), 22, 23]),
        ("frames/", "frames.partial-2-14", "1:3", [3, 4]),
        ("out.npy", "out.partial-2-14.npy", "25:", [27, 28, 29]),
        ("out.mkv", "out.partial-2-14.mkv", "12:13", [14]),
    ],
    quick=(0, 1),
)
def test_the_printed_advice_restores_exactly_the_rest(name, partial, missing, invented, here, monkeypatch, capsys):
    interrupt_in_frame(11, monkeypatch)
    assert restore(f"-o cam/{name} --log log --frames 2: --missing {missing}") == 128 + signal.SIGINT
    advice = re.search(r"go on with (.*)", capsys.readouterr().err)[1]
    assert restore(f"-o cam/{name} --log log {advice}") == 0
    assert (length(here / "cam" / partial), length(here / "cam" / name)) == (12, 16)
    assert invented_in_the_source(here / "log") == invented
    events = map(json.loads, (here / "log").read_text().splitlines())
    kept = [event["file"] for event in events if event["event"] == "end"]
    assert kept == [f"cam/{partial}", f"cam/{name}".rstrip("/")]


def test_a_finished_output_in_the_folder_is_not_footage(here):
    for line in ("-o cam/a.mp4 --frames 0:3", "-o cam/b.mkv --frames 27:", "-o cam/a.mp4 --frames 26: --force"):
        assert restore(line) == 0
    assert (length(here / "cam" / "a.mp4"), length(here / "cam" / "b.mkv")) == (4, 3)
    assert restore("-o cam/0.mkv --force") == 1


def test_a_disk_that_fills_in_the_closing_copy_costs_no_frame_and_tells_no_lie(here, monkeypatch, capsys):
    failing = here / "ffmpeg"
    failing.write_text(
        '#!/bin/sh\ncase "$*" in *ffmetadata*) echo "No space left on device" >&2; exit 1;; esac\n'
        f'exec "{FFMPEG}" "$@"\n'
    )
    failing.chmod(0o755)
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(failing))
    restore("-o out.mp4 --frames 0:10 --missing 4:7 --log log")
    err = capsys.readouterr().err
    assert length(here / "out.mp4") == 10 and "No space left" in err and "4:7" in err
    with av.open("out.mp4") as container:
        assert "not listed" in container.metadata["description"], header("out.mp4")
    assert invented_in_the_source(here / "log") == [4, 5, 6]


def test_a_recording_with_sound_names_the_full_disk_and_logs_it(model, levels, tmp_path, monkeypatch):
    sound = ["-f", "lavfi", "-i", "sine=d=4", "-c:v", "ffv1", "-c:a", "pcm_s16le"]
    stream = io.BytesIO(write_video(tmp_path / "low.mkv", levels, *sound).read_bytes())
    failing = tmp_path / "ffmpeg"
    failing.write_text('#!/bin/sh\necho "No space left on device" >&2\nexit 1\n')
    failing.chmod(0o755)
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(failing))
    with pytest.raises(dyntex.DyntexError, match="No space left"):
        dyntex.restore(stream, model, tmp_path / "out.mp4", filter="kalman", log=tmp_path / "log")
    last = json.loads((tmp_path / "log").read_text().splitlines()[-1])
    assert last["event"] == "error" and "No space left" in last["message"]
