"""Batch filtering beside other Kalman libraries, and beside the bare projection of the observations."""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import dyntex
from dyntex._support.devices import pick_device
from harness import finish, measured, medians, report, seconds
from peers import PEERS, Run

KINDS = {"Kalman": dyntex.KalmanFilter, "PKF": dyntex.PerceptualKalmanFilter}


class SmallWorkload(NamedTuple):
    system: dyntex.LinearSystem
    batch: int
    steps: int
    missing: float  # the share of each sequence's steps
    lead: float  # the target, over the fastest peer


def centred_system(path: Path | str) -> dyntex.LinearSystem:
    system = dyntex.TextureModel.load(path).system()
    return dyntex.LinearSystem(system.A, system.Q, system.C, system.R, system.P0)


def tracker(intervals: np.ndarray | None = None) -> dyntex.LinearSystem:
    """Constant velocity in the plane, with the position observed: every 0.1 s, or after these intervals."""
    dt = 0.1 if intervals is None else intervals[:, None, None]
    A = np.eye(4) + dt * np.eye(4, k=2)
    Q = np.kron([[1 / 3e3, 1 / 2e2], [1 / 2e2, 0.1]], np.eye(2))
    varying = [] if intervals is None else ["A"]
    return dyntex.LinearSystem(A=A, Q=Q, C=np.eye(2, 4), R=[0.25, 0.25], P0=np.eye(4), time_varying=varying)


def host(result: object) -> np.ndarray:
    return result.cpu().numpy() if isinstance(result, torch.Tensor) else np.asarray(result)


def waited(work: Run) -> Run:
    """A device works in the background; reading one value waits for it."""

    def run() -> None:
        if isinstance(result := work(), torch.Tensor):
            result[(-1,) * result.ndim].item()

    return run


def with_design(name: str, system: dyntex.LinearSystem, y: torch.Tensor) -> Run:
    return waited(lambda: KINDS[name](system, y.shape[1]).run(y))


def checked_peers(system: dyntex.LinearSystem, y: torch.Tensor, names: list[str]) -> dict[str, Run]:
    ours = host(dyntex.KalmanFilter(system).run(y))

    def checked(name: str, run: Run) -> Run:
        """The comparison takes a small share of a peer's time, and is made in its first run only."""
        unchecked = [True]

        def timed() -> None:
            result = host(run())
            if unchecked and unchecked.pop() and (error := np.abs(result[-3:] - ours[-3:]).max()) > 1e-6 * scale:
                sys.exit(f"{name} gives another answer: it differs by {error:.1e}")

        return timed

    scale = np.abs(ours[-3:]).max()
    return {name: checked(name, PEERS[name](system, y)) for name in names}


def bare_projections(system: dyntex.LinearSystem, y: torch.Tensor) -> dict[str, Run]:
    flat = y.flatten(0, 1)
    projection = system.C.to(y).contiguous()
    on_cpu = {"numpy": lambda: flat.numpy() @ projection.numpy()} if y.device.type == "cpu" else {}
    return {"torch": waited(lambda: flat @ projection), **on_cpu}


def texture(path: Path, device: torch.device, peers: list[str]) -> None:
    system = centred_system(path).to(device)
    exact = system.sample(256, 256)[1]
    for y in (exact, exact.float()):
        print(f"{path.stem}: n = {system.state_size}, m = {system.observation_size}, 256 x 256, {y.dtype}, {device}")
        bare = bare_projections(system, y)
        others = checked_peers(system, y, [name for name in peers if name != "simdkalman"]) if y is exact else {}
        times = medians({name: with_design(name, system, y) for name in KINDS} | bare | others)
        limit = min(times[name] for name in bare)
        report("  bare projection (the faster of numpy and torch), seconds", limit)
        for name in others:
            report(f"  {name}, seconds", times[name])
        for name in KINDS:
            report(f"  {name} with its design, seconds", times[name])
            report("    against the projection", times[name] / limit)
            if others:
                report(
                    "    times as fast as the fastest peer's Kalman filter", min(map(times.get, others)) / times[name]
                )


def with_own_gaps(y: torch.Tensor, share: float = 0.1) -> torch.Tensor:
    missing = np.random.default_rng(0).random(y.shape[:2]) < share
    return y.masked_fill(torch.from_numpy(missing).to(y.device)[..., None], torch.nan)


