"""The one place that chooses a job's back end. Tests and benchmarks can ask it, overrule it, and see what was taken.

A *back end* is one way of computing a result for a batch. A *job* is one result that is wanted of one filter for one
batch. To *design* is to compute gains, which depend on the system and the gaps but not on the data's values. A
*pattern* is one sequence's mask of observed values, and its *members* are the sequences that have it. A back end may
*decline* sequences on which it loses precision, and a safer one then does them. The back ends are the C *kernel* for
small systems, shared *tables* for the Kalman filter with many patterns, a *batched* recursion for a GPU, and the
general *scheduled* one, which designs each pattern on the CPU.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from ..._support.errors import DyntexError, one_of
from ..patterns import members_by_pattern
from . import batched, kernel, scheduled, tables
from .job import Backend, Job

BACKENDS: dict[str, Backend] = {
    "kernel": kernel.run,
    "tables": tables.run,
    "batched": batched.run,
    "scheduled": scheduled.run,
}
_CAN_RUN = {"kernel": kernel.can_run, "tables": tables.can_run, "batched": batched.can_run}

# The following are rough costs. A wrong value loses some time where two back ends are level, and changes no result.
# A CPU does this many multiplications in about the time of one kernel launch, so a GPU cannot gain on a smaller step.
_PRODUCTS_PER_LAUNCH = 2**16
# After each change of the mask, a covariance takes about this many steps to converge again.
_STEPS_TO_CONVERGE = 100
# Designing a step for one pattern costs about as much as this many steps of one sequence by tables or on a GPU.
_DESIGN_STEP_COST = 6
# Under this many designed steps, building the tables costs more than it saves.
_MIN_DESIGN_STEPS_FOR_TABLES = 128
# Tables beat the C kernel if one covariance step has this many multiplications, and the whole batch's has that many.
_KERNEL_PRODUCTS_PER_SEQUENCE = 5e4
_KERNEL_PRODUCTS_PER_BATCH = 1e6

_forced: ContextVar[str | None] = ContextVar("forced back end", default=None)
_record: ContextVar[Counter[str] | None] = ContextVar("record of back ends", default=None)


class Route(NamedTuple):
    """The name of a back end, and whether the data is brought to the CPU for it."""

    backend: str
    on_cpu: bool


def choose_backend(job: Job, declined_by: tuple[str, ...] = ()) -> Route:
    """Return the back end for a job. `declined_by` names those that have already given up on these sequences.

    In order, the rules are:

    1. A job that is too small to keep a GPU busy is done on the CPU.
    2. Sequences that share few gains go by tables if they can, and otherwise by the batched back end on a GPU.
       The C kernel comes before both where it is faster.
    3. The C kernel takes any other small Kalman job on the CPU.
    4. Everything else, and whatever the others decline, is scheduled.
    """
    if (name := _forced.get()) is not None and not declined_by:
        if name in _CAN_RUN and not _CAN_RUN[name](job):
            raise DyntexError(f"the back end {name!r} was forced, but cannot do this job")
        return Route(name, on_cpu=name == "kernel")

    n, m = job.designer.space.n, job.designer.space.m
    on_cpu = job.device.type == "cpu" or job.count * n * (n + m) <= _PRODUCTS_PER_LAUNCH
    has_kernel = "kernel" not in declined_by and kernel.can_run(job)
    products = n * n * (3 * n + 2 * m)
    is_small = products < _KERNEL_PRODUCTS_PER_SEQUENCE or job.count * products < _KERNEL_PRODUCTS_PER_BATCH
    if not declined_by and not (on_cpu and has_kernel and is_small):
        if tables.can_run(job) and _shares_few_gains(job, _MIN_DESIGN_STEPS_FOR_TABLES, on_cpu):
            return Route("tables", on_cpu)
        if not on_cpu and batched.can_run(job) and _shares_few_gains(job, 0, on_cpu):
            return Route("batched", on_cpu)
    if has_kernel and _prefers_kernel(job, on_cpu):
        return Route("kernel", on_cpu=True)
    return Route("scheduled", on_cpu)


def _design_steps(job: Job, patterns: np.ndarray) -> int:
    """Estimate how many steps the schedules of these masks (patterns, steps, 1 or m) take before they converge."""
    if job.designer.space.gains_vary:
        return len(patterns) * job.steps
    changes = (patterns[:, 1:] != patterns[:, :-1]).any(2).sum(1)
    return int(np.minimum(_STEPS_TO_CONVERGE * (changes + 1), job.steps).sum())


def _prefers_kernel(job: Job, on_cpu: bool) -> bool:
    """Tell whether the kernel beats the scheduled back end. The data is scanned for gaps only if they matter."""
    # Only a run skips the converged steps. The other results take a call for every step anyway.
    skips_steps = job.wanted == "means" and not job.designer.space.gains_vary
    if on_cpu and kernel.is_faster(job, min(1, _STEPS_TO_CONVERGE / job.steps) if skips_steps else 1):
        return True
    if not kernel.shares_gains(job):
        return True
    return on_cpu and skips_steps and kernel.is_faster(job, _design_steps(job, job.seen[:1]) / job.steps)


def _shares_few_gains(job: Job, least_design_steps: int, on_cpu: bool) -> bool:
    """Tell whether a schedule for each pattern would cost more than handling every sequence on its own."""
    if job.designer.space.gains_per_sequence:
        return job.count > 1
    if job.gaps is None:
        return False
    patterns = job.gaps[[rows[0] for rows in members_by_pattern(job.gaps)]]
    if len(patterns) == 1 and not on_cpu:  # The CPU designs one pattern while the GPU applies it.
        return False
    design_steps = _design_steps(job, patterns)
    return design_steps >= least_design_steps and _DESIGN_STEP_COST * design_steps > job.count * job.steps


@contextmanager
def forced_backend(name: str) -> Iterator[None]:
    """Send this thread's jobs to that back end first, on the data's own device. What it declines goes on as usual."""
    token = _forced.set(one_of("the back end", name, tuple(BACKENDS)))
    try:
        yield
    finally:
        _forced.reset(token)


@contextmanager
def recorded_backends() -> Iterator[Counter[str]]:
    """Yield a count, for each back end, of the sequences that it finishes for this thread within the block."""
    record: Counter[str] = Counter()
    token = _record.set(record)
    try:
        yield record
    finally:
        _record.reset(token)


def note_finished(backend: str, sequences: int) -> None:
    """Add to the count of `recorded_backends`, if one is being kept."""
    if sequences and (record := _record.get()) is not None:
        record[backend] += sequences
