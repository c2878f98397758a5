"""What the Kalman filter tells beyond its estimates: the likelihood, the smoother, and error covariances.

Each is for one group of sequences, in float64, and passes gradients.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import wants_gradients
from ..batch import Signals
from ..linalg import diagonal, eye_like, sandwich, side_by_side, symmetric
from ..noise import normal, sequence_keys
from ..system.state_space import StateSpace
from . import smoother
from .step import KalmanStep, derivatives_of


@dataclass(frozen=True)
class Sequences:
    """Tensors are (..., members, steps, size), after a dimension of patterns if the steps have one."""

    rows: Tensor  # (..., members): their places in the batch
    space: StateSpace
    steps: list[KalmanStep]
    signals: Signals
    start: Tensor  # (..., members, n)
    values_seen: Tensor  # (..., members)


class _Filtered(NamedTuple):
    x: Tensor
    xi: Tensor | None  # the whitened innovation


def _forwards(sequences: Sequences) -> list[_Filtered]:
    y, drive = sequences.signals
    x = sequences.start
    filtered = []
    for k, (step, d) in enumerate(zip(sequences.steps, y.unbind(-2), strict=True)):
        x = x @ step.A.mT if drive is None else x @ step.A.mT + drive[..., k, :]
        if step.update is None:
            filtered.append(_Filtered(x, None))
            continue
        sensor = step.update.model
        innovation = (d if sensor.projection is None else d @ sensor.projection) - x @ sensor.C.mT
        x = x + innovation @ step.update.gain.mT
        filtered.append(_Filtered(x, innovation @ step.update.whitener.mT))
    return filtered


def log_likelihood(sequences: Sequences) -> Tensor:
    deviance = sequences.values_seen * math.log(2 * math.pi)
    for k, (step, filtered) in enumerate(zip(sequences.steps, _forwards(sequences), strict=True)):
        if step.update is None or filtered.xi is None:
            continue
        sensor = step.update.model
        term = filtered.xi.square().sum(-1) + 2 * diagonal(step.update.root).log().sum(-1, keepdim=True)
        if sensor.collapse is not None:
            term = term + sensor.collapse.discarded_deviance(sequences.signals.y[..., k, :])
        deviance = deviance + (term if sensor.gate is None else term * sensor.gate[..., 0])
    return -deviance / 2


def smoothed_states(sequences: Sequences) -> Tensor:
    """(..., members, steps, n). The Bryson-Frazier form cancels, so it gives the derivatives alone."""
    forwards = _forwards(sequences)
    turns = smoother.rotations(sequences.space, sequences.steps)
    corrections = torch.stack(smoother.corrections(turns, [one.xi for one in forwards], sequences.start), -2)
    states = torch.stack([one.x for one in forwards], -2) + corrections
    if not states.requires_grad:
        return states

    bryson_frazier = []
    adjoint = torch.zeros_like(sequences.start)
    for step, filtered in zip(reversed(sequences.steps), reversed(forwards), strict=True):
        bryson_frazier.append(adjoint @ step.P)
        if step.update is not None and filtered.xi is not None:
            C = step.update.model.C
            adjoint = adjoint @ (eye_like(step.A) - step.update.gain @ C) + filtered.xi @ step.update.whitener @ C
        adjoint = adjoint @ step.A
    return states + derivatives_of(torch.stack(bryson_frazier[::-1], -2))


@torch.no_grad()
def posterior_sample(seed: int, sequences: Sequences) -> Tensor:
    """(..., members, steps, n)."""
    forwards = _forwards(sequences)
    turns = smoother.rotations(sequences.space, sequences.steps)
    white = normal(sequence_keys(seed, sequences.rows), 0, len(turns), sequences.space.n, torch.float64)
    corrections = smoother.corrections(turns, [one.xi for one in forwards], sequences.start, white)
    return torch.stack([one.x for one in forwards], -2) + torch.stack(corrections, -2)


def predictions(wanted: Tensor, sequences: Sequences) -> Tensor:
    """[P, x], (..., members, count, n, n + 1), at the steps `wanted` (batch, count) for each sequence."""
    first = int(wanted.min())
    places = (wanted[sequences.rows] - first)[..., None, None]
    means = torch.stack([one.x for one in _forwards(sequences)[first:]], -2)[..., None]
    covariances = for_members(_joined([step.P for step in sequences.steps[first:]]), sequences)
    return torch.cat([part.take_along_dim(places, -3) for part in (covariances, means)], -1)


def for_members(covariances: Tensor, sequences: Sequences) -> Tensor:
    """A pattern's (..., steps, n, columns) as (..., members, steps, n, columns)."""
    return covariances.unsqueeze(-4).expand(*sequences.rows.shape, *covariances.shape[-3:])


def _joined(covariances: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*covariances), -3)


def filtered_covariances(space: StateSpace, steps: list[KalmanStep]) -> Tensor:
    """(..., steps, n, n)."""
    return _joined([step.P for step in steps])


def smoothed_moments(space: StateSpace, steps: list[KalmanStep]) -> Tensor:
    """[Cov(x_k), Cov(x_k, x_(k-1))] given all data, (..., steps, n, 2 n)."""
    found = torch.cat([_joined(part) for part in smoother.covariances(smoother.rotations(space, steps))], -1)
    if not wants_gradients(*space.arrays.values()):
        return found

    information = torch.zeros_like(steps[-1].P)
    bryson_frazier = []
    for k, step in reversed(list(enumerate(steps))):
        smoothing = eye_like(step.A) - step.P @ information
        carried = step.A @ steps[k - 1].P if k else torch.zeros_like(step.P)
        if step.update is not None:
            C = step.update.model.C
            seen = step.update.whitener @ C
            rest = eye_like(step.A) - step.update.gain @ C
            carried = rest @ carried
            information = sandwich(rest.mT, information) + seen.mT @ seen
        bryson_frazier.append(side_by_side(symmetric(smoothing @ step.P), smoothing @ carried))
        information = sandwich(step.A.mT, information)
    return found + derivatives_of(_joined(bryson_frazier[::-1]))
