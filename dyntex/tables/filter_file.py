"""Filters a file of observations into a file of states, in chunks, on one process or several.

The file may be larger than memory. It is filtered in chunks, which are groups of whole sequences. A sequence that is
too long even alone is streamed in spans, which are runs of consecutive time steps. A rank is one of the processes that
torchrun starts. The ranks share out the chunks, and write into one file.

The system has n states, observes m values at each step, and takes p known inputs. A perceptual filter adds random noise
to its estimates, so that they have the distribution of the true states.
"""

import io
import secrets
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._support.devices import DeviceLike, free_bytes, has_float64, pick_device
from .._support.errors import DyntexError, check_seed, whole_number
from .._support.files import PathLike, atomic, check_output, commit_file, parent_folder, partial_name
from .._support.progress import bar
from .._support.settings import guard_settings_no_grad
from .._support.tensors import all_true, as_real
from ..filters.api import Filter, engine_of
from ..filters.arguments import as_data
from ..filters.linalg import eye_like
from ..filters.named import check_filter_name, make_filter
from ..filters.stepper import Stepper
from ..filters.system.inputs import input_size
from ..filters.system.linear_system import LinearSystem, space_of
from . import csv_table
from .arrays import ArrayFile
from .layout import TableOptions
from .ranks import Ranks, ranks

# A chunk's observations and states take at most these bytes. More gain no speed, and fewer make the overhead of each
# call matter, most of all on a GPU.
_CHUNK_BYTES = {"cpu": 2**27, "accelerator": 2**30}
# A chunk also takes at most the free memory divided by this. With less, the filter's working copies may not fit, and
# with more, chunks get needlessly small.
_MEMORY_HEADROOM = 6
_BYTES_PER_VALUE = 8  # Chunks are sized for float64.


@dataclass(frozen=True)
class _FileJob:
    """This holds what is to be filtered, and how much of it at a time.

    Attributes:
        system: The system, on the device that filters.
        name: The filter's name, such as "pkf".
        y: The observations.
        inputs: The known inputs, if the system has a control matrix.
        seed: The seed of a perceptual filter's noise.
        chunk: The number of sequences that are filtered at a time.
        span: The number of steps that fit in memory. If a sequence is longer, `chunk` is 1.
    """

    system: LinearSystem
    name: str
    y: ArrayFile
    inputs: ArrayFile | None
    seed: int
    chunk: int
    span: int

    @property
    def shape(self) -> tuple[int, ...]:
        """This is the shape of the states: that of the observations, with n in place of m."""
        return (*self.y.leading, self.system.state_size)

    def design(self) -> Filter:
        """Return the filter, with its gains planned for gaps at those steps that are missing in every sequence."""
        return make_filter(self.name, self.system, self.y.steps, self.y.observed(self.chunk, self.span))

    def states(self, chosen: Filter, start: int) -> Iterator[Tensor]:
        """Yield the states (sequences, steps, n) of the chunk from sequence `start`, whole or span by span."""
        rows = slice(start, start + self.chunk)
        if self.span >= self.y.steps:
            u = None if self.inputs is None else self.inputs.read(rows, slice(None))
            yield chosen.run(self.y.read(rows, slice(None)), self.seed, first_sequence=start, inputs=u)
            return
        engine = engine_of(chosen)
        stepper = Stepper(engine, self.seed, start)
        for first in range(0, self.y.steps, self.span):
            steps = slice(first, first + self.span)
            piece = None if self.inputs is None else as_real("inputs", self.inputs.read(rows, steps))
            with engine.threads():
                states = stepper.extend(as_data(engine.space, self.y.read(rows, steps)), piece)
            yield states


def _open(
    system: LinearSystem, observations: PathLike, inputs: PathLike | None, options: TableOptions
) -> tuple[ArrayFile, ArrayFile | None]:
    """Open the observations and any inputs, and check that their sizes fit the system and each other."""
    space = space_of(system)
    p = input_size(space, inputs)
    y = ArrayFile(observations, space.m, "the system observes", options)
    if space.batch not in (None, y.batch):
        raise DyntexError(
            f"{y.path} has {y.batch} sequences, but the system's per-sequence arrays are for {space.batch}"
        )
    if inputs is None or p is None:
        return y, None
    u = ArrayFile(inputs, p, "the system's control matrix takes")
    if u.steps != y.steps or u.batch not in (1, y.batch):
        raise DyntexError(
            f"{u.path} has {u.batch} x {u.steps} steps of inputs, but {y.path} has {y.batch} x {y.steps}; "
            "give one row for each step, the unused first too, for all sequences alike or for each"
        )
    return y, u


def _check_suffix(output: PathLike) -> None:
    """Refuse an output whose name promises another format than an array or a table. A name with no suffix gets .npy."""
    if (suffix := Path(output).suffix.lower()) not in ("", ".npy", *csv_table.SUFFIXES):
        raise DyntexError(
            f"states are numbers, so the output must end in .npy, .csv or .tsv, got {suffix}; for a video of a texture "
            "model's states, write STATES.npy and run: dyntex synthesize MODEL --latents STATES.npy -o OUT.mp4"
        )


