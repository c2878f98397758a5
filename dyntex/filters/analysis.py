"""What follows from a gain schedule without any data: the filter's expected error, and the paper's matrices.

A *schedule* gives the gains of consecutive steps as *segments*, each of which is a set of gains and the number of steps
that it serves. xi = S^-1/2 (y - C x^-) is the whitened innovation, of r elements. It moves the Kalman state x* by F xi,
and M = F F'. The output is x_k = A x_(k-1) + J_k, or E[x_k] + J_k for a filter that does not `accumulate`. The
perceptual gain gives J_k and the filter's white *memory* u_k from u_(k-1), xi and white noise eta. P is the Kalman
error's covariance.

The paper is Freirich, Michaeli and Meir (2023). Its per-sample filter is the one that does not `accumulate`.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .convergence import Convergence
from .kalman.step import KalmanStep
from .linalg import eye_like, product, sandwich, scaled_inverse, side_by_side, stacked, trace
from .perceptual.gains import PerceptualGain
from .schedule import Schedule, each_step


class _JointDynamics(NamedTuple):
    """One step, V <- transition V transition' + added, of the covariance V of a joint vector.

    That vector is [x* - output; u]. For the per-sample filter, it is [x* - E[x]; u; x* - output].
    """

    transition: Tensor
    added: Tensor
    difference: slice  # This says where x* - output sits in the vector.


def expected_errors(schedule: Schedule) -> Tensor:
    """Return E|true state - output|^2 = tr P_k + tr D_k for each step, (..., steps).

    The Kalman error is orthogonal to the output, which gives the sum. D_k is the covariance of x* - output, and follows
    the paper's Lyapunov equation. It is propagated jointly with the memory u, through the very gains that a run uses.
    """
    errors = []
    joint: Tensor | None = None
    for gains, steps in schedule:
        kalman_error = trace(gains.kalman.P)
        if gains.perceptual is None:
            errors.append(_repeated(kalman_error, steps))
            continue
        transition, added, difference = _joint_dynamics(gains.kalman, gains.perceptual)
        convergence = Convergence()
        for done in range(steps):
            before = torch.zeros_like(added) if joint is None else _resized(joint, added.shape[-1])
            joint = sandwich(transition, before) + added
            converged = steps > 1 and convergence.reached(before, joint)
            error = kalman_error + trace(joint[..., difference, difference])
            errors.append(_repeated(error, steps - done if converged else 1))
            if converged:
                break
    return side_by_side(*errors)[..., 0, :]


def _repeated(error: Tensor, steps: int) -> Tensor:
    """Return an error (...) as a row (..., 1, steps)."""
    return error[..., None, None].expand(*error.shape, 1, steps)


def _resized(joint: Tensor, size: int) -> Tensor:
    """Add or drop the block of u, at a step where the filter starts or stops keeping a memory."""
    return functional.pad(joint, (0, size - joint.shape[-1]) * 2)


def _dense(step: KalmanStep, gain: PerceptualGain) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return F, and the gain's matrices for the memory, the innovation and the noise, with zeros in place of None."""
    n = step.A.shape[-1]
    F = step.A[..., :0] if step.update is None else step.update.F
    matrices = gain.from_memory, gain.from_innovation, gain.from_noise
    rows = next(matrix for matrix in matrices if matrix is not None).shape[-2]
    memory, innovation, noise = (
        F.new_zeros(rows, columns) if matrix is None else matrix
        for matrix, columns in zip(matrices, (rows - n, F.shape[-1], n), strict=True)
    )
    return F, memory, innovation, noise


def _joint_dynamics(step: KalmanStep, gain: PerceptualGain) -> _JointDynamics:
    """Write the new joint vector as a linear function of the old one and of the white xi and eta."""
    F, from_memory, from_innovation, from_noise = _dense(step, gain)
    size, n = from_noise.shape[-2:]
    # The columns of both matrices are for the first part of the old joint vector, the old u, xi and eta.
    kalman = side_by_side(step.A, F.new_zeros(n, size - n), F, F.new_zeros(n, n))
    perceptual = side_by_side(F.new_zeros(size, n), from_memory, from_innovation, from_noise)
    J, u = perceptual[..., :n, :], perceptual[..., n:, :]
    new = stacked(kalman - J, u) if gain.accumulate else stacked(kalman, u, kalman - J)
    transition = functional.pad(new[..., :size], (0, new.shape[-2] - size))
    from_white = new[..., size:]
    difference = slice(0, n) if gain.accumulate else slice(size, size + n)
    return _JointDynamics(transition, product(from_white, from_white.mT), difference)


