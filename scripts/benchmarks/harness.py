"""Timing, memory and reporting for the benchmarks. Each prints its figures beside their targets."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import imageio_ffmpeg
import psutil

import dyntex
from dyntex.video.writing import encode

FFMPEG = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-v", "error", "-y"]
DYNTEX = [sys.executable, "-m", "dyntex"]
missed: list[str] = []


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The best of `repeats` runs."""
    times = []
    for _ in range(repeats):
        time.sleep(0.2)  # lets the last run's worker threads stop spinning
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def medians(works: dict[str, Callable[[], object]]) -> dict[str, float]:
    """Of five runs each, taken in turns so that all meet the same machine. One that takes over 3 s runs once."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(5):
        for name, work in works.items():
            if not times[name] or times[name][0] < 3:
                times[name].append(seconds(work))
    return {name: statistics.median(found) for name, found in times.items()}


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def measured(*command: object, stdin: object = None) -> Cost:
    """Seconds, and peak resident GB of a command together with its children, sampled every 10 ms."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(list(map(str, command)), stdin=stdin, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            # A child that has not yet replaced its parent's image would count the same memory twice.
            family = [process, *(child for child in process.children() if child.exe() != process.exe())]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        except psutil.Error:
            pass
        time.sleep(0.01)
    if process.returncode:
        sys.exit(f"failed: {command}")
    return Cost(time.perf_counter() - start, peak / 1e9)


def report(name: str, value: float, at_least: float | None = None, at_most: float | None = None) -> None:
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    target = " ".join(f"{sign} {bound:g}" for sign, bound in ((">=", at_least), ("<=", at_most)) if bound is not None)
    print(f"{name:<66} {value:>9.4g}  {target}{'' if met else '  MISSED'}", flush=True)
    if not met:
        missed.append(name)


def finish() -> None:
    print(f"{os.cpu_count()} cores; {len(missed)} targets missed")
    sys.exit(bool(missed))


def encoder_seconds(raw: Path, model: "dyntex.TextureModel") -> float:
    """What ffmpeg alone needs for a file of raw 4:2:0 frames, with dyntex's settings."""
    arguments = encode.arguments(
        encode.Encoding((model.width, model.height), model.fps), raw.with_suffix(".mp4"), str(raw)
    )
    return seconds(lambda: subprocess.run([*FFMPEG, *arguments, raw.with_suffix(".mp4")], check=True), 3)
