"""The sender and the receiver over simulated hours, fed as fast as they can go, with sound, stills and outages.

The camera's header says 30 frames/s, but it sends 29.5, and is out for 3 seconds in every minute.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import av
import numpy as np
import psutil

import dyntex
from dyntex.experiments.lake import render_lake
from harness import DYNTEX, FFMPEG, finish, report

SIDE = 64
RATE = 29.5
NUT = ["-syncpoints", "none", "-strict", "experimental", "-write_index", "0", "-f", "nut"]
MOST_BYTES_A_FRAME = 100  # NUT's syncpoints, for comparison, take 480


def camera(clip: Path, seconds: float, side: int, *container: str) -> subprocess.Popen:
    timing = f"scale={side}:{side},settb=1/1000,setpts=N/{RATE}/TB,select='not(between(mod(t,60),30,33))'"
    sources = ["-stream_loop", "-1", "-i", clip, "-f", "lavfi", "-i", "sine=440:r=8000"]
    codecs = ["-c:v", "rawvideo" if "nut" in container else "ffv1", "-c:a", "pcm_s16le"]
    options = ["-vf", timing, "-fps_mode", "passthrough", "-enc_time_base:v", "1/1000", "-t", str(seconds)]
    return subprocess.Popen([*FFMPEG, *sources, *options, *codecs, *container, "-"], stdout=subprocess.PIPE)


def watch(
    name: str, command: list[object], source: subprocess.Popen, frames: float, meanwhile: Callable[[], object]
) -> None:
    process = psutil.Popen([*DYNTEX, *map(str, command), "-q"], stdin=source.stdout)
    memory = []
    policies = set()
    while process.poll() is None:
        try:
            memory.append(process.memory_info().rss + sum(child.memory_info().rss for child in process.children()))
            if sys.platform == "linux":
                policies |= {os.sched_getscheduler(thread.id) for thread in process.threads()}
        except (psutil.Error, OSError):
            pass
        meanwhile()
        time.sleep(0.25)
    if process.returncode or source.wait():
        sys.exit(f"failed: {command}")
    early, late = (np.median(tenth) for tenth in np.array_split(memory, 10)[3::5])
    report(f"{name}: memory, MB", late / 1e6)
    report("  growth, bytes a frame", (late - early) / (frames / 2), at_most=MOST_BYTES_A_FRAME)
    report("  scheduling policies other than the normal one", len(policies - {0}), at_most=0)


def sender(folder: Path, seconds: float) -> None:
    command = ["degrade", "-", "--model", folder / "model", "--scale=auto", "--bitrate=30", "-o", folder / "sent.mkv"]
    watch("sender", command, camera(folder / "lake.mp4", seconds, SIDE, *NUT), RATE * seconds, lambda: None)
    with av.open(str(folder / "sent.mkv")) as container:
        last = max(packet.pts * packet.time_base for packet in container.demux() if packet.pts is not None)
    report("  frames by which its time is off", abs(float(last) - seconds) * 30, at_most=2)


def receiver(folder: Path, seconds: float) -> None:
    still = folder / "still.png"
    subprocess.run([*FFMPEG, "-i", folder / "lake.mp4", "-frames:v", "1", still], check=True)
    command = ["restore", "-", "--model", folder / "model", "--still", still, "--mark-gaps", "--segment", 600]
    command += ["--log", folder / "log", "-o", folder / "recordings" / "camera.mp4"]
    watch(
        "receiver",
        command,
        camera(folder / "lake.mp4", seconds, SIDE // 2, "-f", "matroska"),
        RATE * seconds,
        still.touch,
    )
    frames = 0
    for file in (folder / "recordings").iterdir():
        with av.open(str(file)) as container:
            frames += sum(packet.size > 0 for packet in container.demux(video=0))
    events = [json.loads(line) for line in (folder / "log").read_text().splitlines()]
    outages = sum(event["event"] == "gap_end" and event["frames"] > 30 for event in events)
    report("  frames by which its time is off", abs(frames - 30 * seconds), at_most=2)
    report("  outages that the log lacks", abs(outages - seconds // 60), at_most=0)


if __name__ == "__main__":
    ends = {end.__name__: end for end in (sender, receiver)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=60, help="of the stream's time; a short run overstates growth")
    parser.add_argument("--only", choices=ends, nargs="+", default=list(ends))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        place = Path(scratch)
        render_lake(place / "lake.mp4", SIDE, 300)
        dyntex.TextureModel.fit(place / "lake.mp4", factors=8).save(place / "model")
        for name in options.only:
            ends[name](place, 60 * options.minutes)
    finish()
