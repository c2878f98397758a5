"""Restoration of real clips: trained on the first 80% of each, and tested on the next 100 frames."""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

import dyntex
from dyntex.restoration.scores import Analysed, Scores, rms
from dyntex.texture import resampling
from dyntex.texture.capture import Camera
from dyntex.video.reading.clip import Clip
from harness import FFMPEG, finish, medians, report, seconds

GAP = range(35, 65)
KILOBITS_PER_FRAME = 1


@dataclass(frozen=True)
class Case:
    path: Path
    model: dyntex.TextureModel
    frames: tuple[int, int]
    truth: torch.Tensor  # uint8 (frames, height, width, 3)
    folder: Path

    def restored(self, y: torch.Tensor, gap: range = range(0), **options: object) -> torch.Tensor:
        restorer = dyntex.Restorer(self.model, **options)
        return torch.stack([restorer.step(None if k in gap else one) for k, one in enumerate(y)])


def psnr(video: torch.Tensor, truth: torch.Tensor) -> float:
    return 10 * np.log10(255**2 / np.mean([rms(a.float(), b.float()) ** 2 for a, b in zip(video, truth, strict=True)]))


def dial(case: Case) -> None:
    result = dyntex.evaluate(case.path, case.model, frames=case.frames, noise=2)
    points = {point["realism"]: point for point in result["dial"]}
    report("  baseline, dB", result["methods"]["baseline"]["observed"]["psnr"])
    report("  kalman, dB", points[0]["psnr"])
    report("  default below kalman, dB", points[0]["psnr"] - points[result["realism"]]["psnr"], at_most=1.5)
    for realism in (0, result["realism"]):
        report(f"  finest detail at realism {realism}", points[realism]["detail"][0])
    report("  least detail of any octave at realism 1", min(points[1]["detail"]), at_least=0.8)
    report("  most detail of any octave at realism 1", max(points[1]["detail"]), at_most=1.2)
    report("  most flicker at any setting", max(max(point["flicker"]) for point in points.values()), at_most=1.3)


def gaps(case: Case) -> None:
    if len(case.truth) < GAP.stop + 25:
        return
    shown = case.restored(Camera(2, 0).capture(case.truth), GAP).float()
    steps = np.array([rms(a, b) for a, b in pairwise(shown)])  # steps[k] leads to frame k + 1
    sharpness = np.array([float((frame - case.model.mean).diff(dim=0).square().mean().sqrt()) for frame in shown])
    around = np.r_[steps[GAP.start - 26 : GAP.start - 1], steps[GAP.stop : GAP.stop + 25]]
    edges = np.r_[GAP.start - 1, GAP.start, GAP.stop - 1, GAP.stop]
    report(
        "  motion in a 30-frame gap against around it", steps[GAP.start : GAP.stop - 1].mean() / around.mean(), 0.7, 1.3
    )
    report("  longest step at its edges against the median", steps[edges].max() / np.median(around), at_most=1.5)
    report(
        "  largest change of sharpness at its edges",
        np.abs(sharpness[edges + 1] / sharpness[edges] - 1).max(),
        at_most=0.2,
    )


def streams(case: Case) -> None:
    truth = case.truth[:30]
    for colour in (False, True):
        coarser = -np.inf
        for scale in (16, 8, 4):
            y = Camera(2, 0, scale, colour).capture(truth)
            planes = y.view(*y.shape[:3], -1).permute(0, 3, 1, 2)
            bicubic = functional.interpolate(planes, truth.shape[1:3], mode="bicubic").clamp(0, 255)
            least = max(coarser, psnr(bicubic.permute(0, 2, 3, 1).expand_as(truth), truth) + 0.5)
            coarser = psnr(case.restored(y, filter="kalman"), truth)
            report(f"  scale {scale}{', colour' * colour}: kalman, dB", coarser, at_least=round(least, 2))


def light(case: Case) -> None:
    """The cost is against the restoration in steady light, given the same light afterwards."""
    truth = case.truth[:50].float()
    steady = case.restored(Camera(2, 0).capture(truth), filter="kalman", noise=2).float()
    costs = []
    for gain, offset, ramp in ((1.25, 0, 1), (0.75, 0, 1), (1, 20, 1), (1, -20, 1), (1.25, 0, 15), (1, 20, 15)):
        share = ((torch.arange(len(truth)) - 2) / ramp).clamp(0, 1)[:, None, None, None]
        lit, wanted = ((video * (1 + share * (gain - 1)) + share * offset).clamp(0, 255) for video in (truth, steady))
        changed = case.restored(Camera(2, 0).capture(lit).clamp(0, 255), filter="kalman", noise=2)
        late = slice(min(22 + ramp, len(truth) - 5), None)
        costs.append(psnr(wanted[late], lit[late]) - psnr(changed[late], lit[late]))
    report("  most that a step or ramp of light costs after 20 frames, dB", max(costs), at_most=1)


