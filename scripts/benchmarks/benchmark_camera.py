"""`dyntex restore` on a camera's second stream, H.264 at half size, beside ffmpeg's Lanczos enlargement of it."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import dyntex
from dyntex.video.reading.clip import Clip
from harness import DYNTEX, FFMPEG, finish, measured, report

TRAINED = 300  # frames
ENCODER = ["-c:v", "libx264", "-preset", "veryfast", "-crf", "18"]  # as `restore` sets it

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, help="such as one of 1280x720")
    parser.add_argument("--model", type=Path, help="one that was trained on it with --size full")
    options = parser.parse_args()
    clip = Clip(options.clip)
    width, height = clip.source_size
    with tempfile.TemporaryDirectory() as scratch:
        low, out, model = (Path(scratch) / name for name in ("low.mp4", "out.mp4", "model"))
        if options.model is None:
            dyntex.TextureModel.fit(options.clip, size="full", frames=(0, TRAINED)).save(model)
        halving = ["-vf", f"scale={width // 2}:{height // 2}:flags=area", "-c:v", "libx264", "-crf", "28", "-an"]
        subprocess.run([*FFMPEG, "-i", options.clip, *halving, low], check=True)
        restore = [*DYNTEX, "restore", low, "--model", options.model or model, "-o", out, "--force", "-q"]
        plain = min(
            measured(*FFMPEG, "-i", low, "-vf", f"scale={width}:{height}:flags=lanczos", *ENCODER, out)
            for _ in range(2)
        )
        start = min(measured(*restore, "--frames", "0:1") for _ in range(2))
        whole = min(measured(*restore) for _ in range(2))
    report("ffmpeg, seconds", plain.seconds)
    report("restore, seconds", whole.seconds)
    report("  of which to start and to end", start.seconds)
    report("  frames/s in between", (len(clip.span) - 1) / (whole.seconds - start.seconds), at_least=30)
    report("  against ffmpeg, ratio", whole.seconds / plain.seconds, at_most=4)
    report("  peak GB, with its encoder", whole.gigabytes, at_most=1.2)
    finish()