@guard_settings_no_grad
def filter_file(
    system: LinearSystem | PathLike,
    observations: PathLike,
    output: PathLike,
    *,
    filter: str = "kalman",
    chunk: int | None = None,
    seed: int = 0,
    device: DeviceLike = "auto",
    force: bool = False,
    inputs: PathLike | None = None,
    shared: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    header: bool | None = None,
) -> tuple[int, ...]:
    """Filter a file of observations into a file of states. This is the command `dyntex filter`.

    The file is read in chunks, so it may be larger than memory. For a given seed, the result does not depend on the
    chunks or on the number of processes. Under torchrun the ranks share out the chunks and write into one file, so
    they need a common file system.

    Args:
        system: A `LinearSystem`, or its `.npz` or `.mat` file.
        observations: A `.npy` file (batch, steps, m) or (steps, m), with NaN for missing values, or a CSV table with a
            row for each step of one sequence, and empty cells for missing values.
        output: The file of states. It ends in `.npy`, or for one sequence in `.csv` or `.tsv`.
        filter: "kalman", or one of the perceptual filters, whose output has the distribution of the true states. These
            are "tic" (temporally inconsistent: each step alone has that distribution), "pkf" (the Perceptual Kalman
            filter), "stationary" (its steady state) and "optimal" (the least total squared error). "pkf-terminal" and
            "optimal-terminal" weigh only the last step's error.
        chunk: The number of sequences that are held at a time. The default suits the device's free memory.
        seed: The seed of a perceptual filter's noise.
        device: "auto", "cpu", "cuda", "cuda:N" or "mps".
        force: Whether an existing output may be replaced.
        inputs: A file of the known inputs, for a system with a control matrix. It has the form of `observations`, with
            p values a step, for each sequence or for all alike.
        shared: Whether the ranks of torchrun share the job. By default they do, unless the caller has made a process
            group. Each rank then works alone, unless all pass True.
        columns: The columns of a table that hold the observations, by name or by position from 1, as a list or with
            commas between them. It is needed only where the file cannot tell.
        header: Whether a table's first row holds names. It is needed only where the file cannot tell.

    Returns:
        The shape of the states that were written, (batch, steps, n) or (steps, n).

    Example:
        >>> system = dyntex.LinearSystem(A=0.9 * np.eye(2), Q=[1, 1], C=[1, 0], R=0.5, P0=[1, 1])
        >>> np.save("y.npy", system.sample(steps=50, batch=8)[1])
        >>> dyntex.filter_file(system, "y.npy", "states.npy", filter="pkf")
        (8, 50, 2)
    """
    check_filter_name(filter)
    _check_suffix(output)
    seed = check_seed(seed)
    chunk = None if chunk is None else whole_number("chunk", chunk)
    names = columns.split(",") if isinstance(columns, str) else columns
    options = TableOptions(None if names is None else [str(name).strip() for name in names], header)
    with ranks(shared) as team:
        with team.together():
            system_file = None if isinstance(system, LinearSystem) else system
            target = check_output(output, force, [observations, system_file, inputs])
            placed = (system if isinstance(system, LinearSystem) else LinearSystem.load(system)).to(pick_device(device))
            y, u = _open(placed, observations, inputs, options)
            as_table = target.suffix.lower() in csv_table.SUFFIXES
            if as_table and y.batch > 1:
                raise DyntexError(f"CSV holds one sequence, but {y.path} has {y.batch}; write a .npy file")
        preferred = _CHUNK_BYTES["cpu" if placed.device.type == "cpu" else "accelerator"]
        free = min(free_bytes(placed.device), free_bytes())
        budget = -team.largest(-min(preferred, free // _MEMORY_HEADROOM))  # All ranks must use the smallest.
        span = max(1, budget // (_BYTES_PER_VALUE * (placed.observation_size + placed.state_size)))
        job = _FileJob(placed, filter, y, u, seed, chunk=1 if span < y.steps else chunk or span // y.steps, span=span)
        if as_table:
            with team.together():
                if team.rank == 0:
                    _write_table(job, target)
        else:
            with parent_folder(target) if team.rank == 0 else nullcontext():
                _write_array(job, target, team)
    return job.shape


def _write_table(job: _FileJob, target: Path) -> None:
    """Filter one sequence, and write it as a table with the input's delimiter, decimal mark and row labels.

    If C = I, the states are the observed values, so the columns keep their names. Otherwise they become x1, x2...
    """
    style = job.y.style or csv_table.TableStyle()
    if target.suffix.lower() == ".tsv":
        style = replace(style, delimiter="\t")
    C = job.system.C
    if style.names is not None and not (C.shape[-1] == C.shape[-2] and all_true(eye_like(C) == C)):
        style = replace(style, names=[f"x{number + 1}" for number in range(job.system.state_size)])
    states = torch.cat([piece[0].cpu() for piece in job.states(job.design(), 0)])
    with atomic(target) as partial:
        csv_table.write(partial, states.numpy(), style)


def _write_array(job: _FileJob, target: Path, team: Ranks) -> None:
    """Filter this rank's chunks, and write each at its place in one `.npy` file that all ranks share."""
    dtype = np.dtype("<f4" if job.y.single_precision or not has_float64(job.system.device) else "<f8")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype.str, "fortran_order": False, "shape": job.shape})
    sequence_bytes = job.y.steps * job.system.state_size * dtype.itemsize
    partial = partial_name(target, team.largest(secrets.randbits(32)))
    starts = range(0, job.y.batch, job.chunk)[team.rank :: team.size]
    try:
        with team.together():
            if team.rank == 0:
                partial.touch()
        with team.together(), open(partial, "rb+") as file, bar("Filtering", len(starts), "chunk") as progress:
            chosen = job.design()
            for start in starts:
                file.seek(header.tell() + start * sequence_bytes)
                for states in job.states(chosen, start):
                    file.write(np.ascontiguousarray(states.cpu().numpy(), dtype).data)
                progress.update()
        with team.together():
            if team.rank == 0:  # The header comes last, so that an unfinished file is no valid array.
                with open(partial, "rb+") as file:
                    file.write(header.getvalue())
                commit_file(partial, target)
    except OSError as error:
        hint = "; all ranks need one file system" if isinstance(error, FileNotFoundError) else ""
        raise DyntexError(f"cannot write {target}: {error.strerror}{hint}") from error
    finally:
        partial.unlink(missing_ok=True)
