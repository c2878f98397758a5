"""Compare a device's results with the CPU's, and print both speeds as a Markdown table. It needs no footage."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import dyntex
from dyntex._support.cores import cores
from dyntex._support.devices import has_float64, pick_device
from dyntex.cli.messages import versions
from dyntex.experiments.lake import render_lake
from dyntex.texture.camera import Camera
from dyntex.video.reading.clip import Clip
from filter_workloads import Workload, workloads
from harness import seconds


class Size(NamedTuple):
    side: int
    frames: int
    factors: int
    sequences: int  # and as many steps
    repeats: int
    observed_values: int  # The filter workloads have so many, and `factors` states.


FULL = Size(side=512, frames=360, factors=128, sequences=256, repeats=3, observed_values=1024)
QUICK = Size(side=64, frames=60, factors=8, sequences=8, repeats=1, observed_values=16)


class Job(NamedTuple):
    name: str
    work: Callable[[torch.device], np.ndarray]  # its result is on the host, so it has waited for the device
    tolerance: float  # of the RMS difference over the RMS of the CPU's result
    repeats: int


def jobs(frames: np.ndarray, size: Size, device: torch.device) -> Iterator[Job]:
    split = len(frames) * 5 // 6
    models = {}

    def train(where: torch.device) -> np.ndarray:
        model = dyntex.TextureModel.fit(frames[:split], factors=size.factors, device=where)
        models.setdefault("first", model.to("cpu"))
        return model.decode(model.encode(frames[-4:])).cpu().numpy()  # the factors' signs are arbitrary

    yield Job(f"train on {split} frames of {size.side}x{size.side}", train, 1e-2, 1)
    model = models["first"]
    observations = list(map(Camera(noise=2, seed=0).capture, frames[split:]))
    placed = {where: model.to(where) for where in (torch.device("cpu"), device)}
    # A tie in the patch match may fall either way, and then other detail is shown.
    for name, tolerance in (("kalman", 5e-3), ("natural", 5e-2)):

        def restore(where: torch.device, name: str = name) -> np.ndarray:
            restorer = dyntex.Restorer(placed[where], name, noise=2)
            return np.stack([restorer.step(y).cpu().numpy() for y in observations])

        yield Job(f"restore {len(observations)} frames, {name}", restore, tolerance, size.repeats)
    yield from texture_filter_jobs(model, size, device)
    yield from workload_jobs(size, device)


def workload_jobs(size: Size, device: torch.device) -> Iterator[Job]:
    """Yield the workloads whose waits and launches `benchmark_device_traffic.py` counts. Their times include design."""
    for workload in workloads(size.factors, size.observed_values):
        system, y = workload.problem()
        y = y if has_float64(device) else y.float()
        data = {where: y.to(where) for where in (torch.device("cpu"), device)}

        def run(where: torch.device, workload: Workload = workload, system=system, data: dict = data) -> np.ndarray:
            return workload.run(system.to(where), data[where])[:, -1].cpu().numpy()

        yield Job(workload.title, run, 1e-6 if has_float64(device) else 1e-3, size.repeats)


def texture_filter_jobs(model: dyntex.TextureModel, size: Size, device: torch.device) -> Iterator[Job]:
    """Yield a large batch without gaps, on the trained model's own system."""
    system = model.system()
    exact = system.sample(size.sequences, size.sequences)[1]
    for y, tolerance in [(exact, 1e-7)] * has_float64(device) + [(exact.float(), 1e-3)]:
        data = {where: y.to(where) for where in (torch.device("cpu"), device)}
        for kind in (dyntex.KalmanFilter, dyntex.PerceptualKalmanFilter):

            def run(where: torch.device, kind: type = kind, data: dict = data) -> np.ndarray:
                return kind(system.to(where), size.sequences).run(data[where])[:, -1].cpu().numpy()

            yield Job(f"{kind.__name__}, {size.sequences} x {size.sequences}, {y.dtype}", run, tolerance, size.repeats)


def timed(job: Job, device: torch.device) -> tuple[np.ndarray, float]:
    results = []
    time = seconds(lambda: results.append(job.work(device)), job.repeats)
    return results[-1].astype(float), time


def report(device: torch.device, size: Size) -> bool:
    """Print the table, and return whether all results agree."""
    with tempfile.TemporaryDirectory() as folder:
        render_lake(Path(folder) / "lake.mp4", size.side, size.frames)
        frames = np.concatenate(list(Clip(Path(folder) / "lake.mp4").batches((size.side, size.side))))
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"{name} against {cores()} CPU threads; {versions()}\n")
    print(f"| job | CPU, s | {device}, s | speed-up | relative difference | agrees |\n|---|---|---|---|---|---|")
    all_agree = True
    for job in jobs(frames, size, device):
        expected, cpu_time = timed(job, torch.device("cpu"))
        found, time = timed(job, device)
        difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        agrees = bool(difference <= job.tolerance)
        all_agree &= agrees
        verdict = "yes" if agrees else f"NO: over {job.tolerance:g}"
        print(f"| {job.name} | {cpu_time:.3g} | {time:.3g} | {cpu_time / time:.2f} | {difference:.1e} | {verdict} |")
    return all_agree


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--quick", action="store_true", help="tiny jobs: for parity, not for speed")
    options = parser.parse_args()
    try:
        chosen = pick_device(options.device)
    except dyntex.DyntexError as error:
        sys.exit(f"error: {error}")
    if chosen.type == "cpu":
        print("No GPU is in use: the CPU is compared with itself.", file=sys.stderr)
    sys.exit(not report(chosen, QUICK if options.quick else FULL))
