"""Filtering an `.npy` file of any size, in chunks, on one process or several."""

import io
import secrets
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from torch import Tensor

from .._support.devices import DeviceLike, free_bytes, pick_device
from .._support.errors import DyntexError, check_seed, whole_number
from .._support.files import PathLike, check_input, check_output, partial_name, publish
from .._support.progress import bar
from .base import Filter, FilterStream
from .named import check_filter_name, make_filter
from .ranks import ranks
from .system import LinearSystem

_CHUNK_BYTES = {"cpu": 2**27, "accelerator": 2**30}


class _Observations:
    """The file is mapped anew for each read, so that pages already used do not stay in the process."""

    def __init__(self, path: Path, m: int) -> None:
        self.path = path
        try:
            with open(path, "rb") as file:
                np.lib.format.read_magic(file)
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, OSError, EOFError) as error:
            raise DyntexError(f"{path} is not a whole .npy file of numbers (pickled data is never loaded)") from error
        if array.dtype.kind not in "fiu":
            raise DyntexError(f"{path} must hold real numbers, got dtype {array.dtype}")
        if array.ndim not in (2, 3) or array.shape[-1] != m or not array.size:
            raise DyntexError(f"{path} must have shape (batch, steps, {m}) or (steps, {m}), got {array.shape}")
        self.leading = array.shape[:-1]
        self.batch, self.steps = (1, *self.leading)[-2:]
        self.single_precision = array.dtype.kind == "f" and array.dtype.itemsize <= 4

    def read(self, rows: slice, steps: slice | np.ndarray) -> np.ndarray:
        array = np.load(self.path, mmap_mode="r", allow_pickle=False)
        return (array if array.ndim == 3 else array[None])[rows, steps]

    def observed(self, chunk: int, span: int) -> np.ndarray | None:
        """False for the steps that every sequence misses. They go into the one design that all chunks share."""
        gone = []
        for start in range(0, self.steps, span):
            steps = start + np.flatnonzero(np.isnan(self.read(slice(1), slice(start, start + span))[0]).all(-1))
            for row in range(1, self.batch, chunk):
                if len(steps):
                    steps = steps[np.isnan(self.read(slice(row, row + chunk), steps)).all((0, 2))]
            gone.append(steps)
        if not any(len(steps) for steps in gone):
            return None
        mask = np.ones(self.steps, bool)
        mask[np.concatenate(gone)] = False
        return mask


def _states(chosen: Filter, source: _Observations, rows: slice, span: int, seed: int) -> Iterator[Tensor]:
    """The chunk's states in file order: whole sequences, or one long sequence piece by piece."""
    if span >= source.steps:
        yield chosen.run(source.read(rows, slice(None)), seed, first_sequence=rows.start)
        return
    stream = FilterStream(chosen, seed, rows.start)
    for start in range(0, source.steps, span):
        yield stream._extend(chosen._data(source.read(rows, slice(start, start + span))))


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
) -> tuple[int, ...]:
    """Filter observations (batch, steps, m) or (steps, m) into an `.npy` file of states, and return its shape.

    `chunk` sequences are held at a time, by default as many as suit the device's free memory. Under torchrun
    the ranks share out the chunks and write into one file, so they need a common file system.
    """
    check_filter_name(filter)
    seed, chunk = check_seed(seed), None if chunk is None else whole_number("chunk", chunk)
    with ranks() as team:
        with team.together():
            target = check_output(output, force, [observations, None if isinstance(system, LinearSystem) else system])
            model = (system if isinstance(system, LinearSystem) else LinearSystem.load(system)).to(pick_device(device))
            source = _Observations(check_input(observations), model.observation_size)
        n, on_cpu = model.state_size, model.device.type == "cpu"
        budget = min(_CHUNK_BYTES["cpu" if on_cpu else "accelerator"], free_bytes(model.device) // 6, free_bytes() // 6)
        span = max(1, -team.largest(-budget) // (8 * (model.observation_size + n)))
        chunk = 1 if span < source.steps else chunk or span // source.steps
        dtype = np.dtype("<f4" if source.single_precision or model.device.type == "mps" else "<f8")
        header, shape = io.BytesIO(), (*source.leading, n)
        np.lib.format.write_array_header_1_0(header, {"descr": dtype.str, "fortran_order": False, "shape": shape})
        partial = partial_name(target, team.largest(secrets.randbits(32)))
        starts = range(0, source.batch, chunk)[team.rank :: team.size]
        try:
            with team.together():
                if team.rank == 0:
                    partial.touch()
            with team.together(), open(partial, "rb+") as file, bar("Filtering", len(starts), "chunk") as progress:
                chosen = make_filter(filter, model, source.steps, source.observed(chunk, span))
                for start in starts:
                    file.seek(header.tell() + start * source.steps * n * dtype.itemsize)
                    for states in _states(chosen, source, slice(start, start + chunk), span, seed):
                        file.write(np.ascontiguousarray(states.detach().cpu().numpy(), dtype).data)
                    progress.update()
            with team.together():
                if team.rank == 0:  # the header comes last: until now the file is not an array at all
                    with open(partial, "rb+") as file:
                        file.write(header.getvalue())
                    publish(partial, target)
        except OSError as error:
            shared = "; all ranks need one file system" if isinstance(error, FileNotFoundError) else ""
            raise DyntexError(f"cannot write {target}: {error.strerror}{shared}") from error
        finally:
            partial.unlink(missing_ok=True)
    return shape
