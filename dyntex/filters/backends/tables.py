"""The Kalman filter for sequences with gaps of their own, from tables that the whole batch shares.

A constant system's sequence is cut into *runs*: some observed steps, and then the missing steps that follow them.
Filter a run as if its first state z were known. After j observed steps, the state is Phi_j z + b_j with the error
covariance C_j, and those observations hold the information matrix J_j and vector eta_j about z. These are the filtering
elements of Sarkka and Garcia-Fernandez (2021). Phi_j, C_j and J_j depend on j alone, so they are tabulated once, and
b_j and eta_j come from matrix products over all runs at once. With the run's own prior z ~ N(mean, P), the Kalman
estimate is

    x*_j = Phi_j z_j + b_j,      z_j = H_j^-1 (P^-1 mean + eta_j),      H_j = P^-1 + J_j.

So a step costs one Cholesky factor, which is a tenth of the usual arithmetic, and the steps of a run do not wait for
each other. A whole covariance, Phi_j H_j^-1 Phi_j' + C_j, is needed only at a run's end, for the next run's prior. All
sequences take their first runs together, then their second ones, and so on. Each such pass is called a *round*.

Arrays over steps are flat, with one row for each *position*, which counts steps through all sequences. A run's *solved*
steps are those that the formula gives: its observed ones, or its first step alone if it starts in a gap (j = 0).

P and H_j are inverted, which loses digits on hard systems. Each step estimates its loss, and sequences that lose half
their digits are declined.

A *job* is one result that is wanted of one filter for one batch. A back end may *decline* sequences on which it loses
precision, and a safer one then does them. A Cholesky factor's *margin* is its least pivot relative to that row's
*bound*, which is the sum of the standard deviations that went into the row. Round-off grows by 1 / margin^2. A *hard
start* is a huge or a singular P0. Its first steps are taken on square roots, and a *handover* holds their result. A
*collapsed* measurement model projects y to r = n numbers that hold all of its information, and a *direct* one also has
C = I. Step 0 is written as a step with A = I and Q = P0, from a state that is known exactly. *Padding* is the steps
after a sequence's end, in a batch of longer ones. The *control term* is the known part of a step's change, state_offset
+ control u.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.cores import cores, parallel_map
from ..._support.devices import has_float64
from ..kalman.observation import MeasurementModels
from ..kalman.riccati import Riccati
from ..kalman.step import MIN_MARGIN
from ..linalg import (
    cholesky_each,
    cholesky_with_margin,
    diagonal,
    eye_like,
    inverse_from_root,
    product,
    sandwich,
    times,
)
from ..system.state_space import StateSpace
from ..transfer import CPU, upload
from .hard_start import Handover, filter_hard_start
from .job import Job, Outcome, device_budget, row_ranges
from .runs import Round, RunIndices, longest_run_and_gap, run_indices

# A CPU thread works within this many bytes for its sequences, and factors this many bytes of the H_j at a time. More
# falls out of its caches, and less makes more calls.
_CPU_SHARD_BYTES = 2**26
_CPU_FACTOR_BYTES = 2**21
# These are rough counts of what is held at once: n x n matrices for each sequence, vectors for each step of a sequence,
# and n x n matrices for each H_j that is being factored.
_MATRICES_PER_SEQUENCE = 12
_VECTORS_PER_STEP = 8
_MATRICES_PER_FACTOR = 4
_VALUE_BYTES = torch.float64.itemsize


class _Tables(NamedTuple):
    """What all runs share. The first three are indexed by the number j of observed steps, from 0 on."""

    Phi: Tensor  # (j, n, n)
    C: Tensor  # (j, n, n)
    J: Tensor  # (j, n, n)
    gains: Tensor  # Entry j - 1 is [K_j; V_j' S_j^-1/2], (2 n, r). It moves [b; eta] by an innovation.
    A_powers: Tensor  # Entry g is A^(g + 1), which carries a run's last observed state over g missing steps.
    Q_sums: Tensor  # Entry g is the covariance of the noise that is added on that way.
    measurement: Tensor  # This is the observation matrix of the collapsed model, (r, n).
    projection: Tensor | None  # This is that model's projection, (r, m).


def _tables(space: StateSpace, longest_run: int, longest_gap: int) -> _Tables:
    """Build the tables on the CPU, by the ordinary Kalman filter with P0 = 0."""
    A, Q = space.arrays["A"], space.arrays["Q"]
    zeros = torch.zeros_like(A)
    models = MeasurementModels(replace(space, arrays=space.arrays | {"P0": zeros}))
    model = models.complete(0)
    riccati = Riccati(models)
    Phi, C, J, gains = [eye_like(A)], [zeros], [zeros], []
    for k in range(max(1, longest_run)):
        step = riccati.step(k, np.ones(1, bool))
        assert step.update is not None
        predicted = product(step.A, Phi[-1])
        # The whitened innovation falls by V z, which is how the step informs about z. At k = 0, step.A is I.
        V = product(step.update.whitener, predicted if model.direct else product(model.C, predicted))
        Phi.append(predicted - product(step.update.F, V))
        C.append(step.P)
        J.append(J[-1] + product(V.T, V))
        gains.append(torch.cat([step.update.gain, product(V.T, step.update.whitener)]))
    A_powers, Q_sums = [A], [Q]
    for _ in range(longest_gap):
        A_powers.append(product(A, A_powers[-1]))
        Q_sums.append(sandwich(A, Q_sums[-1]) + Q)
    Phis, Cs, Js, all_gains, powers, sums = map(torch.stack, (Phi, C, J, gains, A_powers, Q_sums))
    return _Tables(Phis, Cs, Js, all_gains, powers, sums, model.C, model.projection)


def can_run(job: Job) -> bool:
    """Tell whether the job is a plain Kalman run of one constant system, with a regular R and no partial steps."""
    designer, space = job.designer, job.designer.space
    is_plain = job.wanted == "means" and not designer.strategy.is_perceptual and not job.wants_gradients
    is_constant = not (space.gains_vary or space.gains_per_sequence or designer.models.singular_noise)
    return is_plain and is_constant and has_float64(job.device) and job.misses_only_whole_steps


def run(job: Job) -> Outcome:
    """Filter the batch. A CPU gives a part to each thread, and a GPU takes parts as large as its memory allows."""
    space = job.designer.space
    out = job.empty_output()
    tables = upload(_tables(space, *longest_run_and_gap(job.seen[..., 0])), job.device)
    sequence_bytes = _VALUE_BYTES * (
        _MATRICES_PER_SEQUENCE * space.n**2 + job.steps * (_VECTORS_PER_STEP * space.n + space.m)
    )
    if job.device == CPU:
        most, factor_bytes = min(-(-job.count // cores()), _CPU_SHARD_BYTES // sequence_bytes), _CPU_FACTOR_BYTES
    else:
        half = device_budget(job.device) // 2
        most, factor_bytes = half // sequence_bytes, half // _MATRICES_PER_FACTOR
    factors_at_once = max(1, factor_bytes // (_VALUE_BYTES * space.n**2))

    def filter_rows(rows: np.ndarray) -> np.ndarray:
        return _filter(job.select(rows), tables, factors_at_once, out[rows[0] : rows[-1] + 1])

    accurate = parallel_map(filter_rows, row_ranges(job.count, most), job.device)
    return Outcome(out, np.flatnonzero(~np.concatenate(accurate)))


def _filter(job: Job, tables: _Tables, factors_at_once: int, out: Tensor) -> np.ndarray:
    """Filter a batch that fits in memory into `out`, and return the mask (batch,) of the accurate sequences."""
    handover = filter_hard_start(job, out)
    span, steps = slice(handover.steps, None), job.steps - handover.steps
    if not steps:
        return np.ones(job.count, bool)
    indices = upload(run_indices(job.seen[:, span, 0]), job.device)

    # From here on, each array over steps is flat, with one row for each position.
    y, control = job.batch.signals(slice(None), span, clean=True)  # NaN is cleared after the projection.
    d = y.flatten(0, 1)
    d = d if tables.projection is None else product(d, tables.projection.to(d.dtype).T)
    d = d.nan_to_num(0, 0, 0).double()  # Padding counts as observed zeros.
    control = None if control is None else control.double().expand(job.count, -1, -1).flatten(0, 1)
    b, eta = _from_known_starts(tables, indices, d, control)
    mean, P, bounds = _first_priors(job, handover, indices.rows)
    if control is not None:
        mean = mean + control[indices.rows * steps]

    z, loss = torch.empty_like(b), b.new_zeros(len(b))
    shifts = None if control is None else _control_over_gaps(tables, indices, control)
    for this in indices.rounds:
        count = len(this.runs)
        information, from_prior, prior_loss = _inverted_prior(mean[:count], P[:count], bounds[:count])
        solve = partial(_solve_steps, tables, information, from_prior, eta, z, loss)
        of_steps = this.run_of_step, this.j_of_step, this.positions
        for parts in zip(*(index.split(factors_at_once) for index in of_steps), strict=True):
            solve(*parts)
        loss[this.last] = torch.maximum(loss[this.last], prior_loss)
        mean, P, bounds = _next_priors(tables, this, information, z[this.last], b[this.last])
        if shifts is not None:
            mean = mean + shifts[this.runs]

    x = z  # A run's step with j = 0 has x = z already.
    for j, positions in enumerate(indices.observed_positions, 1):
        x[positions] = product(z[positions], tables.Phi[j].T) + b[positions]
    for positions in indices.gap_positions:
        predicted = product(x[positions - 1], tables.A_powers[0].T)
        x[positions] = predicted if control is None else predicted + control[positions]
    out[:, span] = x.view(job.count, steps, -1)
    return (loss.view(job.count, steps).amax(1) < MIN_MARGIN**-2).cpu().numpy()


def _from_known_starts(
    tables: _Tables, indices: RunIndices, d: Tensor, control: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Filter every run from z = 0, and return b and eta for each position, (positions, n). d is the projected y."""
    n = tables.Phi.shape[-1]
    results = d.new_zeros(len(d), 2 * n)
    for j, positions in enumerate(indices.observed_positions):
        if j == 0:
            both = d.new_zeros(len(positions), 2 * n)  # This is [b, eta].
        else:
            both = both[: len(positions)]
            predicted = product(both[:, :n], tables.A_powers[0].T)
            both[:, :n] = predicted if control is None else predicted + control[positions]
        innovation = d[positions] - product(both[:, :n], tables.measurement.T)
        both = both + product(innovation, tables.gains[j].T)
        results[positions] = both
    return results[:, :n], results[:, n:]


