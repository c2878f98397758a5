"""The general back end: group the sequences by their gaps, design each group's gains on the CPU, and apply them.

It takes every filter, passes gradients, and declines nothing. The gains are applied on the data's device.

A *back end* is one way of computing a result for a batch. A *job* is one result that is wanted of one filter for one
batch. To *design* is to compute gains, which depend on the system and the gaps but not on the data's values. A
*schedule* gives the gains of consecutive steps as *segments*, each of which is a set of gains and the number of steps
that it serves. A *pattern* is one sequence's mask of observed values, and its *members* are the sequences that have it.
A filter's *own mask* is the `observed` that it was made with.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from ..._support.cores import cores, parallel_map, worker_pool
from ..._support.tensors import can_use_numpy
from ..designer import Design
from ..kalman import statistics
from ..linalg import LARGE
from ..patterns import Group, pattern_groups, system_groups
from ..schedule import Schedule, Segment, StepGains, each_step
from ..transfer import CPU
from .blocks import BlockMaker
from .job import Job, Outcome
from .runner import UPLOADED_STEPS, Runner

# From this n on, a CPU designs patterns faster one by one through LAPACK, a core for each, than torch does a batch.
_MIN_STATES_DESIGNED_SINGLY = 64
# So many such patterns are handed to the threads at a time. With fewer, threads idle more often at the end of a lot.
_PATTERNS_AT_ONCE = 64
# A run on a CPU holds the gains of one block of steps, and of the step that is being designed.
_STEPS_HELD_ON_CPU = 9
# Threads share a group from this many values of output on. For less, starting them costs more than they save.
_MIN_THREADED_VALUES = 2**18
# A thread gets at least this many values of state, so that its calls do enough arithmetic to pay for Python's lock,
# and at most this many sequences at a time, so that a block's data stays in its cache.
_MIN_SHARD_VALUES = 2**12
_MAX_SHARD_ROWS = 1024
# Gains are designed ahead of the threads in windows. The first is short so that the threads start soon, and each is
# twice the last, up to a size in bytes and a number of segments. Larger windows only take more memory.
_FIRST_WINDOW = 8
_WINDOW_BYTES = 2**26
_LONGEST_WINDOW = 1024
_MATRICES_PER_SEGMENT = 4  # This is a rough count of a segment's n x n matrices.


def run(job: Job) -> Outcome:
    """Do any job."""
    return Outcome(_means(job) if job.wanted == "means" else _statistic(job), np.arange(0))


def _designed_groups(job: Job, steps_held: int, singly: bool = False) -> Iterator[tuple[Group, Design]]:
    """Cover the batch with groups, each of which fits in memory, and yield them with their lazy designs."""
    designer = job.designer

    def capacity(members: int, width: int) -> int:
        return 1 if singly else designer.capacity(members, width, steps_held, job.device)

    own_mask = designer.horizon.mask(0, job.seen.shape[1])
    if designer.space.gains_per_sequence:
        groups = system_groups(job.count, job.gaps, own_mask, capacity(1, job.seen.shape[2]))
    elif job.gaps is None:
        groups = iter([Group(np.arange(job.count), None)])
    else:
        groups = pattern_groups(job.gaps, own_mask, capacity)
    for group in groups:
        strategy = designer.strategy_for(job.batch.numbering.system_rows[group.rows.ravel()])
        yield group, designer.design(job.steps, group.seen, strategy)


def _means(job: Job) -> Tensor:
    """Return the filter's output, (batch, steps, n)."""
    designer = job.designer
    out = job.empty_output()
    is_plain = job.device == CPU and not job.wants_gradients
    is_shared = not (designer.space.gains_per_sequence or designer.strategy.one_at_a_time)
    singly = is_plain and is_shared and designer.space.n >= _MIN_STATES_DESIGNED_SINGLY
    groups = _designed_groups(job, _STEPS_HELD_ON_CPU if job.device == CPU else 2 * UPLOADED_STEPS, singly)
    while some := list(islice(groups, _PATTERNS_AT_ONCE if singly else 1)):
        if len(some) > 1:
            parallel_map(lambda pair: _filter_group(job, *pair, out, may_use_threads=False), some)
        else:
            _filter_group(job, *some[0], out, may_use_threads=True)
    return out


