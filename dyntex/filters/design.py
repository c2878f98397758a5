"""A filter's gains, step by step. They depend on the system and the mask, never on the data."""

import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise, repeat

import numpy as np
import torch
from torch import Tensor

from .coupling import Blend
from .linalg import Convergence, sandwich, trace
from .riccati import KalmanStep, Riccati
from .sensor import Sensors

FOREVER = sys.maxsize

# (k, Kalman step) -> the blend, and for how many steps it holds if the Kalman step does not change.
Coupler = Callable[[int, KalmanStep], tuple[Blend | None, int]]


@dataclass(frozen=True, eq=False)
class Gains:
    kalman: KalmanStep
    blend: Blend | None


# Gains, each with the number of consecutive steps that it serves.
Plan = Iterable[tuple[Gains, int]]


def each_step(plan: Plan) -> Iterator[Gains]:
    return chain.from_iterable(repeat(gains, count) for gains, count in plan)


class Designer:
    """Designs a filter forwards in time, holding only the present step."""

    def __init__(self, sensors: Sensors, coupler: Coupler) -> None:
        self.riccati, self._coupler = Riccati(sensors), coupler
        self._step = self._valid_until = 0
        self._gains: Gains | None = None

    def plan(self, seen: np.ndarray) -> Iterator[tuple[Gains, int]]:
        """Gains for the next steps. `seen` is (steps, m) or (steps, 1), after a dimension of patterns if any."""
        seen = np.moveaxis(seen, -2, 0)
        changes = [] if seen.strides[0] == 0 else (seen[1:] != seen[:-1]).any(tuple(range(1, seen.ndim)))
        for start, stop in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(seen)]):
            end = self._step + stop - start
            while (k := self._step) < end:
                kalman = self.riccati.step(k, seen[start])
                if self._gains is None or kalman is not self._gains.kalman or k >= self._valid_until:
                    blend, lasts = self._coupler(k, kalman)
                    if blend is not None and kalman.update is not None:
                        _ = kalman.update.predictor  # now, in the design, and not inside the run loop
                    self._gains, self._valid_until = Gains(kalman, blend), k + lasts
                self._step = min(end, self._valid_until) if self.riccati.settled else k + 1
                yield self._gains, self._step - k


def expected_errors(plan: Plan) -> Tensor:
    """E|x_k - output_k|^2 = tr P_k + tr D_k (the paper's orthogonality and Lyapunov equations).

    D is the covariance of x* - output, propagated jointly with the kept knowledge u through the very gains
    that a run uses.
    """
    errors = []
    joint: Tensor | None = None
    for gains, count in plan:
        kalman_error = trace(gains.kalman.P)
        if gains.blend is None:
            errors.append(kalman_error.expand(count))
            continue
        n, convergence = gains.kalman.A.shape[-1], Convergence()
        transition, driven, distance = _error_dynamics(gains.kalman, gains.blend)
        for done in range(count):
            before = torch.zeros_like(driven) if joint is None else _resized(joint, len(driven))
            joint = sandwich(transition, before) + driven
            error = kalman_error + trace(joint[distance : distance + n, distance : distance + n])
            settled = count > 1 and convergence.reached(before, joint)
            errors.append(error.expand(count - done if settled else 1))
            if settled:
                break
    return torch.cat(errors)


def _resized(joint: Tensor, size: int) -> Tensor:
    """Add or drop the block of u, where a filter starts or stops keeping knowledge."""
    return torch.nn.functional.pad(joint, (0, size - len(joint)) * 2)


def _error_dynamics(step: KalmanStep, blend: Blend) -> tuple[Tensor, Tensor, int]:
    """Transition and driving covariance of [x* - accumulated output; u], and where x* - output sits.

    An output that does not accumulate gets a last block of its own.
    """
    n = step.A.shape[-1]
    rows = next(m for m in (blend.news, blend.noise, blend.kept) if m is not None).shape[-2]
    F = step.A[:, :0] if step.update is None else step.update.F

    def block(matrix: Tensor | None, columns: int) -> Tensor:
        return F.new_zeros(rows, columns) if matrix is None else matrix

    # Columns: the old distance, the old u, xi, eta.
    mix = torch.cat([block(None, n), block(blend.kept, rows - n), block(blend.news, F.shape[1])], 1)
    mix = torch.cat([mix, block(blend.noise, n)], 1)
    drift = torch.cat([step.A, F.new_zeros(n, rows - n), F, F.new_zeros(n, n)], 1)
    distance = drift - mix[:n]
    full = torch.cat([distance, mix[n:]] if blend.accumulate else [drift, mix[n:], distance])
    transition = torch.nn.functional.pad(full[:, :rows], (0, len(full) - rows))
    return transition, full[:, rows:] @ full[:, rows:].mT, 0 if blend.accumulate else rows
