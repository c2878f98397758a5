"""Training and rendering: speed against scikit-learn and ffmpeg, memory, growth with the clip, and calibration."""

import argparse
import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import dyntex
from dyntex.experiments.lake import render_lake
from dyntex.model.texture_model import open_scene
from dyntex.scoring.scores import psnr
from dyntex.texture.render import LinearRenderer
from dyntex.texture.trajectory import Trajectory
from dyntex.video.reading.clip import Clip
from harness import DYNTEX, FFMPEG, Cost, encoder_seconds, finish, measured, report, seconds


def log_likelihood(data: np.ndarray, mean: np.ndarray, W: np.ndarray, psi: np.ndarray) -> float:
    """Per value, of uint8 frames scaled to 0..1, under N(mean, W W' + diag(psi)). One judge for both solvers."""
    inner, projected, squares = np.eye(W.shape[1]), np.zeros((len(data), W.shape[1])), 0.0
    for start in range(0, len(mean), 16384):
        tile = slice(start, start + 16384)
        centred, weighted = data[:, tile] / 255 - mean[tile], W[tile] / psi[tile, None]
        inner += weighted.T @ W[tile]
        projected += centred @ weighted
        squares += (centred**2 / psi[tile]).sum()
    distance = (squares - (projected.T * np.linalg.solve(inner, projected.T)).sum()) / len(data)
    return -(np.log(2 * np.pi * psi).sum() + np.linalg.slogdet(inner)[1] + distance) / 2 / len(mean)


def solver(clip: Path, folder: Path) -> None:
    from sklearn.decomposition import FactorAnalysis

    frames, models = np.concatenate(list(Clip(clip).batches((512, 512)))), []
    ours = seconds(
        lambda: models.append(dyntex.TextureModel.fit(frames, detail=False, device="cpu", full_precision=True)), 2
    )
    model, data = models.pop(), frames.reshape(len(frames), -1)
    parts = model.mean.flatten().double() / 255, model.loadings.flatten(0, 2).double() / 255
    likelihood = log_likelihood(
        data, *(p.numpy() for p in parts), model.noise_variance.flatten().double().numpy() / 255**2
    )
    del models[:], model, parts
    reference, scaled = FactorAnalysis(128, max_iter=5, random_state=0, copy=False), data / 255
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = seconds(lambda: reference.fit(scaled))
    report("fit of factors and dynamics, frames in memory, seconds", ours)
    report("five iterations of scikit-learn, seconds", theirs)
    report("  ratio", theirs / ours, at_least=30)
    their_likelihood = log_likelihood(data, reference.mean_, reference.components_.T, reference.noise_variance_)
    report("log-likelihood per value, scikit-learn", their_likelihood)
    report("log-likelihood per value, dyntex", likelihood, at_least=their_likelihood)


def train(clip: Path, folder: Path, *options: object) -> Cost:
    return measured(*DYNTEX, "train", clip, "-o", folder / "model", "--force", "--quiet", "--device=cpu", *options)


def command(clip: Path, folder: Path) -> None:
    plain = min(train(clip, folder, "--no-detail").seconds for _ in range(2))
    time, peak = min(train(clip, folder) for _ in range(2))
    report("train, seconds", time)
    report("  against --no-detail, ratio", time / plain)
    report("  peak GB, with ffmpeg", peak, at_most=3)
    report("  model file, MB", (folder / "model").stat().st_size / 1e6, at_most=65)