class Gains(NamedTuple):
    """A filter's matrices in the paper's notation, with one entry for each step.

    With the innovation I_k = y_k - E[y_k | y_0..y_(k-1)], the Kalman filter is x*_k = A x*_(k-1) + K I_k, and a
    perceptual filter is x_k = A x_(k-1) + Phi A Upsilon_k + Pi K I_k + w_k. Upsilon_k is the part of x*_(k-1) that the
    earlier outputs have not used. The per-sample filter is x_k = E[x_k] + Pi (x*_k - E[x_k]) + w_k.

    Attributes:
        K: The Kalman gain, (steps, n, m). It is zero at a step that is not observed.
        M: The covariance of K I_k, (steps, n, n).
        Pi: The perceptual gain, (steps, n, n). It is the identity for the Kalman filter. A perceptual filter's is zero
            in directions in which its input never varies, as in the paper's Algorithm 1.
        Phi: The gain of the unutilised information, (steps, n, n). It is zero except in the optimal filter.
        noise_covariance: The covariance of w_k, (steps, n, n).
    """

    K: Tensor
    M: Tensor
    Pi: Tensor
    Phi: Tensor
    noise_covariance: Tensor


def _divided(result: Tensor, source: Tensor) -> Tensor:
    """Return result source^+, the smallest X with X source = result. The rank is judged in each state's own unit."""
    inverse = scaled_inverse(source)
    projector = source @ inverse  # It is oblique, and has the range of `source`.
    rank = round(float(trace(projector)))
    if rank == len(source):
        return result @ inverse
    basis = torch.linalg.svd(projector).U[:, :rank]
    return result @ inverse @ basis @ basis.T


def paper_gains(schedule: Schedule, m: int) -> Gains:
    """Rewrite the gains of one system with m observed values, which act on white vectors, as the paper's matrices.

    A run computes J = from_memory u + from_innovation xi + from_noise eta. Since K I = F xi, Pi is from_innovation F^+.
    The per-sample filter's Pi acts on all of x* instead, so it is [from_memory, from_innovation] [A G, F]^+.
    Since Upsilon = G u, where G = E[x* u'] is followed from step to step, Phi is from_memory (A G)^+.
    """
    entries: list[Gains] = []
    last = G = None
    for gains in each_step(schedule):
        if gains is last and G is None:
            entries.append(entries[-1])
            continue
        last = gains
        A, update, gain = gains.kalman.A, gains.kalman.update, gains.perceptual
        n = len(A)
        zeros = torch.zeros_like(A)
        K, M = A.new_zeros(n, m), zeros
        if update is not None:
            K = update.gain if update.model.projection is None else update.gain @ update.model.projection
            M = update.F @ update.F.T
        if gain is None:
            entries.append(Gains(K, M, eye_like(A), zeros, zeros))
            continue

        F, from_memory, from_innovation, from_noise = _dense(gains.kalman, gain)
        AG = A.new_zeros(n, from_memory.shape[1]) if G is None or gain.from_memory is None else A @ G
        if gain.accumulate:
            Pi, Phi = _divided(from_innovation[:n], F), _divided(from_memory[:n], AG)
        else:
            Pi, Phi = _divided(side_by_side(from_memory, from_innovation)[:n], side_by_side(AG, F)), zeros
        entries.append(Gains(K, M, Pi, Phi, from_noise[:n] @ from_noise[:n].T))
        G = AG @ from_memory[n:].T + F @ from_innovation[n:].T if len(from_noise) > n else None
    return Gains(*map(torch.stack, zip(*entries, strict=True)))
