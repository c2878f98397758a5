"""Each job alone, and then twice side by side. A fair share of a full machine is twice the time."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from harness import DYNTEX, finish, report


def together(command: Callable[[int], list[object]], copies: int) -> float:
    start = time.perf_counter()
    running = [
        subprocess.Popen(list(map(str, command(copy))), stdout=subprocess.PIPE, text=True) for copy in range(copies)
    ]
    for process in running:
        output = process.communicate()[0]
        if process.returncode and "targets missed" not in output:
            sys.exit(f"failed: {process.args}")
    return time.perf_counter() - start


if __name__ == "__main__":
    names = ["train", "restore", "filters", "demo"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--only", choices=names, nargs="+", default=names)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        model, low = folder / "model", folder / "low.mkv"
        subprocess.run([*DYNTEX, "train", options.clip, "-o", model, "-q"], check=True)
        subprocess.run([*DYNTEX, "degrade", options.clip, "--model", model, "-o", low, "-q"], check=True)
        filters = Path(__file__).with_name("benchmark_filters.py")
        jobs = {
            "train": lambda copy: [*DYNTEX, "train", options.clip, "-o", folder / f"{copy}.model", "-q", "--force"],
            "restore": lambda copy: [
                *DYNTEX,
                "restore",
                low,
                "--model",
                model,
                "-o",
                folder / f"{copy}.mp4",
                "-q",
                "--force",
            ],
            "filters": lambda copy: [sys.executable, filters, model, "--only", "texture", "small", "--peers"],
            "demo": lambda copy: [*DYNTEX, "demo", "--video", options.clip, "-o", folder / f"demo{copy}", "-q"],
        }
        for name in options.only:
            alone = together(jobs[name], 1)
            report(f"{name} alone, seconds", alone)
            report("  two side by side, ratio", together(jobs[name], 2) / alone, at_most=3)
    finish()
