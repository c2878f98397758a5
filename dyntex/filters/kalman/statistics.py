"""What the Kalman filter gives beyond its estimates: the likelihood, the smoother, covariances and forecasts.

Each function takes one `DesignedSequences`, works in float64 on the data's device, and passes gradients unless it says
otherwise. In the shapes, "..." stands for (sequences,) or (patterns, sequences).

A *pattern* is a mask of observed values, and the sequences that have it share the Kalman steps that were *designed*
(computed) for it. xi = S^-1/2 (y - C x^-) is the whitened innovation, of r elements, and x* is the Kalman state. A
*collapsed* measurement model projects y to r = n numbers that hold all of its information about x. *Padding* is the
steps after a sequence's end, in a batch of longer ones. The smoother writes the filter's error as L_k w_k for a white
w_k, and its *rotations* are the orthogonal matrices that give w_(k-1) from w_k and xi.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import wants_gradients
from ..batch import Signals
from ..linalg import diagonal, eye_like, sandwich, symmetric
from ..means import Means, advance, step_matrices
from ..noise import normal, sequence_keys
from ..schedule import StepGains
from ..system.state_space import StateSpace
from ..transfer import upload
from . import smoother
from .step import KalmanStep, derivatives_of


@dataclass(frozen=True)
class DesignedSequences:
    """Some sequences together with the Kalman steps that were designed for their gaps."""

    space: StateSpace  # This is on the CPU.
    host_steps: list[KalmanStep]  # So are these. They have a first dimension of patterns if the sequences have one.
    signals: Signals
    start: Tensor  # The initial mean is (..., n).
    values_seen: Tensor  # This counts the observed values of each sequence, (...).
    numbers: np.ndarray  # Each sequence's number, (...), selects its noise.
    ends: np.ndarray  # These (...) count each sequence's steps up to its last observation, and are at least 1.
    lengths: np.ndarray | None = None  # These are (...), if some sequences end early and are padded.

    @cached_property
    def steps(self) -> list[KalmanStep]:
        """The Kalman steps on the data's device."""
        return upload(self.host_steps, self.start.device)

    @cached_property
    def rotations(self) -> list[smoother.Rotation]:
        """The smoother's matrices on the data's device."""
        return upload(smoother.rotations_of(self.space, self.host_steps), self.start.device)

    @cached_property
    def ended(self) -> tuple[Tensor, ...] | None:
        """For each step, a mask (..., 1) of the sequences that have no later observation, or None if all run on.

        Backward passes start there, so that an unstable state that overflows in a final gap cannot spoil earlier steps.
        """
        return self.reached(self.ends)

    def reached(self, counts: np.ndarray | None) -> tuple[Tensor, ...] | None:
        """Return for each step k the mask k + 1 >= `counts`, (..., 1), or None if that holds only at the last step."""
        if counts is None or counts.min() == len(self.host_steps):
            return None
        masks = np.greater_equal.outer(np.arange(1, len(self.host_steps) + 1), counts[..., None])
        return torch.from_numpy(masks).to(self.start.device).unbind()


def _filtered(sequences: DesignedSequences) -> tuple[list[Tensor], list[Tensor | None]]:
    """Run the filter. Return each step's state (..., n), and its whitened innovation (..., r) or None."""
    y, control_term = sequences.signals
    controls = [None] * y.shape[-2] if control_term is None else control_term.unbind(-2)
    means = Means(sequences.start)
    states = []
    innovations = []
    for k, (step, observation) in enumerate(zip(sequences.steps, y.unbind(-2), strict=True)):
        if k == 0 or step is not sequences.steps[k - 1]:
            matrices = step_matrices(StepGains(step, None), lambda matrix: matrix.mT)
        means, state, innovation = advance(matrices, means, observation, controls[k], None)
        states.append(state)
        innovations.append(None if step.update is None else innovation @ step.update.whitener.mT)
    return states, innovations


def log_likelihood(sequences: DesignedSequences) -> Tensor:
    """Return log p(y), (...), by the prediction-error decomposition.

    Each step adds -(|xi|^2 + log det S + log(2 pi) for each observed value) / 2. A collapsed model also adds the
    density of the part of y that it drops.
    """
    deviance = sequences.values_seen * math.log(2 * math.pi)
    for k, (step, xi) in enumerate(zip(sequences.steps, _filtered(sequences)[1], strict=True)):
        if step.update is None or xi is None:
            continue
        model = step.update.model
        term = xi.square().sum(-1) + 2 * diagonal(step.update.root).log().sum(-1, keepdim=True)
        if model.collapse is not None:
            term = term + model.collapse.discarded_deviance(sequences.signals.y[..., k, :])
        if model.gate is not None:  # The gate is zero for the patterns that miss this step.
            term = term * model.gate[..., 0]
        if sequences.ended is not None and k > 0:
            term = term.masked_fill(sequences.ended[k - 1][..., 0], 0)
        deviance = deviance + term
    return -deviance / 2


