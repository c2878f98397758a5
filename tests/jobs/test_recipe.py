"""The manual's live recipe, as printed, over a local link that is slow, stalls and breaks."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from footage import FFMPEG, read_video, step_sizes

MANUAL = Path(__file__).parents[2] / "docs" / "live.md"
FPS = 24
# It carries 150 kbit/s. The first connection stalls for a second, and then breaks in the middle of a frame.
LINK = """
import os, sys, time
first = not os.path.exists("connected")
open("connected", "a").close()
start = None
while data := os.read(0, 1000):
    start = start or time.monotonic()
    time.sleep(len(data) * 8 / 150e3)
    age = time.monotonic() - start
    if first and 2 < age < 3:
        time.sleep(1)
    if age > 4:
        os.write(1, data[:-20])
        break
    os.write(1, data)
if not first:
    open("done", "w").close()
    time.sleep(100)
"""


@pytest.mark.slow
def test_the_receiver_and_its_recording_run_on(model, model_file, clip, tmp_path):
    receiver, sender = re.findall(r"```bash\n(.*?)```", MANUAL.read_text(), re.S)[:2]
    (tmp_path / "link.py").write_text(LINK)
    (tmp_path / "scene.safetensors").symlink_to(model_file)
    stand_ins = f"""
        dyntex() {{ "{sys.executable}" -m dyntex "$@"; }}
        ffmpeg() {{ "{FFMPEG}" -v quiet -nostdin -re "$@"; }}
        ssh() {{ shift; "{sys.executable}" link.py | eval "$*"; }}
        CAMERA="{clip}"
    """

    def start(script, log):
        command = ["bash", "-c", stand_ins + script]
        return subprocess.Popen(command, cwd=tmp_path, stderr=log, start_new_session=True)

    def wait_for(name):
        deadline = time.monotonic() + 100
        while not (tmp_path / name).exists():
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return time.monotonic()

    with start(receiver, subprocess.PIPE) as receiving:
        try:
            wait_for("link")
            with start(sender, subprocess.DEVNULL) as sending:
                try:
                    began = wait_for("connected")
                    seconds = wait_for("done") - began
                finally:
                    os.killpg(sending.pid, signal.SIGKILL)
        finally:
            os.killpg(receiving.pid, signal.SIGINT)
        log = receiving.stderr.read().decode()

    frames = read_video(tmp_path / "recording.mp4", 96, 64)
    assert f"{len(frames)} frames" in log
    gaps = [int(stop) - int(start) for start, stop in re.findall(r"(\d+):(\d+)", log.splitlines()[-1])]
    assert 7 * FPS < len(frames) < (seconds + 1) * FPS and len(frames) - sum(gaps) > 6 * FPS
    assert np.median(step_sizes(frames)) > 1