def _filter_group(job: Job, group: Group, design: Design, out: Tensor, may_use_threads: bool) -> None:
    """Filter one group into its rows of `out`."""
    batch, n = job.batch, design.space.n
    sequences = len(group.rows) if group.rows.ndim == 1 else None
    numpy = sequences is not None and can_use_numpy(*batch.tensors(), *design.space.arrays.values())
    maker = BlockMaker(batch.y, n, sequences, batch.control_term is not None, numpy)
    new_runner = partial(Runner, batch, n=n, seed=job.seed, perceptual=job.designer.strategy.is_perceptual)
    clean = job.gaps is None
    if not (may_use_threads and numpy and len(group.rows) * job.steps * n >= _MIN_THREADED_VALUES):
        new_runner(group.rows).run(maker.blocks(design.schedule), batch, clean, out, numpy)
        return

    threads = max(1, min(cores(), len(group.rows) * n // _MIN_SHARD_VALUES))
    shards = min(len(group.rows), threads * math.ceil(len(group.rows) / threads / _MAX_SHARD_ROWS))
    runners = [new_runner(rows) for rows in np.array_split(group.rows, shards)]
    with worker_pool() as pool:
        running: list[Future[None]] = []
        for window in _designed_ahead(pool, design.schedule, n):
            # A thread that has applied the last window goes on to these gains, without waiting for the other threads.
            if job.designer.strategy.is_perceptual and n >= LARGE:
                list(pool.map(StepGains.finish, {segment.gains for segment in window}))
            blocks = list(maker.blocks(window))
            _wait_for(running)
            running = [pool.submit(runner.run, blocks, batch, clean, out, numpy) for runner in runners]
        _wait_for(running)


def _wait_for(tasks: list[Future[None]]) -> None:
    """Wait until the tasks are done, and raise the error of the first one that failed."""
    for task in tasks:
        task.result()


def _designed_ahead(pool: Executor, schedule: Schedule, n: int) -> Iterator[list[Segment]]:
    """Yield a schedule in windows. Design is sequential, so one thread makes the next window while this one is used."""
    segments = iter(schedule)
    segment_bytes = _MATRICES_PER_SEGMENT * torch.float64.itemsize * n**2
    longest = min(max(_FIRST_WINDOW, _WINDOW_BYTES // segment_bytes), _LONGEST_WINDOW)
    length = _FIRST_WINDOW
    coming = pool.submit(list, islice(segments, length))
    while window := coming.result():
        length = min(2 * length, longest)
        coming = pool.submit(list, islice(segments, length))
        yield window


def _statistic(job: Job) -> Tensor:
    """Apply the wanted function of `statistics` to each group, and return the results in the batch's order."""
    functions: dict[str, Callable[[statistics.DesignedSequences], Tensor]] = {
        "covariances": statistics.covariances,
        "log_likelihood": statistics.log_likelihood,
        "smoothed_means": statistics.smoothed_means,
        "smoothed_covariances": statistics.smoothed_covariances,
        "lag_one_covariances": partial(statistics.smoothed_covariances, lag=1),
        "posterior_sample": partial(statistics.posterior_sample, seed=job.seed),
        "forecast": partial(statistics.forecast_moments, ahead=job.ahead),
    }
    ends = job.ends
    if job.wanted == "log_likelihood" and ends.min() < job.steps:
        # A final gap adds nothing, so it becomes padding, in which no overflow can spoil the gradients.
        job = replace(job, batch=replace(job.batch, lengths=ends))
    batch = job.batch
    # Padding is marked as seen, and a mask of whole steps has one entry for m values.
    counts = job.seen.sum(2) * (batch.y.shape[2] // job.seen.shape[2])
    values_seen = (counts if batch.lengths is None else counts * (np.arange(job.steps) < batch.lengths[:, None])).sum(1)
    results = []
    order = []
    for group, design in _designed_groups(job, steps_held=job.steps):
        is_whole_batch = group.rows.shape == (job.count,)
        rows = slice(None) if is_whole_batch else torch.from_numpy(group.rows).to(job.device)
        sequences = statistics.DesignedSequences(
            space=design.space,
            host_steps=[gains.kalman for gains in each_step(design.schedule)],
            signals=batch.signals(rows, slice(None), clean=job.gaps is None),
            start=batch.initial_state(rows, design.space.n),
            values_seen=torch.from_numpy(values_seen[group.rows]).double().to(job.device),
            numbers=batch.numbering.numbers[group.rows],
            ends=ends[group.rows],
            lengths=None if batch.lengths is None else batch.lengths[group.rows],
        )
        results.append(functions[job.wanted](sequences).flatten(0, group.rows.ndim - 1))
        order.append(group.rows.ravel())
    # A padded group lists a sequence more than once, and its first result is taken. Indexing also makes a copy.
    _, places = np.unique(np.concatenate(order), return_index=True)
    return (results[0] if len(results) == 1 else torch.cat(results))[torch.from_numpy(places)]
