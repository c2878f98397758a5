"""Reads and writes a system's file, whose variables are named like the arguments of `LinearSystem`.

A system is written as NumPy's `.npz`. It is read from that or from MATLAB's `.mat`. Pickled data is never loaded.

The system is x_k = A x_(k-1) + state_offset + control u_k + N(0, Q) and y_k = C x_k + offset + N(0, R), and its first
state is N(initial_mean, P0). The lists `time_varying` and `per_sequence` name the arrays that have a leading
dimension of steps or of sequences.
"""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.errors import DyntexError, warn
from ..._support.files import PathLike, atomic, check_input, check_output
from .state_space import ARRAYS, REQUIRED, StateSpace

_LISTS = ("time_varying", "per_sequence")
_VECTORS = ("initial_mean", "offset", "state_offset")


def is_system_file(path: PathLike) -> bool:
    """Return whether a file's name or first bytes mark it as a system, rather than a texture model."""
    file = check_input(path)
    return file.suffix.lower() in (".npz", ".mat") or _is_matlab(file) or zipfile.is_zipfile(file)


def _is_matlab(path: Path) -> bool:
    """Return whether the file starts with the header that MATLAB writes."""
    with open(path, "rb") as file:
        return file.read(6) == b"MATLAB"


def write(space: StateSpace, path: PathLike, force: bool) -> None:
    """Write a system's arrays to an `.npz` file, with the names of those that vary by step or by sequence."""
    arrays: dict[str, Any] = {name: array.detach().cpu().numpy() for name, array in space.arrays.items()}
    arrays["time_varying"] = np.array(sorted(space.time_varying), dtype=str)
    if space.per_sequence:
        arrays["per_sequence"] = np.array(sorted(space.per_sequence), dtype=str)
    with atomic(check_output(path, force)) as partial, open(partial, "wb") as file:
        np.savez(file, **arrays)


def read(path: PathLike) -> dict[str, Any]:
    """Return the keyword arguments of `LinearSystem` that a file holds."""
    file = check_input(path)
    matlab = _is_matlab(file) or (file.suffix.lower() == ".mat" and not zipfile.is_zipfile(file))
    values = _read_mat(file) if matlab else _read_npz(file)
    missing = set(REQUIRED) - set(values)
    unknown = set(values) - {*ARRAYS, *_LISTS}
    known = f"a system has {', '.join(REQUIRED)} and may have {', '.join(ARRAYS[len(REQUIRED) :] + _LISTS)}"
    if missing or (unknown and not matlab):
        fault = f"lacks {sorted(missing)}" if missing else f"has the unknown keys {sorted(unknown)}"
        raise DyntexError(f"{path} {fault}: {known}")
    if unknown:  # MATLAB saves the whole workspace unless told otherwise.
        warn(f"the variables {sorted(unknown)} of {path} are not used: {known}")
    lists = {name: _names(values.get(name, [])) for name in _LISTS}
    arrays = {name: values[name] for name in ARRAYS if name in values}
    if matlab:
        arrays = {
            name: _from_matlab(name, array, sum(name in names for names in lists.values()))
            for name, array in arrays.items()
        }
        # In MATLAB, an empty matrix stands for an argument that is left out.
        arrays = {name: array for name, array in arrays.items() if array.size or name in REQUIRED}
    return arrays | lists


def _names(value: Any) -> list[str]:
    """Return the names in a string, an array of strings or a MATLAB cell array. Commas or spaces separate them."""
    if isinstance(value, np.ndarray | list):
        return [name for part in np.ravel(value) for name in _names(part)]
    return str(value).replace(",", " ").split()


def _read_npz(path: Path) -> dict[str, Any]:
    """Return the arrays of an `.npz` file by name."""
    if not zipfile.is_zipfile(path):
        raise DyntexError(f"{path} is not an .npz file, nor a MATLAB .mat file")
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DyntexError(f"{path} is damaged or holds pickled data, which is never loaded") from error


def _read_mat(path: Path) -> dict[str, Any]:
    """Return the variables of a `.mat` file by name, or the fields of its struct if that is all that it holds."""
    import scipy.io

    try:
        with open(path, "rb") as file:
            variables = scipy.io.loadmat(file, spmatrix=False)
    except NotImplementedError as error:
        raise DyntexError(f"{path} is in MATLAB's HDF5 format (v7.3); save it again with -v7") from error
    except Exception as error:  # SciPy's reader raises many kinds of error.
        raise DyntexError(f"{path} is damaged, or is not a MATLAB .mat file; save it again with -v7") from error
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    if (
        len(variables) == 1
        and (fields := getattr(only := next(iter(variables.values())), "dtype", None))
        and fields.names
    ):
        return {name: only.flat[0][name] for name in fields.names}
    return variables


def _from_matlab(name: str, array: Any, leading: int) -> np.ndarray:
    """Return a MATLAB array, which may be sparse, as a dense array with `leading` batch and step dimensions.

    MATLAB has no vectors or scalars, and writes them as matrices with a side of 1. Such a matrix is flattened where it
    stands for a vector, a diagonal, or one number for each step or sequence.
    """
    array = array.toarray() if hasattr(array, "toarray") else np.asarray(array)
    if array.ndim == 2 and 1 in array.shape and (leading == 1 or (not leading and name in (*_VECTORS, "Q", "R", "P0"))):
        return array.ravel()
    return array
