"""A system's file: `.npz`, or a MATLAB `.mat`, whose names are the arguments of `LinearSystem`."""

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
    file = check_input(path)
    return file.suffix.lower() in (".npz", ".mat") or _is_matlab(file) or zipfile.is_zipfile(file)


def _is_matlab(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(6) == b"MATLAB"


def write(space: StateSpace, path: PathLike, force: bool) -> None:
    arrays: dict[str, Any] = {name: array.detach().cpu().numpy() for name, array in space.arrays.items()}
    arrays["time_varying"] = np.array(sorted(space.time_varying), dtype=str)
    if space.per_sequence:
        arrays["per_sequence"] = np.array(sorted(space.per_sequence), dtype=str)
    with atomic(check_output(path, force)) as partial, open(partial, "wb") as file:
        np.savez(file, **arrays)


def read(path: PathLike) -> dict[str, Any]:
    file = check_input(path)
    matlab = _is_matlab(file) or (file.suffix.lower() == ".mat" and not zipfile.is_zipfile(file))
    values = _read_mat(file) if matlab else _read_npz(file)
    missing = set(REQUIRED) - set(values)
    unknown = set(values) - {*ARRAYS, *_LISTS}
    known = f"a system has {', '.join(REQUIRED)} and may have {', '.join(ARRAYS[len(REQUIRED) :] + _LISTS)}"
    if missing or (unknown and not matlab):
        fault = f"lacks {sorted(missing)}" if missing else f"has the unknown keys {sorted(unknown)}"
        raise DyntexError(f"{path} {fault}: {known}")
    if unknown:  # MATLAB saves the whole workspace unless told otherwise
        warn(f"the variables {sorted(unknown)} of {path} are not used: {known}")
    lists = {name: _names(values.get(name, [])) for name in _LISTS}
    arrays = {name: values[name] for name in ARRAYS if name in values}
    if matlab:
        arrays = {
            name: _from_matlab(name, array, sum(name in names for names in lists.values()))
            for name, array in arrays.items()
        }
        arrays = {name: array for name, array in arrays.items() if array.size or name in REQUIRED}  # [] is "none"
    return arrays | lists


def _names(value: Any) -> list[str]:
    """From strings in an array, or in a cell array."""
    if isinstance(value, np.ndarray | list):
        return [name for part in np.ravel(value) for name in _names(part)]
    return str(value).replace(",", " ").split()


def _read_npz(path: Path) -> dict[str, Any]:
    if not zipfile.is_zipfile(path):
        raise DyntexError(f"{path} is not an .npz file, nor a MATLAB .mat file")
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DyntexError(f"{path} is damaged or holds pickled data, which is never loaded") from error


def _read_mat(path: Path) -> dict[str, Any]:
    import scipy.io

    try:
        with open(path, "rb") as file:
            variables = scipy.io.loadmat(file, spmatrix=False)
    except NotImplementedError as error:
        raise DyntexError(f"{path} is in MATLAB's HDF5 format (v7.3); save it again with -v7") from error
    except Exception as error:  # the reader raises many kinds
        raise DyntexError(f"{path} is damaged, or is not a MATLAB .mat file; save it again with -v7") from error
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    if (
        len(variables) == 1
        and (fields := getattr(only := next(iter(variables.values())), "dtype", None))
        and fields.names
    ):
        return {name: only.flat[0][name] for name in fields.names}  # one struct
    return variables


def _from_matlab(name: str, array: Any, leading: int) -> np.ndarray:
    """MATLAB has no vectors or scalars: it writes them as matrices with sides of 1."""
    array = array.toarray() if hasattr(array, "toarray") else np.asarray(array)
    if array.ndim == 2 and 1 in array.shape and (leading == 1 or (not leading and name in (*_VECTORS, "Q", "R", "P0"))):
        return array.ravel()
    return array
