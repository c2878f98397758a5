"""Reads sequences of vectors from a file, which is a `.npy` array of any size or a CSV table with one sequence."""

from pathlib import Path

import numpy as np

from .._support.errors import DyntexError
from .._support.files import PathLike, check_input
from ..filters.arguments import other_readings
from . import csv_table
from .layout import TableOptions


class ArrayFile:
    """This is a file of real numbers, read as (batch, steps, size) with NaN where a value is missing.

    A `.npy` file is memory-mapped anew for each read, so that the pages that were used are given back.

    Args:
        path: The file. An array may be (batch, steps, size) or (steps, size), or (steps,) if `size` is 1.
        size: The number of values that each step must have.
        what: The words before that number in an error, such as "the system observes".
        options: What the user has said of a table's columns and header.

    Attributes:
        batch, steps: The number of sequences, and their length.
        leading: The file's own dimensions before the last, (batch, steps) or (steps,).
        single_precision: Whether the file holds float32 or a smaller float.
        style: How a table was written, or None for an array.
    """

    def __init__(self, path: PathLike, size: int, what: str, options: TableOptions | None = None) -> None:
        options = options or TableOptions()
        self.path = check_input(path)
        self._size = size
        self._table: np.ndarray | None = None
        self.style: csv_table.TableStyle | None = None
        if not _is_npy(self.path):
            self._table, self.style = csv_table.read(self.path, size, what, options)
        elif options != TableOptions():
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
        """Return the table's numbers, or a new read-only mapping of the `.npy` file."""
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
        """Return some steps of the sequences `rows`. A file with one sequence gives that one for any rows."""
        array = self._array().reshape(self.batch, self.steps, self._size)
        return array[rows if self.batch > 1 else slice(None), steps]

    def observed(self, chunk: int, span: int) -> np.ndarray | None:
        """Return a mask (steps,) that is false where every sequence misses the whole step, or None for no gaps.

        The filter is designed once for this mask, and all chunks share that design. The file is read `chunk` sequences
        and `span` steps at a time, and after the first sequence only at the steps that are still in question.
        """
        mask = np.ones(self.steps, bool)
        for start in range(0, self.steps, span):
            missing = start + np.flatnonzero(np.isnan(self.read(slice(1), slice(start, start + span))[0]).all(-1))
            for row in range(1, self.batch, chunk):
                if len(missing):
                    missing = missing[np.isnan(self.read(slice(row, row + chunk), missing)).all((0, 2))]
            mask[missing] = False
        return None if mask.all() else mask


def _is_npy(path: Path) -> bool:
    """Return whether the file's first bytes or its suffix mark it as a NumPy array."""
    with open(path, "rb") as file:
        return file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX or path.suffix.lower() == ".npy"