def _control_over_gaps(tables: _Tables, indices: RunIndices, control: Tensor) -> Tensor:
    """Return what the control terms add, (runs, n), from each run's last solved step to the next run's start."""
    shifts = control.new_zeros(len(indices.last), control.shape[1])
    for missed in range(len(indices.gap_positions) + 1):
        positions = (indices.last + missed + 1).clamp_max(len(control) - 1)  # The last run's result is never used.
        moved = product(shifts, tables.A_powers[0].T) + control[positions]
        shifts = torch.where(indices.gap[:, None] >= missed, moved, shifts)
    return shifts


def _first_priors(job: Job, handover: Handover, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean without its control term, the covariance and its bounds, of z in each sequence's first run."""
    space = job.designer.space
    A, P = space.at("A", handover.steps), space.at("Q", handover.steps)
    bounds = diagonal(P).sqrt()
    if handover.last is not None:
        P, bounds = sandwich(A, handover.last.P) + P, bounds + times(A.abs(), diagonal(handover.last.P).sqrt())
    A, P, bounds = upload((A, P, bounds), job.device)
    mean = handover.means.kalman[:, 0].double() @ A.T
    return mean[rows], P.expand(job.count, -1, -1)[rows], bounds.expand(job.count, -1)[rows]


def _inverted_prior(mean: Tensor, P: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return P^-1, P^-1 mean, and the factor by which inverting P magnifies round-off, for each run of a round.

    `bounds` (runs, n) are those of the rows of P. The factor is max_i bounds_i^2 (P^-1)_ii, or infinity on failure.
    """
    root, margin = cholesky_with_margin(P, bounds)
    information = inverse_from_root(root)
    loss = torch.maximum((bounds.square() * diagonal(information)).amax(-1), margin**-2)
    return information, times(information, mean), loss


def _solve_steps(
    tables: _Tables,
    information: Tensor,
    from_prior: Tensor,
    eta: Tensor,
    z: Tensor,
    loss: Tensor,
    run_of_step: Tensor,
    j: Tensor,
    positions: Tensor,
) -> None:
    """Write z_j = H_j^-1 (P^-1 mean + eta_j) into `z` at some positions, and its loss of precision into `loss`.

    The loss is the factor by which the machine precision grows, as an error in posterior standard deviations. It is
    1 / margin^2 for the covariance, and max_i |z_i| sqrt(H_ii) / margin for the mean.
    """
    H = tables.J.index_select(0, j).add_(information.index_select(0, run_of_step))
    scales = diagonal(H).sqrt()
    root, margin = cholesky_with_margin(H, scales, in_place=True)
    half = torch.linalg.solve_triangular(root, (from_prior[run_of_step] + eta[positions])[..., None], upper=False)
    z[positions] = solved = torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0]
    loss[positions] = torch.maximum((solved.abs() * scales).amax(-1), 1 / margin) / margin


def _next_priors(
    tables: _Tables, this: Round, information: Tensor, z: Tensor, b: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the next runs' priors, as `_first_priors` does, from z and b at these runs' last solved steps."""
    Phi, A, Q = tables.Phi[this.observed], tables.A_powers[this.gap], tables.Q_sums[this.gap]
    # `_solve_steps` has checked the precision of this factor.
    root, _ = cholesky_each(information + tables.J[this.observed], in_place=True)
    half = torch.linalg.solve_triangular(root, Phi.mT, upper=False)
    P = product(half.mT, half).add_(tables.C[this.observed])
    bounds = times(A.abs(), diagonal(P).sqrt()) + diagonal(Q).sqrt()
    return times(A, times(Phi, z) + b), product(A, P, A.mT).add_(Q), bounds