def gaps(path: Path, device: torch.device, peers: list[str]) -> None:
    """A peer would factor an m x m matrix for each sequence and step, so it gets the data projected to n values."""
    system = centred_system(path).to(device)
    y = with_own_gaps(system.sample(128, 32)[1])
    print(f"{path.stem}: n = {system.state_size}, 32 sequences of 128, each with 10% missing")
    basis, C = torch.linalg.qr(system.C / system.R.sqrt()[:, None])
    projected = dyntex.LinearSystem(system.A, system.Q, C, torch.ones(len(C)), system.P0)
    others = checked_peers(projected, y / system.R.sqrt() @ basis, peers)
    times = medians({name: with_design(name, system, y) for name in KINDS} | others)
    for name, time in times.items():
        report(f"  {name}, seconds", time)
    if others:
        report("  Kalman, times as fast as the fastest peer", min(map(times.get, others)) / times["Kalman"], at_least=4)


def growth(path: Path, device: torch.device) -> None:
    system = centred_system(path).to(device)
    y = system.sample(256, 256)[1]
    for name in KINDS:
        base = seconds(with_design(name, system, y), 3)
        for what, shape in (("steps", (1, 10, 1)), ("batch", (10, 1, 1))):
            time = seconds(with_design(name, system, y.repeat(shape)), 2)
            report(f"  {name}: time for ten times the {what}, ratio", time / base, at_most=11)


def memory(path: Path) -> None:
    """Each size runs in a process of its own."""
    for name in KINDS:
        used = {}
        for batch, steps in ((256, 256), (256, 2560), (2560, 256)):
            arguments = [sys.executable, __file__, path, "--memory-of", name, batch, steps]
            idle, busy = (measured(*arguments, filtering).gigabytes for filtering in (0, 1))
            used[batch, steps] = busy - idle
            report(f"  {name}, {batch} x {steps}: GB beyond input and output", busy - idle)
        if name == "PKF":
            report("  PKF: memory for ten times the steps, ratio", used[256, 2560] / used[256, 256], at_most=2)


def memory_of(path: Path, name: str, batch: str, steps: str, filtering: str) -> None:
    system = centred_system(path)
    y = torch.ones(int(batch), int(steps), system.observation_size, dtype=torch.float64)
    out = KINDS[name](system, int(steps)).run(y) if int(filtering) else y[..., : system.state_size].clone()
    seconds(out.sum)


def small_workloads() -> dict[str, SmallWorkload]:
    intervals = np.random.default_rng(0).uniform(0.05, 0.15, 100_000)
    return {
        "10,000 sequences of 1,000 steps": SmallWorkload(tracker(), 10_000, 1_000, 0, lead=4),
        "one sequence of 100,000 steps": SmallWorkload(tracker(), 1, 100_000, 0, lead=4),
        "10,000 sequences of 1,000, each with 10% missing": SmallWorkload(tracker(), 10_000, 1_000, 0.1, lead=7),
        "one time-varying sequence of 100,000": SmallWorkload(tracker(intervals), 1, 100_000, 0, lead=1),
    }


def small(device: torch.device, peers: list[str]) -> None:
    for title, (system, batch, steps, missing, lead) in small_workloads().items():
        print(f"n = 4, m = 2, {title}")
        system = system.to(device)
        y = with_own_gaps(system.sample(steps, batch)[1], missing)
        others = checked_peers(system, y, [name for name in peers if name != "simdkalman" or not system.time_varying])
        times = medians({"Kalman": with_design("Kalman", system, y)} | others)
        for name, time in times.items():
            report(f"  {name}, seconds", time)
        if others:
            report("  times as fast as the fastest peer", min(map(times.get, others)) / times["Kalman"], at_least=lead)


if __name__ == "__main__":
    sections = ["texture", "gaps", "growth", "memory", "small"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs="+", help="of the default size; growth and memory use the first")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--only", choices=sections, nargs="+", default=sections)
    parser.add_argument("--peers", choices=PEERS, nargs="*", default=list(PEERS))
    parser.add_argument("--memory-of", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.memory_of:
        memory_of(options.models[0], *options.memory_of)
        sys.exit()
    chosen = pick_device(options.device)
    if "texture" in options.only:
        for model in options.models:
            texture(model, chosen, options.peers)
    if "gaps" in options.only:
        gaps(options.models[0], chosen, options.peers)
    if "growth" in options.only:
        growth(options.models[0], chosen)
    if "memory" in options.only:
        memory(options.models[0])
    if "small" in options.only:
        small(chosen, options.peers)
    finish()
