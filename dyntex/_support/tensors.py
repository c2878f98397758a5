"""Converts the arrays that users pass into tensors, and holds a few checks on tensors that every package uses.

Throughout, `name` is the name of the user's argument, for error messages. A NumPy dtype kind in "fiub" is a float, a
signed or unsigned integer, or a bool, and the kind "O" is a Python object.
"""

import zlib
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import DyntexError
from .transforms import is_traced

ArrayLike = Any


def _is_pandas(value: object) -> bool:
    """Return whether the value's class comes from pandas, without importing pandas."""
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(value).__mro__)


def _from_pandas(name: str, value: Any) -> np.ndarray:
    """Return a Series, a DataFrame or `pd.NA` as an array of floats, with NaN where a value is missing."""
    if not hasattr(value, "to_numpy"):
        return np.array(np.nan)  # It is `pd.NA`.
    dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    if all(dtype.kind in "fiub" for dtype in dtypes):
        single = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes)
        return value.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    if odd := [str(dtype) for dtype in dtypes if dtype.kind not in "fiubO"]:
        raise DyntexError(f"{name} must hold real numbers, but has a column of {odd[0]}; drop it, or make it the index")
    return _as_array(name, value.to_numpy(object))


def _from_list(name: str, values: list[Any] | tuple[Any, ...]) -> np.ndarray:
    """Return nested lists as an array. None becomes NaN, or a whole row of NaN if it stands among rows."""
    if set(map(type, values)) <= {float, int}:
        return np.array(values)
    parts = [None if value is None else _as_array(name, value) for value in values]
    known = [part for part in parts if part is not None]
    if len(shapes := {part.shape for part in known}) > 1:
        raise DyntexError(f"{name} must be an array of numbers, but its rows have the shapes {sorted(shapes)[:3]}")
    single = bool(known) and known[0].dtype == np.float32
    blank = np.full(shapes.pop() if shapes else (), np.nan, np.float32 if single else np.float64)
    return np.stack([blank if part is None else part for part in parts])


def _dense(name: str, tensor: Tensor) -> Tensor:
    """Return the tensor, or refuse it if it is sparse, since its absent entries could mean zeros or missing values."""
    if tensor.layout != torch.strided:
        raise DyntexError(
            f"{name} must be a dense tensor, got the layout {tensor.layout}; .to_dense() fills in the rest with zeros"
        )
    return tensor


def _as_array(name: str, value: ArrayLike) -> np.ndarray:
    """Return any array-like as a real NumPy array, in which whatever marks a value as missing has become NaN."""
    if isinstance(value, Tensor):
        return _dense(name, value).detach().cpu().to(torch.promote_types(value.dtype, torch.float32)).numpy()
    if isinstance(value, list | tuple):
        return _from_list(name, value)
    if _is_pandas(value):
        return _from_pandas(name, value)
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiubO":
        return np.where(np.ma.getmaskarray(value), np.nan, _as_array(name, value.data).astype(float))
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise DyntexError(f"{name} must be an array of numbers: {error}") from error
    if array.dtype == object and array.ndim:
        return _from_list(name, array.tolist())
    if array.dtype.kind not in "fiub":
        raise DyntexError(f"{name} must hold real numbers, got dtype {array.dtype}")
    return array


def tensors_in(value: ArrayLike) -> list[Tensor]:
    """Return the tensors within nested lists and tuples, or the value itself if it is a tensor."""
    if isinstance(value, list | tuple):
        return [tensor for part in value if not isinstance(part, float) for tensor in tensors_in(part)]
    return [value] if isinstance(value, Tensor) else []


def _stacked(name: str, values: list[Any] | tuple[Any, ...]) -> Tensor:
    """Stack a list that holds tensors, so that derivatives pass through. None becomes NaN, or a row of NaN."""
    parts = [None if value is None else as_real(name, value) for value in values]
    first = next(part for part in parts if part is not None)
    if len(shapes := {tuple(part.shape) for part in parts if part is not None}) > 1:
        raise DyntexError(f"{name} must be an array of numbers, but its rows have the shapes {sorted(shapes)[:3]}")
    device = tensors_in(values)[0].device
    return torch.stack([(torch.nan * first.detach() if part is None else part).to(device) for part in parts])


def _writable_view(array: np.ndarray) -> np.ndarray:
    """Return a view of a read-only array that is flagged as writable. It must still never be written to.

    Torch warns of a read-only array. A copy could be larger than memory, and `warnings.catch_warnings` would change the
    warning filters of the caller's other threads.
    """
    interface = array.__array_interface__
    address, _ = interface["data"]
    return np.asarray(SimpleNamespace(__array_interface__=interface | {"data": (address, False)}, owner=array))


def as_real(name: str, value: ArrayLike) -> Tensor:
    """Return the argument `name` as a tensor of real numbers, which shares memory with `value` where it can.

    `value` may be a number, nested lists, a NumPy array, a pandas object or a tensor. Its dtype and device are kept,
    and Python's floats become float64. None, NA and masked entries become NaN.
    """
    if isinstance(value, Tensor) and value.is_nested:
        value = value.unbind()
    if not isinstance(value, Tensor) and any(one.requires_grad or is_traced(one) for one in tensors_in(value)):
        value = _stacked(name, value)
    if not isinstance(value, Tensor):
        array = _as_array(name, value)
        # Torch has no long doubles, foreign byte orders or negative strides.
        if array.dtype.itemsize > 8 or array.dtype == object:
            array = array.astype(np.float64)
        if not array.dtype.isnative or any(stride < 0 for stride in array.strides):
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        value = torch.from_numpy(array if array.flags.writeable else _writable_view(array))
    if value.is_complex():
        raise DyntexError(f"{name} must hold real numbers, got dtype {value.dtype}")
    return _dense(name, value)


def checksum(array: np.ndarray) -> int:
    """Return the CRC-32 of an array's bytes."""
    return zlib.crc32(np.ascontiguousarray(array).data)


def all_true(condition: Tensor) -> bool:
    """Return whether `condition` holds everywhere. On a GPU this waits until all queued work is done."""
    return bool(condition.all())


def refuse_where(bad: Tensor, name: str, values: Tensor, rule: str) -> None:
    """Raise an error if any entry of `bad` is true. It states the `rule`, and the first of `values` to break it."""
    if all_true(bad.any()):
        index = tuple(bad.nonzero()[0].tolist())
        raise DyntexError(f"{name} {rule}, but {name}{list(index)} is {values[index].item():g}")


def wants_gradients(*tensors: Tensor | None) -> bool:
    """Return whether autograd would record an operation on these tensors."""
    return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)


def can_use_numpy(*tensors: Tensor | None) -> bool:
    """Return whether all are on the CPU and need no gradients. NumPy's BLAS is then up to twice as fast."""
    plain = all(tensor is None or tensor.device.type == "cpu" for tensor in tensors)
    return plain and not wants_gradients(*tensors)
