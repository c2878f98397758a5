"""The back end that designs on a GPU, for sequences that each need gains of their own.

Every sequence carries its own covariance, and all take each step together: the Joseph step, the PKF's polar factor by
one `eigh`, and the step of the means. There is no QR or SVD, which a GPU would loop over, and no decision on values. A
missing step is computed like any other and then masked. The precision checks gather in a tensor, which is read once for
many steps, and the sequences that fail them are declined.

The PKF is the Perceptual Kalman Filter, x_k = A x_(k-1) + J_k. Let xi be the whitened innovation, which moves the
Kalman state by F xi, and let L L' = Q. Then J = L O' xi + L (I - O'O) eta has the covariance Q, where eta is white
noise and O is the polar factor of F' B L for the step's cost matrix B. The columns of F and of L are their *sources*. O
*pairs* them, and eta fills the sources of L that are left unpaired. A `realism` under 1 mixes J with F xi.

A *job* is one filter's run on one batch, and to *design* is to compute its gains. A *strategy* is the kind of filter,
and its *rule* supplies B and L. A *declined* sequence is done again by a safer back end. A *margin* is the least pivot
of a Cholesky factor relative to the terms summed into it, so a small one means lost digits. A *hard start* is a huge or
a singular P0, whose first steps the CPU takes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.devices import has_float64
from ..kalman.observation import MeasurementModel, MeasurementModels, masked_model_without_qr
from ..kalman.step import MIN_MARGIN, KalmanStep, MeasurementUpdate, joseph_step, predict
from ..linalg import eye_like
from ..means import Means, advance, step_matrices
from ..noise import normal, sequence_keys
from ..perceptual.gains import PerceptualGain, gain_from_polar, with_realism
from ..perceptual.polar import Polar, polar_without_svd
from ..schedule import StepGains
from ..strategies import PkfRule
from ..transfer import Uploaded, upload
from .hard_start import filter_hard_start
from .job import Job, Outcome, device_budget, row_ranges

# The system's arrays are uploaded, and the checks are read, once in this many steps. Each of the two waits for the
# device. A longer window holds more data and noise at once, and goes on for longer after every sequence has failed.
_WINDOW = 32
# These are rough counts of what one sequence holds at once: n x n matrices, copies of a masked measurement model, and
# copies of a window's data and noise.
_MATRICES_HELD = 32
_MODEL_COPIES = 5
_DATA_COPIES = 4


class _StepArrays(NamedTuple):
    """What one step needs of the system and the masks. Matrices are shared, or have one for each sequence."""

    A: Tensor
    Q: Tensor
    observed: Tensor | None  # This (batch, 1, 1) marks the sequences that observe the step. It is None if all do.
    model: MeasurementModel | None  # This is the complete model, if no sequence misses single elements.
    elements: tuple[Tensor, Tensor, Tensor] | None  # Otherwise these are C, R and the masks (batch, m).
    B: Tensor | None  # This is the PKF's cost matrix.
    L: Tensor | None  # This is the root of Q, for the PKF.
    sources: Tensor | None  # If Q is singular, these (n, rank) orthonormal columns span the rows of L.


def can_run(job: Job) -> bool:
    """Tell whether the job is a plain run of the Kalman filter or of a PKF, with a regular R, in reach of float64."""
    designer = job.designer
    is_plain = job.wanted == "means" and not job.wants_gradients and has_float64(job.device)
    # The per-sample filter, a user's own gain and the optimal filter, which is solved one at a time, need the CPU.
    has_form = designer.strategy.designs_on_device and not designer.strategy.one_at_a_time
    return is_plain and has_form and not designer.models.singular_noise


def run(job: Job) -> Outcome:
    """Filter the batch, in parts that are as large as the device's free memory allows."""
    space = job.designer.space
    n, m = space.n, space.m
    out = job.empty_output()
    model_values = 0 if job.misses_only_whole_steps else m * (n if space.diagonal_noise else n + m)
    values = _MATRICES_HELD * n * n + _MODEL_COPIES * model_values + _DATA_COPIES * _WINDOW * (m + n)
    if space.gains_per_sequence:  # Each step of a window may bring six n x n matrices of its own, and an n x m one.
        values += (_WINDOW if space.gains_vary or job.designer.strategy.is_perceptual else 1) * n * (6 * n + m)
    parts = row_ranges(job.count, device_budget(job.device) // (torch.float64.itemsize * values))
    accurate = [_filter(job.select(rows), out[rows[0] : rows[-1] + 1]) for rows in parts]
    return Outcome(out, np.flatnonzero(~np.concatenate(accurate)))


def _step_arrays(models: MeasurementModels, rule: PkfRule | None, k: int, seen: np.ndarray) -> _StepArrays:
    """Collect the arrays of step k on the CPU, for the masks `seen` (batch, 1 or m)."""
    space = models.space
    observed = np.asarray(seen.any(1))
    seen = seen | ~observed[:, None]  # A step that is missing as a whole is computed as a complete one.
    model = elements = None
    if not seen.all():
        elements = space.at("C", k), space.at("R", k), torch.from_numpy(seen)
    elif observed.any():
        model = models.complete(k).without_collapse  # This spares the upload of what only the likelihood needs.
    mask = None if observed.all() else torch.from_numpy(observed)[:, None, None]
    pkf = (None, None, None) if rule is None else (rule.cost_at(k).B, rule.roots.at(k).L, rule.roots.row_basis(k))
    return _StepArrays(space.at("A", k), space.at("Q", k), mask, model, elements, *pkf)


class _Recursion:
    """The covariances of a batch, and whether each sequence has been accurate so far."""

    def __init__(self, job: Job, models: MeasurementModels, rule: PkfRule | None, last: KalmanStep | None) -> None:
        self._models = models
        self._rule = rule
        self._shape = job.count, models.space.n, models.space.n
        self._last = None if last is None else upload(replace(last, update=None), job.device)
        self._margin = torch.ones(job.count, dtype=torch.float64, device=job.device)

    def accurate(self) -> np.ndarray:
        """Return the mask (batch,) of the sequences that have passed every check. This waits for the device."""
        return (self._margin > MIN_MARGIN).cpu().numpy()

    def _note(self, margin: Tensor | None) -> None:
        if margin is not None:
            self._margin = torch.minimum(self._margin, margin)

    def step(self, arrays: _StepArrays) -> StepGains:
        """Design the next step for every sequence."""
        A, Q, observed, model = (
            arrays.A.expand(self._shape),
            arrays.Q.expand(self._shape),
            arrays.observed,
            arrays.model,
        )
        if arrays.elements is not None:
            C, R, seen = arrays.elements
            model, margin = masked_model_without_qr(
                C, R, self._models.space.diagonal_noise, seen, self._models.collapses
            )
            self._note(margin)
        self._last, margin = joseph_step(A, Q, predict(A, Q, self._last), model, observed)
        self._note(margin)

        update = self._last.update
        gain = None if self._rule is None else self._pkf_gain(arrays, update, self._rule.realism)
        if update is not None and observed is not None:
            update = MeasurementUpdate(update.model, update.gain * observed, update.root)
        return StepGains(replace(self._last, A=arrays.A, update=update), gain)

    def _pkf_gain(self, arrays: _StepArrays, update: MeasurementUpdate | None, realism: float) -> PerceptualGain:
        """Return the PKF's gain. Where the step is missing, J is all noise."""
        assert arrays.B is not None and arrays.L is not None
        if update is None:
            return with_realism(PerceptualGain(None, None, arrays.L), None, realism)
        B, L, observed = arrays.B.expand(self._shape), arrays.L.expand(self._shape), arrays.observed
        may_miss_sources = arrays.elements is not None and not self._models.collapses
        # A singular L is narrowed to full rank, and the directions that this drops are left unpaired.
        narrow = L if arrays.sources is None else (arrays.L @ arrays.sources).expand(len(L), -1, -1)
        factor, trusted = polar_without_svd(update.F, B, narrow, may_miss_sources)
        self._margin = self._margin * trusted
        if arrays.sources is not None:
            O = factor.O @ arrays.sources.mT
            factor = Polar(O, torch.baddbmm(eye_like(L), O.mT, O, alpha=-1))
        gain = with_realism(gain_from_polar(L, factor), update.F, realism)
        if observed is None:
            return gain
        assert gain.from_innovation is not None
        all_noise = L if realism == 1 else realism * L
        noise = all_noise * ~observed if gain.from_noise is None else torch.where(observed, gain.from_noise, all_noise)
        return PerceptualGain(None, gain.from_innovation * observed, noise)


def _filter(job: Job, out: Tensor) -> np.ndarray:
    """Filter a batch that fits in memory into `out`, and return the mask (batch,) of the accurate sequences."""
    batch, designer = job.batch, job.designer
    strategy = designer.strategy_for(batch.numbering.system_rows)
    models = designer.models if strategy is designer.strategy else MeasurementModels(strategy.space)
    rule = strategy.gain_rule(None)
    pkf_rule = rule if isinstance(rule, PkfRule) else None
    keys = None  # Each sequence's key selects its noise eta.
    if pkf_rule is not None:
        keys = sequence_keys(job.seed, torch.from_numpy(batch.numbering.numbers)).to(job.device)

    handover = filter_hard_start(job, out)
    means = Means(*(None if part is None else part.double() for part in handover.means))
    recursion = _Recursion(job, models, pkf_rule, handover.last)
    accurate = np.ones(job.count, bool)
    uploaded: Uploaded = {}
    for first in range(handover.steps, job.steps, _WINDOW):
        span = slice(first, min(first + _WINDOW, job.steps))
        window = [_step_arrays(models, pkf_rule, k, job.seen[:, k]) for k in range(span.start, span.stop)]
        eta = None if keys is None else normal(keys, first, len(window), strategy.space.n, torch.float64)
        data = (*batch.signals(slice(None), span, clean=False), eta)
        by_step = ([None] * len(window) if part is None else part.double().split(1, 1) for part in data)
        outputs = []
        for arrays, *inputs in zip(upload(window, job.device, uploaded), *by_step, strict=True):
            means, output, _ = advance(step_matrices(recursion.step(arrays), lambda matrix: matrix.mT), means, *inputs)
            outputs.append(output)
        out[:, span] = torch.cat(outputs, 1)
        if not (accurate := recursion.accurate()).any():
            break
    return accurate
