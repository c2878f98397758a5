"""The filtering workloads that matter on a GPU, each with the most waits and launches that one step may take."""

from typing import Literal, NamedTuple

import numpy as np
import torch

import dyntex

MISSING_SHARE = 0.1


class Workload(NamedTuple):
    kind: type
    n: int
    m: int
    sequences: int
    steps: int
    gaps: Literal["no gaps", "shared gaps", "own gaps"]
    waits: float
    launches: float

    @property
    def title(self) -> str:
        return f"{self.kind.__name__}, n = {self.n}, {self.sequences} x {self.steps}, {self.gaps}"

    def problem(self) -> tuple[dyntex.LinearSystem, torch.Tensor]:
        """Return a stable system whose states have unit variance, like a texture's, and observations of it."""
        rng = np.random.default_rng(0)
        A = np.linalg.qr(rng.normal(size=(self.n, self.n))).Q * np.linspace(0.5, 0.98, self.n)
        C = rng.normal(size=(self.m, self.n)) / np.sqrt(np.arange(1, self.n + 1))
        system = dyntex.LinearSystem(A, np.eye(self.n) - A @ A.T, C, np.full(self.m, 4.0), np.eye(self.n))
        y = system.sample(self.steps, self.sequences)[1]
        missing = torch.from_numpy(rng.random((self.sequences, self.steps)) < MISSING_SHARE)
        if self.gaps != "no gaps":
            y[missing if self.gaps == "own gaps" else missing[0].expand_as(missing)] = torch.nan
        return system, y

    def run(self, system: dyntex.LinearSystem, y: torch.Tensor) -> torch.Tensor:
        """Make the filter and run it, so that the design is included."""
        return self.kind(system, self.steps).run(y)


def workloads(n: int = 128, m: int = 1024) -> list[Workload]:
    """Return the workloads. All but the single small series have n states and m observed values."""
    kalman, pkf = dyntex.KalmanFilter, dyntex.PerceptualKalmanFilter
    kinds = kalman, dyntex.PerSampleFilter, pkf, dyntex.StationaryPerceptualFilter
    return [
        *(Workload(kind, n, m, 24, 256, gaps, 0.1, 20) for gaps in ("no gaps", "shared gaps") for kind in kinds),
        Workload(kalman, n, m, 24, 32, "own gaps", 1, 60),
        Workload(pkf, n, m, 24, 32, "own gaps", 2, 100),
        *(Workload(kind, 4, 2, 1, 1000, "own gaps", 0.05, 2) for kind in (kalman, pkf)),
    ]
