"""Observations or inputs in a file: `.npy` of any size, or CSV."""

from pathlib import Path

import numpy as np

from .._support.errors import DyntexError
from .._support.files import PathLike, check_input
from ..filters.batch import other_readings
from . import table
from .layout import Choice


class ArrayFile:
    """Numbers (batch, steps, size). A `.npy` file is mapped anew for each read, so that used pages are given back."""

    def __init__(self, path: PathLike, size: int, what: str, choice: Choice) -> None:
        self.path = check_input(path)
        self._size = size
        self._table: np.ndarray | None = None
        self.style: table.Style | None = None
        if not _is_npy(self.path):
            self._table, self.style = table.read(self.path, size, what, choice)
        elif choice != Choice():
            raise DyntexError(f"--columns, --header and --no-header are for a table, but {path} is a .npy file")
        array = self._array()
        if array.dtype.kind not in "fiu":
            raise DyntexError(f"{path} must hold real numbers, got dtype {array.dtype}")
        shape = (*array.shape, 1) if array.ndim == size == 1 else array.shape
        if len(shape) not in (2, 3) or shape[-1] != size or not array.size:
            raise DyntexError(
                f"{path} must have shape (batch, steps, {size}) or (steps, {size}), "
                f"got {array.shape}{other_readings(array.shape, size)}"
            )
        self.leading = shape[:-1]
        self.batch, self.steps = (1, *self.leading)[-2:]
        self.single_precision = array.dtype.kind == "f" and array.dtype.itemsize <= 4

    def _array(self) -> np.ndarray:
        if self._table is not None:
            return self._table
        try:
            with open(self.path, "rb") as file:
                np.lib.format.read_magic(file)
            return np.load(self.path, mmap_mode="r", allow_pickle=False)
        except (ValueError, OSError, EOFError) as error:
            raise DyntexError(
                f"{self.path} is not a whole .npy file of numbers (pickled data is never loaded)"
            ) from error

    def read(self, rows: slice, steps: slice | np.ndarray) -> np.ndarray:
        """A file of one sequence gives that for any rows."""
        array = self._array().reshape(self.batch, self.steps, self._size)
        return array[rows if self.batch > 1 else slice(None), steps]

    def observed(self, chunk: int, span: int) -> np.ndarray | None:
        """False for the steps that every sequence misses. They go into the one design that all chunks share."""
        mask = np.ones(self.steps, bool)
        for start in range(0, self.steps, span):
            gone = start + np.flatnonzero(np.isnan(self.read(slice(1), slice(start, start + span))[0]).all(-1))
            for row in range(1, self.batch, chunk):
                if len(gone):
                    gone = gone[np.isnan(self.read(slice(row, row + chunk), gone)).all((0, 2))]
            mask[gone] = False
        return None if mask.all() else mask


def _is_npy(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(6) == np.lib.format.MAGIC_PREFIX or path.suffix.lower() == ".npy"