def smoothed_means(sequences: DesignedSequences) -> Tensor:
    """Return E[x_k | all data], (..., steps, n).

    The values come from the square-root smoother. The derivatives come from the Bryson-Frazier form, x*_k + P_k a_k
    with an adjoint a that runs backwards. That form is differentiable everywhere, but loses digits after a vague start.
    """
    states, innovations = _filtered(sequences)
    zeros = torch.zeros_like(sequences.start)
    corrections = smoother.corrections(sequences.rotations, innovations, zeros, None, sequences.ended)
    smoothed = torch.stack(states, -2) + torch.stack(corrections, -2)
    if not smoothed.requires_grad:
        return smoothed

    bryson_frazier = []
    adjoint = zeros
    for k, step in reversed(list(enumerate(sequences.steps))):
        if sequences.ended is not None:
            adjoint = adjoint.masked_fill(sequences.ended[k], 0)
        bryson_frazier.append(adjoint @ step.P)
        if step.update is not None and (xi := innovations[k]) is not None:
            C = step.update.model.C
            adjoint = adjoint @ (eye_like(step.A) - step.update.gain @ C) + xi @ step.update.whitener @ C
        adjoint = adjoint @ step.A
    return smoothed + derivatives_of(torch.stack(bryson_frazier[::-1], -2))


@torch.no_grad()
def posterior_sample(sequences: DesignedSequences, seed: int) -> Tensor:
    """Draw one trajectory (..., steps, n) from p(x | all data) for each sequence. It passes no gradients."""
    states, innovations = _filtered(sequences)
    keys = sequence_keys(seed, torch.from_numpy(sequences.numbers)).to(sequences.start.device)
    white = normal(keys, 0, len(states), sequences.space.n, torch.float64)
    # The noise of step 0 would only move a state before the first, so it serves as w at the last step.
    # The steps of a final gap are sampled too, so the pass starts at the last step and not at the last observation.
    at_last_step = sequences.reached(sequences.lengths)
    corrections = smoother.corrections(
        sequences.rotations, innovations, white[..., 0, :], white, at_last_step, sequences.ended
    )
    return torch.stack(states, -2) + torch.stack(corrections, -2)


def _for_each_sequence(matrices: list[Tensor], sequences: DesignedSequences) -> Tensor:
    """Stack one matrix for each step, each of which broadcasts to (..., n, n), into (..., steps, n, n)."""
    joined = torch.stack(torch.broadcast_tensors(*matrices), -3)
    return joined.expand(*sequences.numbers.shape, *joined.shape[-3:])


def covariances(sequences: DesignedSequences, first: int = 0) -> Tensor:
    """Return the filter's error covariances P_k, (..., steps, n, n), from the step `first` on."""
    return _for_each_sequence([step.P.unsqueeze(-3) for step in sequences.steps[first:]], sequences)


def forecast_moments(sequences: DesignedSequences, ahead: int) -> Tensor:
    """Return [P_k, x*_k] side by side, (..., ahead, n, n + 1), for the last `ahead` steps of each sequence.

    The caller has appended that many missing steps to each sequence, so these are its forecasts.
    """
    lengths = np.full(sequences.numbers.shape, len(sequences.steps)) if sequences.lengths is None else sequences.lengths
    first = int(lengths.min()) - ahead
    wanted = lengths[..., None] + np.arange(-ahead, 0) - first
    places = torch.from_numpy(wanted).to(sequences.start.device)[..., None, None]
    means = torch.stack(_filtered(sequences)[0][first:], -2)[..., None]
    return torch.cat([part.take_along_dim(places, -3) for part in (covariances(sequences, first), means)], -1)


def smoothed_covariances(sequences: DesignedSequences, lag: int = 0) -> Tensor:
    """Return Cov(x_k, x_(k-lag) | all data), (..., steps, n, n), for a lag of 0 or 1.

    The values come from the square-root smoother, on the CPU since each step takes a QR decomposition. The derivatives
    come from the Bryson-Frazier form, P_k - P_k N_k P_k, where N_k is the information in the later observations.
    """
    ended = None if sequences.ended is None else torch.stack(sequences.ended).cpu().unbind()
    values = smoother.posterior_covariances(smoother.rotations_of(sequences.space, sequences.host_steps), lag, ended)
    if wants_gradients(*sequences.space.arrays.values()):
        differentiable = _bryson_frazier_covariances(sequences.host_steps, lag, ended)
        values = [value + derivatives_of(other) for value, other in zip(values, differentiable, strict=True)]
    return _for_each_sequence(upload(values, sequences.start.device), sequences)


def _bryson_frazier_covariances(steps: list[KalmanStep], lag: int, ended: tuple[Tensor, ...] | None) -> list[Tensor]:
    """Return (I - P_k N_k) P_k for each step, or (I - P_k N_k) (I - K C) A P_(k-1) for a lag of 1."""

    def shared(matrix: Tensor) -> Tensor:
        return matrix.unsqueeze(-3)  # The new dimension is that of the sequences.

    identity = eye_like(steps[0].A)
    N = torch.zeros_like(identity)
    results = []
    for k, step in reversed(list(enumerate(steps))):
        if ended is not None:
            N = torch.where(ended[k][..., None], 0, N)
        P = shared(step.P)
        smoothing = identity - P @ N
        carried = shared(step.A @ steps[k - 1].P) if k else torch.zeros_like(P)
        if step.update is not None:
            C = step.update.model.C
            whitened_C = shared(step.update.whitener @ C)
            rest = shared(identity - step.update.gain @ C)
            carried = rest @ carried
            N = sandwich(rest.mT, N) + whitened_C.mT @ whitened_C
        results.append(smoothing @ carried if lag else symmetric(smoothing @ P))
        N = sandwich(shared(step.A).mT, N)
    return results[::-1]
