"""Running the same work under this checkout and under an earlier commit, which git provides, in turns."""

import statistics
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
RELEASED = "a23859c"
# The set-up defines `work`. Each line on the input runs it once, and is answered.
_SERVE = """
import sys
for _ in sys.stdin:
    work()
    print(flush=True)
"""


class Race(NamedTuple):
    earlier: float  # median seconds
    present: float
    speed_up: float  # the median of each turn's ratio


def checked_out(commit: str, folder: Path) -> Path:
    """Build the package as it was at `commit`, with its C kernel, and return the folder to import it from."""
    subprocess.run(["git", "-C", ROOT, "archive", "-o", folder / "source.tar", commit], check=True)
    with tarfile.open(folder / "source.tar") as archive:
        archive.extractall(folder / "source", filter="data")
    install = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--no-deps", "--python", sys.executable]
    subprocess.run([*install, "--target", folder / "built", folder / "source"], check=True)
    return folder / "built"


def python_in(source: Path) -> list[object]:
    return ["env", f"PYTHONPATH={source}:{Path(__file__).parent}", sys.executable, "-P"]


def _turn(worker: subprocess.Popen) -> float:
    time.sleep(0.2)  # lets the other's threads stop spinning
    start = time.perf_counter()
    print(file=worker.stdin, flush=True)
    if not worker.stdout.readline():
        sys.exit(f"failed: {worker.args}")
    return time.perf_counter() - start


def race(earlier: Path, set_ups: tuple[str, str], turns: int) -> Race:
    """`set_ups` are Python code, for the earlier source and for this one. A first turn warms both up."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    old, new = (
        [*python_in(source), "-c", code + _SERVE] for source, code in zip((earlier, ROOT), set_ups, strict=True)
    )
    with subprocess.Popen(old, **pipes) as first, subprocess.Popen(new, **pipes) as second:
        _, *times = [(_turn(first), _turn(second)) for _ in range(1 + turns)]
    return Race(*map(statistics.median, zip(*times, strict=True)), statistics.median(a / b for a, b in times))