def rendering(clip: Path, folder: Path) -> None:
    train(clip, folder, "--no-detail")
    model, video = dyntex.TextureModel.load(folder / "model"), folder / "video.mp4"
    ours = seconds(lambda: dyntex.synthesize(model, video, steps=1024, force=True, render="linear"), 3)
    report("rendering 1024 frames linearly, frames/s", 1024 / ours)
    raw = folder / "frames.yuv"
    with open(raw, "wb") as file:
        texture = open_scene(model).texture
        renderer = LinearRenderer(texture)
        file.writelines(renderer.frames(batch).numpy().tobytes() for batch in Trajectory(texture, 1024, 0))
    report("  against ffmpeg alone, ratio", ours / encoder_seconds(raw, model), at_most=1.6)
    peaks = [
        measured(*DYNTEX, "synthesize", folder / "model", "-o", video, "--force", "-q", "--steps", n).gigabytes
        for n in (500, 5000)
    ]
    report("  peak memory of 5000 frames against 500, ratio", peaks[1] / peaks[0], at_most=1.1)


def scale(clip: Path, folder: Path) -> None:
    render_lake(folder / "long.mp4", 512, 5000)  # distinct frames throughout, which a looped clip lacks
    short, long = (train(folder / "long.mp4", folder, "--frames", f"0:{count}") for count in (500, 5000))
    report("training on 5000 frames against 500: time, ratio", long.seconds / short.seconds, at_most=11)
    report("  peak GB", long.gigabytes, at_most=3)
    report("  peak memory, ratio", long.gigabytes / short.gigabytes, at_most=1.5)


def full_hd(clip: Path, folder: Path) -> None:
    subprocess.run(
        [*FFMPEG, "-i", clip, "-vf", "scale=1920:1080,setsar=1", "-preset", "ultrafast", folder / "hd.mp4"], check=True
    )
    time, peak = train(folder / "hd.mp4", folder, "--size", "full")
    report("training at 1920x1080, seconds", time)
    report("  peak GB", peak, at_most=5)


def calibration(clip: Path, folder: Path) -> None:
    """PSNR on the clip's last fifth, with the paper's observation at noise 2, for a model of the rest."""
    split = len(Clip(clip).span) * 4 // 5
    for size, factors in ((128, 24), (512, 128)):
        model = dyntex.TextureModel.fit(clip, size=size, factors=factors, frames=(0, split), detail=False, device="cpu")
        truth = model.read(clip, frames=(split, None))
        y = model.observe(truth, noise=2)
        of_mean = psnr(float((model.mean - truth).square().mean()))
        report(f"{size} pixels, {factors} factors: the mean frame, dB", of_mean)
        for kind in (dyntex.KalmanFilter, dyntex.PerceptualKalmanFilter):
            for calibrated in (False, True):
                frames = model.decode(kind(model.system(2, calibrated=calibrated), len(y)).run(y))
                name = f"  {kind.__name__}, {'calibrated' if calibrated else 'R = noise^2'}, dB"
                is_baseline = calibrated and kind is dyntex.KalmanFilter
                report(
                    name,
                    psnr(float(frames.sub_(truth).square_().mean())),
                    **{"at_least": of_mean} if is_baseline else {},
                )


def optimal(clip: Path, folder: Path) -> None:
    train(clip, folder, "--no-detail")
    for name in ("prediction", "generation"):
        time, peak = measured(
            *DYNTEX, "experiment", name, folder / "model", "-o", folder / name, "--filters=pkf,optimal", "-q"
        )
        filters = json.loads((folder / name / "metrics.json").read_text())["filters"]
        report(f"{name} with the optimal filter: gap, %", 100 * filters["optimal"]["gap"], at_most=0.5)
        report(
            "  cost against the PKF's, ratio",
            filters["optimal"]["cost"] / sum(filters["pkf"]["expected_mse"]),
            at_most=1,
        )
        report("  seconds, videos included", time)
        report("  peak GB", peak, at_most=6)


if __name__ == "__main__":
    sections = {
        section.__name__: section for section in (command, rendering, scale, full_hd, calibration, optimal, solver)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, help="about 500 frames, at least 512 pixels high")
    parser.add_argument("--only", choices=sections, nargs="+", default=list(sections), help="`solver` needs 13 GB")
    options = parser.parse_args()
    for name in options.only:
        with tempfile.TemporaryDirectory() as scratch:
            sections[name](options.clip, Path(scratch))
    finish()
