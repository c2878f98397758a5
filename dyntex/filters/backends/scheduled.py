"""Applying a plan to a group of sequences. No loop over steps waits for the device."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise

import numpy as np
import torch
from torch import Tensor

from ..._support.cores import cores, worker_pool
from ..._support.tensors import can_use_numpy
from ..batch import Batch, part_of
from ..kalman.observation import MeasurementModels
from ..linalg import LARGE
from ..means import Means, Placement
from ..noise import normal, sequence_keys
from ..patterns import Group, is_clean
from ..schedule import Schedule, Segment, StepGains
from ..system.state_space import StateSpace
from .blocks import Block, Inputs, Layout, program

_WINDOW_BYTES = 2**26  # of gains, designed ahead of the run
_WORTH_THREADS = 2**18  # values of output
_SHARD_VALUES = 2**12  # the least state for a thread
_SHARD_ROWS = 1024  # the most for a thread at a time, so that a block's inputs stay in its cache
_PROJECTED_ROWS = 2048


class Runner:
    """The running state of sequences that are filtered together: a slice, (members,) or (patterns, members)."""

    def __init__(self, batch: Batch, rows: Tensor | slice, n: int, seed: int, perceptual: bool) -> None:
        self.rows = rows
        numbers = torch.arange(len(batch.y), device=batch.y.device)[rows]
        self._keys = sequence_keys(seed, numbers + batch.first_sequence)
        start = batch.initial_state(rows, n)
        self._state = Means(start, start, torch.zeros_like(start)) if perceptual else Means(start)
        self.position = 0

    @property
    def kalman_states(self) -> Tensor:
        """(sequences, n)."""
        return self._state.kalman.flatten(0, -2)

    def cast(self, dtype: torch.dtype) -> None:
        """Carry the means in `dtype` from now on."""
        self._state = Means(*(None if part is None else part.to(dtype) for part in self._state))

    def split(self) -> None:
        """From now on every sequence is a pattern of its own: (members,) becomes (members, 1)."""
        self.rows = torch.arange(len(self._keys), device=self._keys.device)[:, None]
        self._keys = self._keys[:, None]
        self._state = Means(*(None if part is None else part[:, None] for part in self._state))

    def run(self, blocks: Iterable[Block], batch: Batch, clean: bool, out: Tensor, numpy: bool = False) -> None:
        """Filter the next steps into their places in `out`, which is shaped like the batch."""

        def view(tensor: Tensor | None) -> object:
            return tensor.detach().numpy() if numpy and tensor is not None else tensor

        n = out.shape[-1]
        state = Means(*map(view, self._state))
        for block in blocks:
            span = slice(self.position - batch.first_step, self.position - batch.first_step + block.length)
            y, drive = batch.signals(self.rows, span, clean)
            eta = normal(self._keys, self.position, block.length, n, out.dtype) if block.draws_noise else None
            part = (
                out[self.rows, span]
                if isinstance(self.rows, slice)
                else out.new_empty(*self.rows.shape, block.length, n)
            )
            state = block.apply(state, Inputs(view(y), view(drive), view(eta)), view(part))
            if not isinstance(self.rows, slice):
                out[self.rows, span] = _counted_once(part, self.rows)
            self.position += block.length
        self._state = Means(*(torch.from_numpy(part) if isinstance(part, np.ndarray) else part for part in state))


def _counted_once(part: Tensor, rows: Tensor) -> Tensor:
    """Padding repeats a row, whose gradient must count once."""
    if not part.requires_grad:
        return part
    first = torch.ones_like(rows, dtype=torch.bool)
    first[..., 1:] = rows[..., 1:] != rows[..., :1]
    return torch.where(first[..., None, None], part, part.detach())


def empty_output(batch: Batch, n: int) -> Tensor:
    y = batch.y
    if can_use_numpy(y):  # numpy asks for huge pages, which fill several times faster
        return torch.from_numpy(np.empty((*y.shape[:2], n), y.detach().numpy().dtype))
    return y.new_empty(*y.shape[:2], n)


def _layout(space: StateSpace, batch: Batch, members: int | None) -> Layout:
    numpy = members is not None and can_use_numpy(*batch.tensors(), *space.arrays.values())
    place = Placement(batch.y.dtype, batch.y.device, numpy)
    return Layout(place, space.n, space.m, members, driven=batch.drive is not None)


def apply(
    plan: Schedule, space: StateSpace, batch: Batch, group: Group, seed: int, perceptual: bool, out: Tensor
) -> None:
    """Filter one group into `out`."""
    rows = group.rows
    layout = _layout(space, batch, len(batch.y) if isinstance(rows, slice) else len(rows) if rows.ndim == 1 else None)
    if layout.place.numpy and isinstance(rows, slice) and out.numel() >= _WORTH_THREADS:
        with worker_pool() as pool:
            _run_on_threads(pool, _Ahead(pool, plan, space.n), batch, layout, seed, perceptual, out)
    else:
        runner = Runner(batch, rows, space.n, seed, perceptual)
        runner.run(program(plan, layout), batch, group.clean, out, layout.place.numpy)


def suits_projecting_first(sensors: MeasurementModels, batch: Batch, out: Tensor) -> bool:
    space = sensors.space
    if space.n < LARGE or sensors.varies or not sensors.collapses or space.gains_per_sequence:
        return False
    return out.numel() >= _WORTH_THREADS and _layout(space, batch, len(out)).place.numpy and is_clean(batch.y[:1])


def apply_projecting_first(
    plan: Schedule, sensors: MeasurementModels, batch: Batch, seed: int, perceptual: bool, out: Tensor
) -> bool:
    """Filter a whole batch of a large system on a CPU, or return False if it turns out to have gaps.

    The projection is most of the work. It is done in large products, into the very places that the states will take,
    beside the design. NaN shows in its result, which saves a pass over y.
    """
    layout = replace(_layout(sensors.space, batch, len(out)), reduced=True)
    with worker_pool() as pool:
        projection = sensors.complete(0).projection
        assert projection is not None
        windows = _Ahead(pool, plan, layout.n)
        if not all(pool.map(partial(_project, batch, projection.to(out.dtype), out), _tiles(*out.shape[:2]))):
            return False
        _run_on_threads(pool, windows, replace(batch, y=out, offset=None), layout, seed, perceptual, out)
    return True


class _Ahead:
    """A plan in windows. The design goes step by step, so the next window is made beside whatever else runs."""

    def __init__(self, pool: Executor, plan: Schedule, n: int) -> None:
        self._pool = pool
        self._stretches = iter(plan)
        self._length = min(max(8, _WINDOW_BYTES // (32 * n**2)), 1024)
        self._coming = pool.submit(self._window)

    def _window(self) -> list[Segment]:
        return list(islice(self._stretches, self._length))

    def __iter__(self) -> Iterator[list[Segment]]:
        while window := self._coming.result():
            self._coming = self._pool.submit(self._window)
            yield window


def _run_on_threads(
    pool: Executor, windows: _Ahead, batch: Batch, layout: Layout, seed: int, perceptual: bool, out: Tensor
) -> None:
    """A whole clean batch, in the same number of shards for each thread."""
    count = len(out)
    threads = max(1, min(cores(), count * layout.n // _SHARD_VALUES))
    shards = threads * math.ceil(count / threads / _SHARD_ROWS)
    bounds = [count * shard // shards for shard in range(shards + 1)]
    runners = [Runner(batch, slice(*ends), layout.n, seed, perceptual) for ends in pairwise(bounds)]
    for window in windows:
        if perceptual and layout.n >= LARGE:
            list(pool.map(StepGains.finish, {stretch.gains for stretch in window}))
        blocks = list(program(window, layout))
        for running in [pool.submit(runner.run, blocks, batch, True, out, True) for runner in runners]:
            running.result()


def _tiles(count: int, steps: int) -> list[tuple[slice, slice]]:
    rows = max(1, _PROJECTED_ROWS // steps)
    return [
        (slice(row, row + rows), slice(step, step + _PROJECTED_ROWS))
        for row in range(0, count, rows)
        for step in range(0, steps, _PROJECTED_ROWS)
    ]


def _project(batch: Batch, projection: Tensor, out: Tensor, tile: tuple[slice, slice]) -> bool:
    """Returns whether all of the tile is finite."""
    y = batch.y[tile].detach().numpy()
    matrix = projection.detach().numpy()
    reduced = out[tile].numpy()
    with np.errstate(invalid="ignore"):
        np.matmul(y.reshape(-1, y.shape[2]), matrix, out=reduced.reshape(-1, reduced.shape[2]))
    if batch.offset is not None:
        reduced -= part_of(batch.offset, *tile).detach().numpy() @ matrix
    return bool(np.isfinite(reduced[..., 0]).all())
