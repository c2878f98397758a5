"""Sweeps of sizes, gaps and starts through the public Kalman filter, with the worst jump between neighbouring jobs.

Each sweep changes one property of a job with 4 states and 10% gaps. A jump is the ratio of two neighbours' times. A
larger job may take longer in proportion to its arithmetic, and that factor is divided out. The times are CPU times,
and include making the filter. Pass --all to see every job's time.
"""

import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

import dyntex
from harness import finish, report

METHODS = ("run", "log_likelihood", "smooth")
REPEATS = 5
QUICK_SECONDS = 0.02  # A job that is quicker than this runs twice in each turn, so that it finds the caches warm.


@dataclass(frozen=True)
class Workload:
    batch: int = 200
    steps: int = 500
    n: int = 4
    m: int = 2
    gaps: float = 0.1  # This share of the steps is missing, in each sequence's own places.
    P0: float = 10.0
    R: float = 1.0
    kind: str = "plain"

    def arithmetic(self) -> float:
        """Return a figure that is proportional to the multiplications of a textbook filter."""
        return self.batch * self.steps * (self.n**3 + self.n**2 * self.m + self.n * self.m**2)

    def make(self) -> tuple[dyntex.LinearSystem, object]:
        rng = np.random.default_rng(0)
        A = 0.95 * np.linalg.qr(rng.standard_normal((self.n, self.n))).Q
        Q, R, options = np.eye(self.n), np.full(self.m, self.R), {}
        if self.kind == "singular Q":
            Q = np.ones((self.n, self.n))
        elif self.kind == "full R":
            R = np.diag(R) + 0.5
        elif self.kind == "time-varying A":
            A, options = A * rng.uniform(0.9, 1, (self.steps, 1, 1)), {"time_varying": "A"}
        elif self.kind == "per-sequence R":
            R, options = R * rng.uniform(0.5, 2, (self.batch, 1)), {"per_sequence": "R"}
        system = dyntex.LinearSystem(
            A, Q, rng.standard_normal((self.m, self.n)), R, self.P0 * np.eye(self.n), **options
        )

        y = rng.standard_normal((self.batch, self.steps, self.m))
        y[rng.random(y.shape if self.kind == "missing elements" else y.shape[:2]) < self.gaps] = np.nan
        if self.kind == "float32":
            return system, y.astype(np.float32)
        if self.kind == "uneven lengths":  # One sequence takes half of all the steps.
            half = self.steps // 2
            return system, [*y[:, :half], y[:, half:].reshape(-1, self.m)]
        return system, y


def sweeps() -> Iterator[tuple[str, list[Workload]]]:
    usual, one, many = Workload(), Workload(batch=1, steps=20_000), Workload(batch=1000)
    yield "steps of one series", [replace(one, steps=steps) for steps in (30, 100, 300, 1000, 4000, 20_000, 100_000)]
    yield "sequences", [replace(usual, batch=batch) for batch in (1, 2, 4, 8, 16, 50, 200, 1000)]
    yield "steps of 1000 sequences", [replace(many, steps=steps) for steps in (2, 4, 10, 30, 100, 500)]
    yield "states of a batch", [replace(usual, batch=20, n=n) for n in (1, 2, 3, 4, 6, 7, 8, 9, 12, 16, 24)]
    yield "states of one series", [replace(one, steps=300, n=n) for n in (4, 8, 9, 16, 32, 48, 64)]
    yield "observed values", [replace(usual, batch=50, m=m) for m in (1, 2, 4, 8, 9, 16, 32)]
    for name, base in (("a batch", usual), ("one series", one)):
        yield f"gaps of {name}", [replace(base, gaps=gaps) for gaps in (0.01, 0.03, 0.1, 0.3, 0.6)]
        yield f"P0 of {name}", [replace(base, P0=P0) for P0 in (0, 10, 1e4, 1e8, 1e12)]
        yield f"R of {name}", [replace(base, R=R) for R in (1, 1e-6, 1e-12, 0)]
    kinds = (
        "singular Q",
        "full R",
        "time-varying A",
        "per-sequence R",
        "missing elements",
        "float32",
        "uneven lengths",
    )
    for kind in kinds:
        yield kind, [usual, replace(usual, kind=kind)]


def times(workloads: list[Workload]) -> np.ndarray:
    """Return the best seconds, (workloads, methods). The jobs take turns, so that all meet the same machine."""
    jobs = [workload.make() for workload in workloads]
    best = np.full((len(jobs), len(METHODS)), np.inf)
    for _ in range(REPEATS):
        for row, column in np.ndindex(best.shape):
            system, y = jobs[row]
            for _ in range(2 if best[row, column] < QUICK_SECONDS else 1):
                start = time.process_time()
                getattr(dyntex.KalmanFilter(system), METHODS[column])(y)
                best[row, column] = min(best[row, column], time.process_time() - start)
    return best


def jump(smaller: Workload, larger: Workload, ratio: float) -> float:
    """Return the factor by which the `ratio` of two times lies outside the range from 1 to that of their arithmetic."""
    return max(1.0, 1 / ratio, ratio * smaller.arithmetic() / larger.arithmetic())


def main() -> None:
    worst = 1.0
    beside_filter = np.zeros(len(METHODS))
    for name, workloads in sweeps():
        found = times(workloads)
        if "--all" in sys.argv:
            for workload, row in zip(workloads, found, strict=True):
                print(workload, *(f"{method} {1e3 * one:.2f} ms" for method, one in zip(METHODS, row, strict=True)))
        steps = zip(pairwise(workloads), found[1:] / found[:-1], strict=True)
        of_sweep = max(jump(*pair, ratio) for pair, ratios in steps for ratio in ratios)
        report(f"worst jump: {name}", of_sweep)
        worst = max(worst, of_sweep)
        beside_filter = np.maximum(beside_filter, (found / found[:, :1]).max(0))
    report("worst jump between neighbours", worst, at_most=2)
    report("log_likelihood over run, at worst", beside_filter[1], at_most=5)
    report("smooth over run, at worst", beside_filter[2], at_most=5)

    # The targets are for small systems, which end where the C kernel does. This shows what lies beyond.
    edge = times([Workload(batch=1, steps=300, n=n) for n in (64, 65)])
    report("time at 65 states, in torch, over that at 64, at worst", (edge[1] / edge[0]).max())
    report("smooth over run at 65 states", edge[1, 2] / edge[1, 0])
    finish()


if __name__ == "__main__":
    main()
