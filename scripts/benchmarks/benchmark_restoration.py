"""Restoration of real clips, just after training and later. Scores are PSNR/LPIPS/false detail."""

import argparse
from itertools import pairwise

import numpy as np
import torch
from torch.nn import functional

import dyntex
import scenes
from dyntex._support.names import LITTLE_TEXTURE
from dyntex.texture import resampling
from dyntex.texture.camera import Camera
from harness import finish, medians, report
from scenes import Case

GAP = range(15, 35)
KILOBITS_A_FRAME = 4  # `evaluate` also tries half and twice that


def enlarged(y: torch.Tensor, case: Case) -> torch.Tensor:
    planes = y.view(*y.shape[:3], -1).permute(0, 3, 1, 2)
    return (
        functional.interpolate(planes, case.truth.shape[1:3], mode="bicubic").permute(0, 2, 3, 1).expand_as(case.truth)
    )


def quality(case: Case) -> None:
    for stream, scale in scenes.STREAMS.items():
        y = case.stream(stream)
        colour = y.ndim == 4
        plain = case.score(enlarged(y, case).clamp(0, 255))
        least, default = (case.score(case.restored(y, filter=name)) for name in ("kalman", "natural"))
        print(f"  {stream}: enlarged {plain}  kalman {least}  default {default}")
        report("    kalman over the enlarged stream, dB", least.psnr - plain.psnr, at_least=-0.1)
        report(
            "    the default's LPIPS over the better of those",
            default.lpips / min(plain.lpips, least.lpips),
            at_most=1.03,
        )
        report("    tiles with false detail, %", default.false_detail, at_most=2 if colour else None)
        if case.is_later and scale >= 4:
            still = case.still()
            difference = y - torch.from_numpy(Camera(0, 0, scale, colour).capture(still.numpy()))
            plain = case.score((still + enlarged(difference, case)).clamp(0, 255))
            least, default = (
                case.score(case.restored(y, still=True, filter=f, noise=2)) for f in ("kalman", "natural")
            )
            print(f"  the same with a still: still+enlarged {plain}  kalman {least}  default {default}")
            report("    the default's LPIPS over that of still+enlarged", default.lpips / plain.lpips, at_most=1)
    report("  model file, MB", case.model_file.stat().st_size / 1e6, at_most=65)


def dial(case: Case) -> None:
    result = dyntex.evaluate(case.path, case.model, frames=case.frames, noise=2)
    points = {point["realism"]: point for point in result["dial"]}
    report("  default below kalman, dB", points[0]["psnr"] - points[result["realism"]]["psnr"], at_most=1.5)
    report("  least detail of any octave at realism 1", min(points[1]["detail"]), at_least=0.8)
    report("  most detail of any octave at realism 1", max(points[1]["detail"]), at_most=1.2)
    report("  most flicker at any setting", max(max(point["flicker"]) for point in points.values()), at_most=1.3)


def gaps(case: Case) -> None:
    if len(case.truth) < GAP.stop + 10 or case.model.info()["texture_share"] < LITTLE_TEXTURE:
        return
    shown = case.restored(case.observed(), GAP).float()
    steps = np.array([float((a - b).square().mean().sqrt()) for a, b in pairwise(shown)])  # step k leads to frame k + 1
    around = np.r_[steps[3 : GAP.start - 1], steps[GAP.stop :]]
    edges = np.r_[GAP.start - 1, GAP.start, GAP.stop - 1, GAP.stop]
    report("  motion in a gap against around it", steps[GAP.start : GAP.stop - 1].mean() / around.mean(), 0.7, 1.3)
    report("  longest step at its edges against the median", steps[edges].max() / np.median(around), at_most=1.5)


def streams(case: Case) -> None:
    for colour in (False, True):
        coarser = 0.0
        for scale in (16, 8, 4, 2, 1):
            score = case.score(case.restored(case.observed(2, scale, colour), filter="kalman", noise=2))
            report(f"  scale {scale}{', colour' * colour}: kalman, dB", score.psnr, at_least=round(coarser, 2))
            coarser = score.psnr


def link(case: Case) -> None:
    fps = float(case.model.fps)
    result = dyntex.evaluate(case.path, case.model, frames=case.frames, bitrate=KILOBITS_A_FRAME * fps)
    for ours in result["link"]["dyntex"]:
        theirs = ours["codec"]
        first, second = (scenes.Score(point["psnr"], point["lpips"] or np.nan) for point in (ours, theirs))
        print(f"  {ours['kilobits_per_second'] / fps:.2f} kbit a frame: dyntex {first}  {theirs['name']} {second}")
        report("    LPIPS over the best codec's", first.lpips / second.lpips, at_most=1.05)
        report("    PSNR under the best codec's, dB", second.psnr - first.psnr, at_most=2)


def speed(case: Case) -> None:
    y = case.observed()
    restorers = {name: dyntex.Restorer(case.model, name) for name in ("natural", "kalman")}
    times = medians({name: lambda one=one: [one.step(frame).shape for frame in y] for name, one in restorers.items()})
    for name, time in times.items():
        report(f"  Restorer, {name}, frames/s", len(y) / time)

    cells = torch.rand(1, 3, 128, 128)
    enlarge = resampling.bicubic((128, 128), (512, 512), cells.device)
    times = medians(
        {
            "ours": lambda: [enlarge(cells).shape for _ in range(50)],
            "torch": lambda: [functional.interpolate(cells, (512, 512), mode="bicubic").shape for _ in range(50)],
        }
    )
    report("  bicubic enlargement, times as fast as torch's", times["torch"] / times["ours"], at_least=2)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (quality, dial, gaps, streams, link, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    scenes.add_arguments(parser)
    parser.add_argument("--only", choices=sections, nargs="+", default=list(sections))
    options = parser.parse_args()
    for case in scenes.cases(options):
        print(f"{case.path.name}, {case.model.width}x{case.model.height}, frames {case.frames}", flush=True)
        for chosen in options.only:
            sections[chosen](case)
    finish()
