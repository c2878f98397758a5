"""The optimal filter on random systems: stable and unstable, singular or not, with gaps and every kind of weights."""

import argparse
import time
import warnings

import numpy as np

import dyntex
from harness import finish, report


def covariance(random: np.random.Generator, size: int, rank: int) -> np.ndarray:
    root = random.standard_normal((size, rank))
    return root @ root.T / size * 10 ** random.uniform(-2, 2)


def problem(seed: int, decades: float) -> tuple[dyntex.LinearSystem, np.ndarray, str | np.ndarray, str]:
    """A system, its mask, its weights, and a line that describes them. The states' units span `decades`."""
    random = np.random.default_rng(seed)
    n = int(random.choice([1, 2, 3, 5, 8, 16, 30]))
    m = int(random.integers(1, 2 * n + 1))
    steps = int(random.choice([5, 20, 60, 150]))
    radius = float(random.choice([0.5, 0.9, 0.99, 1.0, 1.05]))
    rank = n + 2 if random.random() < 0.7 else max(1, n // 2)
    A = random.standard_normal((n, n))
    units = np.logspace(-decades / 2, decades / 2, n)
    system = dyntex.LinearSystem(
        A=radius * A / np.abs(np.linalg.eigvals(A)).max() * np.outer(units, 1 / units),
        Q=covariance(random, n, rank) * np.outer(units, units),
        C=random.standard_normal((m, n)) / units,
        R=covariance(random, m, m + 2),
        P0=covariance(random, n, rank) * np.outer(units, units),
    )
    masks = [
        np.ones(steps, bool),
        random.random(steps) < 0.6,
        np.arange(steps) < steps / 2,
        np.arange(steps) > steps / 2,
    ]
    mask = int(random.integers(len(masks)))
    kind = str(random.choice(["total", "terminal", "random"]))
    weights = random.random(steps) if kind == "random" else kind
    return (
        system,
        masks[mask],
        weights,
        f"n = {n}, m = {m}, {steps} steps, radius {radius}, rank {rank}, mask {mask}, {kind}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=range(150))
    parser.add_argument("--decades", type=float, default=0, help="the span of the states' units, in powers of 10")
    arguments = parser.parse_args()
    gaps = []
    warnings.simplefilter("ignore", dyntex.DyntexWarning)
    for seed in arguments.seeds:
        system, observed, weights, description = problem(seed, arguments.decades)
        start = time.perf_counter()
        optimal = dyntex.OptimalPerceptualFilter(system, observed=observed, weights=weights)
        gaps.append(optimal.gap)
        if optimal.gap > 0.004:
            spent = f"{optimal.iterations} iterations, {time.perf_counter() - start:.0f} s"
            print(f"seed {seed}: {description}: gap {optimal.gap:.2%} after {spent}", flush=True)
    report(f"largest gap of {len(gaps)} systems, %", 100 * max(gaps), at_most=1)
    finish()
