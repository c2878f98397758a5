"""Restoration of real clips: trained on the first 80% of each, tested on the next 100 frames, with the defaults."""

import argparse
import subprocess
import tempfile
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch

import dyntex
from dyntex.texture.camera import Camera
from dyntex.texture.lowres import read_lowres
from dyntex.texture.scores import rms
from dyntex.video.clip import Clip
from harness import DYNTEX, FFMPEG, encoder_seconds, finish, measured, report, seconds

NOISES = (2, 10)
MARGINS = (0.5, 1.25)
TARGETS = {"surf": (26.0, 25.3), "coast": (28.7, 28.3), "fire": (29.7, 28.0)}
GAP = range(35, 65)


def quality(path: Path, model: dyntex.TextureModel, frames: tuple[int, int]) -> None:
    truth = torch.from_numpy(np.concatenate(list(Clip(path, frames).batches((model.width, model.height)))))
    for noise, margin, target in zip(NOISES, MARGINS, TARGETS.get(path.stem, (None, None)), strict=True):
        results = [
            dyntex.evaluate(path, model, frames=frames, noise=noise, filter=name) for name in ("kalman", "natural")
        ]
        kalman, natural = ({name: s["observed"]["psnr"] for name, s in result["methods"].items()} for result in results)
        report(f"  noise {noise}: kalman, dB", kalman["dyntex"], at_least=target)
        report(
            f"    over the baseline's {kalman['baseline']:.2f} (bicubic: {kalman['bicubic']:.2f})",
            kalman["dyntex"] - kalman["baseline"],
            at_least=margin,
        )
        report("    natural below kalman, dB", kalman["dyntex"] - natural["dyntex"], at_most=0.5)
        if len(truth) < GAP.stop + 25:
            continue
        restorer, y = dyntex.Restorer(model), Camera(noise, 0).capture(truth)
        shown = [restorer.step(None if k in GAP else one) for k, one in enumerate(y)]
        steps = np.array([rms(a.float(), b.float()) for a, b in pairwise(shown)])  # steps[k] leads to frame k + 1
        around = np.r_[steps[GAP.start - 26 : GAP.start - 1], steps[GAP.stop : GAP.stop + 25]]
        edges = np.r_[steps[GAP.start - 1 : GAP.start + 1], steps[GAP.stop - 1 : GAP.stop + 1]]
        report(
            "    motion in a 30-frame gap against around it",
            steps[GAP.start : GAP.stop - 1].mean() / around.mean(),
            0.7,
            1.3,
        )
        report("    longest step at its edges against the median", edges.max() / np.median(around), at_most=1.5)
        report("    estimated noise", restorer.noise)


def speed(path: Path, model: dyntex.TextureModel, folder: Path) -> None:
    low, out, raw = folder / "low.mkv", folder / "out.mp4", folder / "frames.yuv"
    model.save(folder / "model")
    dyntex.degrade(path, model, low, missing="100:130")
    ours = seconds(lambda: dyntex.restore(low, model, out, force=True), 3)
    subprocess.run([*FFMPEG, "-i", out, "-f", "rawvideo", raw], check=True)
    alone, count = encoder_seconds(raw, model), len(Clip(low).span)
    report(f"  restoring {count} frames against ffmpeg alone, ratio", ours / alone, at_most=3)
    whole = measured(*DYNTEX, "restore", low, "--model", folder / "model", "-o", out, "--force", "-q")[0]
    report("    as a command, with Python's start and the model's loading", whole / alone)
    restorer, y = dyntex.Restorer(model), read_lowres(low, model, [])
    report(
        "  streaming, frames/s",
        count / seconds(lambda: all(restorer.step(one) is not None for one in y), 2),
        at_least=30,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, nargs="+", help="speed is measured on the first")
    parser.add_argument("--size", help="as in `dyntex train`")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dyntex.DyntexWarning)
    for clip in options.clips:
        count = len(Clip(clip).span)
        split = count * 8 // 10
        trained = dyntex.TextureModel.fit(clip, frames=(0, split), size=options.size)
        print(f"{clip.name}, {trained.width}x{trained.height}, trained on {split} frames")
        quality(clip, trained, (split, min(split + 100, count)))
        if clip == options.clips[0]:
            with tempfile.TemporaryDirectory() as scratch:
                speed(clip, trained, Path(scratch))
    finish()
