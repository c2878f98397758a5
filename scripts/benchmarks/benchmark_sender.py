"""`dyntex degrade` beside a 720p camera, on one core: its speed and its memory."""

import argparse
import json
import os
import subprocess
import tempfile
from pathlib import Path

from harness import DYNTEX, FFMPEG, finish, measured, report

FRAMES = 330
LINKS = (
    *(f"--scale auto --bitrate {rate}" for rate in (60, 300, 1000)),
    "--scale 4 --colour --bitrate 60",
    "--scale 16",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        camera, geometry = Path(scratch) / "camera.ts", Path(scratch) / "scene.json"
        geometry.write_text(json.dumps({"width": 1280, "height": 720, "fps": 30}))
        to_720p = ["-vf", "scale=1280:720,setsar=1,setpts=N/30/TB", "-r", "30", "-frames:v", str(FRAMES), "-b:v", "3M"]
        subprocess.run(
            [
                *FFMPEG,
                "-stream_loop",
                "-1",
                "-i",
                options.clip,
                *to_720p,
                "-an",
                "-c:v",
                "libx264",
                "-preset",
                "veryfast",
                camera,
            ],
            check=True,
        )
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        for link in LINKS:
            with camera.open("rb") as source:
                cost = measured(
                    *DYNTEX, "degrade", "-", "--model", geometry, "-o", "-", "-q", *link.split(), stdin=source
                )
            report(f"{link}: frames/s, start-up included", FRAMES / cost.seconds, at_least=30)
            report("  peak MB", 1000 * cost.gigabytes, at_most=150)
    finish()