def x265(case: Case, kilobits: float, file: Path) -> None:
    """With all its delay, which a live link could not give it."""
    size = f"{case.model.width}x{case.model.height}"
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", size, "-r", str(case.model.fps), "-i", "-"]
    codec = ["-c:v", "libx265", "-b:v", f"{max(kilobits, 1):.0f}k", "-pix_fmt", "yuv420p"]
    quiet = ["-x265-params", "log-level=error:info=0"]
    subprocess.run([*FFMPEG, *source, *codec, *quiet, file], input=case.truth.numpy().tobytes(), check=True)


def against_x265(case: Case) -> None:
    folder = case.folder
    duration = len(case.truth) / float(case.model.fps)
    low = folder / "low.mkv"
    dyntex.degrade(
        case.path, case.model, low, frames=case.frames, noise=2, bitrate=KILOBITS_PER_FRAME * float(case.model.fps)
    )
    rate = 8 * low.stat().st_size / 1000 / duration
    videos = {}
    for name, options in (("kalman", {"filter": "kalman"}), ("default", {})):
        dyntex.restore(low, case.model, folder / f"{name}.mp4", crf=1, **options)
        videos[f"dyntex {name}"] = folder / f"{name}.mp4", rate
    for times in (1, 3):
        file = folder / f"x265-{times}.mkv"
        asked = times * rate
        for _ in range(3):  # on so few frames, x265 misses the rate that it is asked for
            x265(case, asked, file)
            reached = 8 * file.stat().st_size / 1000 / duration
            asked *= times * rate / reached
        videos[f"x265 at {times}x"] = file, reached
    for name, (file, kilobits) in videos.items():
        scores = Scores()
        for frame, true in zip(read(file, case.model), case.truth, strict=True):
            scores.add("observed", frame, Analysed.of(true))
        result = scores.result("observed")
        quality = f"{result['psnr']:.2f} dB  SSIM {result['ssim']:.3f}  finest detail {result['detail'][0]:.2f}"
        print(f"  {name:16} {kilobits:5.1f} kbit/s  {quality}")
    case.model.save(folder / "model")
    report("  the model, which dyntex needs once, MB", (folder / "model").stat().st_size / 1e6, at_most=300)


def speed(case: Case) -> None:
    y = Camera(2, 0).capture(case.truth)
    for name, target in (("natural", 30), ("kalman", None)):
        restorer = dyntex.Restorer(case.model, name)
        time = seconds(lambda restorer=restorer: [restorer.step(one).shape for one in y], 3)
        report(f"  Restorer, {name}, frames/s", len(y) / time, at_least=target)
    cells = torch.rand(1, 3, 128, 128)
    enlarge = resampling.bicubic((128, 128), (512, 512), cells.device)
    times = medians(
        {
            "ours": lambda: [enlarge(cells).shape for _ in range(50)],
            "torch": lambda: [functional.interpolate(cells, (512, 512), mode="bicubic").shape for _ in range(50)],
        }
    )
    report("  bicubic enlargement, times as fast as torch's", times["torch"] / times["ours"], at_least=2)


def read(path: Path, model: dyntex.TextureModel, frames: tuple[int, int] | None = None) -> torch.Tensor:
    return torch.from_numpy(np.concatenate(list(Clip(path, frames).batches((model.width, model.height)))))


if __name__ == "__main__":
    sections = {section.__name__: section for section in (dial, gaps, streams, light, against_x265, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, nargs="+")
    parser.add_argument("--size", help="as in `dyntex train`")
    parser.add_argument("--only", choices=sections, nargs="+", default=list(sections))
    parser.add_argument("--keep", type=Path, help="a folder for the videos and the model of `against_x265`")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dyntex.DyntexWarning)
    for clip in options.clips:
        length = len(Clip(clip).span)
        split = length * 8 // 10
        trained = dyntex.TextureModel.fit(clip, frames=(0, split), size=options.size)
        print(f"{clip.name}, {trained.width}x{trained.height}, trained on {split} frames")
        tested = split, min(split + 100, length)
        with tempfile.TemporaryDirectory() as scratch:
            for chosen in options.only:
                sections[chosen](Case(clip, trained, tested, read(clip, trained, tested), Path(scratch)))
            if options.keep:
                shutil.copytree(scratch, options.keep / clip.stem, dirs_exist_ok=True)
    finish()
