"""Training and the default Restorer beside those of an earlier commit, which git provides. They run in turns."""

import argparse
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

from harness import FFMPEG, finish, measured, report

ROOT = Path(__file__).parents[1]
TRAINED = 400  # frames
RESTORED = 60
TURNS = 7
# Each line on its input makes it restore the observations once, and answer.
WORKER = """
import sys, numpy, dyntex
restorer = dyntex.Restorer(dyntex.TextureModel.load(sys.argv[1]), noise=2)
observations = numpy.load(sys.argv[2])
for _ in sys.stdin:
    for y in observations:
        restorer.step(y)
    print(flush=True)
"""


def python_in(source: Path) -> list[object]:
    return ["env", f"PYTHONPATH={source}", sys.executable, "-P"]


def checked_out(commit: str, folder: Path) -> Path:
    subprocess.run(["git", "-C", ROOT, "archive", "-o", folder / "source.tar", commit, "dyntex"], check=True)
    with tarfile.open(folder / "source.tar") as archive:
        archive.extractall(folder / "source", filter="data")
    return folder / "source"


def observations(clip: Path, width: int, height: int) -> np.ndarray:
    blocks = f"trim=start_frame={TRAINED},scale={width // 16}:{height // 16}:flags=area,format=gray"
    command = [*FFMPEG, "-i", clip, "-vf", blocks, "-fps_mode", "passthrough", "-f", "rawvideo", "-"]
    levels = np.frombuffer(subprocess.run(command, check=True, capture_output=True).stdout, np.uint8)
    levels = levels.reshape(-1, height // 16, width // 16)
    return levels + 2 * np.random.default_rng(0).standard_normal(levels.shape)


def turn(worker: subprocess.Popen) -> float:
    time.sleep(0.2)  # lets the other's threads stop spinning
    start = time.perf_counter()
    print(file=worker.stdin, flush=True)
    if not worker.stdout.readline():
        sys.exit(f"failed: {worker.args}")
    return time.perf_counter() - start


def compare(clip: Path, size: str, sources: dict[str, Path], folder: Path) -> None:
    width, height = map(int, size.split("x"))
    cover = f"scale={size}:force_original_aspect_ratio=increase,crop={width}:{height},setsar=1"
    cut = folder / "clip.mp4"
    subprocess.run(
        [*FFMPEG, "-i", clip, "-vf", cover, "-frames:v", str(TRAINED + RESTORED), "-crf", "12", cut], check=True
    )
    np.save(folder / "y.npy", observations(cut, width, height))
    training = {}
    commands = {}
    for number, (name, source) in enumerate(sources.items()):
        model = folder / f"model{number}"
        train = ["-m", "dyntex", "train", cut, "-o", model, "--size=full", f"--frames=0:{TRAINED}", "--force", "-q"]
        training[name] = measured(*python_in(source), *train)
        report(f"{size}, {name}: train, seconds", training[name].seconds)
        report("  peak GB", training[name].gigabytes, at_most=5 if source == ROOT else None)
        report("  model file, MB", model.stat().st_size / 1e6)
        commands[name] = [*python_in(source), "-c", WORKER, model, folder / "y.npy"]

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    earlier, present = sources
    with subprocess.Popen(commands[earlier], **pipes) as first, subprocess.Popen(commands[present], **pipes) as second:
        _, *turns = [(turn(first), turn(second)) for _ in range(1 + TURNS)]
    for name, times in zip(sources, zip(*turns, strict=True), strict=True):
        report(f"{size}, {name}: Restorer, frames/s", RESTORED / statistics.median(times))
    report("  times as fast", statistics.median(old / new for old, new in turns), at_least=2)
    report("  time to train, ratio", training[present].seconds / training[earlier].seconds, at_most=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, help=f"of {TRAINED + RESTORED} frames or more")
    parser.add_argument("--against", default="bd5870e", help="the commit; the targets are for the default, version 0.2")
    parser.add_argument("--sizes", nargs="+", default=["512x512", "1280x720"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        both = {options.against: checked_out(options.against, Path(scratch)), "this checkout": ROOT}
        for one in options.sizes:
            compare(options.clip, one, both, Path(scratch))
    finish()
