"""Filtering a file of any size, in chunks, on one process or several."""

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
from ..filters.batch import as_data
from ..filters.linalg import eye_like
from ..filters.named import check_filter_name, make_filter
from ..filters.stepper import Stepper
from ..filters.system.inputs import input_size
from ..filters.system.linear_system import LinearSystem, space_of
from . import table
from .arrays import ArrayFile
from .layout import Choice
from .ranks import Ranks, ranks

_CHUNK_BYTES = {"cpu": 2**27, "accelerator": 2**30}


@dataclass(frozen=True)
class _Job:
    system: LinearSystem
    name: str
    y: ArrayFile
    inputs: ArrayFile | None
    seed: int
    chunk: int  # sequences at a time
    span: int  # steps at a time

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.y.leading, self.system.state_size)

    def design(self) -> Filter:
        return make_filter(self.name, self.system, self.y.steps, self.y.observed(self.chunk, self.span))

    def states(self, chosen: Filter, start: int) -> Iterator[Tensor]:
        """A chunk's states in file order: whole sequences, or one long sequence piece by piece."""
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
    system: LinearSystem, observations: PathLike, inputs: PathLike | None, choice: Choice
) -> tuple[ArrayFile, ArrayFile | None]:
    space = space_of(system)
    p = input_size(space, inputs)
    y = ArrayFile(observations, space.m, "the system observes", choice)
    if space.batch not in (None, y.batch):
        raise DyntexError(
            f"{y.path} has {y.batch} sequences, but the system's per-sequence arrays are for {space.batch}"
        )
    if inputs is None or p is None:
        return y, None
    u = ArrayFile(inputs, p, "the system's control matrix takes", Choice())
    if u.steps != y.steps or u.batch not in (1, y.batch):
        raise DyntexError(
            f"{u.path} has {u.batch} x {u.steps} steps of inputs, but {y.path} has {y.batch} x {y.steps}; "
            "give one row for each step, the unused first too, for all sequences alike or for each"
        )
    return y, u


def _check_suffix(output: PathLike) -> None:
    """Refuse an output whose name promises another format than an array or a table. A name with no suffix gets .npy."""
    if (suffix := Path(output).suffix.lower()) not in ("", ".npy", *table.SUFFIXES):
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
    """Filter a file of observations into a file of states, and return their shape.

    Each file, `inputs` too, is `.npy`, (batch, steps, size) or (steps, size), or CSV with one sequence. `chunk`
    sequences are held at a time, by default as many as suit the device's free memory. Under torchrun the ranks share
    out the chunks and write into one file, so they need a common file system. Where the caller has made a process
    group, each rank works alone, unless all pass `shared=True`.

    For a table of observations, `columns` picks the data by name or by position from 1, and `header` says whether
    the first row holds names. Both are needed only where the file cannot tell.
    """
    check_filter_name(filter)
    _check_suffix(output)
    seed = check_seed(seed)
    chunk = None if chunk is None else whole_number("chunk", chunk)
    names = columns.split(",") if isinstance(columns, str) else columns
    choice = Choice(None if names is None else [str(name).strip() for name in names], header)
    with ranks(shared) as team:
        with team.together():
            system_file = None if isinstance(system, LinearSystem) else system
            target = check_output(output, force, [observations, system_file, inputs])
            model = (system if isinstance(system, LinearSystem) else LinearSystem.load(system)).to(pick_device(device))
            y, u = _open(model, observations, inputs, choice)
            as_table = target.suffix.lower() in table.SUFFIXES
            if as_table and y.batch > 1:
                raise DyntexError(f"CSV holds one sequence, but {y.path} has {y.batch}; write a .npy file")
        preferred = _CHUNK_BYTES["cpu" if model.device.type == "cpu" else "accelerator"]
        budget = -team.largest(-min(preferred, free_bytes(model.device) // 6, free_bytes() // 6))
        span = max(1, budget // (8 * (model.observation_size + model.state_size)))
        job = _Job(model, filter, y, u, seed, chunk=1 if span < y.steps else chunk or span // y.steps, span=span)
        if as_table:
            with team.together():
                if team.rank == 0:
                    _write_table(job, target)
        else:
            with parent_folder(target) if team.rank == 0 else nullcontext():
                _write_array(job, target, team)
    return job.shape


def _write_table(job: _Job, target: Path) -> None:
    style = job.y.style or table.Style()
    if target.suffix.lower() == ".tsv":
        style = replace(style, delimiter="\t")
    C = job.system.C
    if style.names is not None and not (C.shape[-1] == C.shape[-2] and all_true(eye_like(C) == C)):
        style = replace(style, names=[f"x{number + 1}" for number in range(job.system.state_size)])
    states = torch.cat([piece[0].cpu() for piece in job.states(job.design(), 0)])
    with atomic(target) as partial:
        table.write(partial, states.numpy(), style)


def _write_array(job: _Job, target: Path, team: Ranks) -> None:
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
            if team.rank == 0:  # the header comes last: until now the file is not an array at all
                with open(partial, "rb+") as file:
                    file.write(header.getvalue())
                commit_file(partial, target)
    except OSError as error:
        hint = "; all ranks need one file system" if isinstance(error, FileNotFoundError) else ""
        raise DyntexError(f"cannot write {target}: {error.strerror}{hint}") from error
    finally:
        partial.unlink(missing_ok=True)
