"""Small tensor helpers that every layer uses."""

import warnings
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from .errors import DyntexError

ArrayLike = Any


def as_real(name: str, value: ArrayLike) -> Tensor:
    """A tensor of real numbers, sharing memory with `value` where it can. Masked entries become NaN."""
    if not isinstance(value, Tensor):
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        try:
            array = np.asarray(value)
        except (ValueError, TypeError) as error:
            raise DyntexError(f"{name} must be an array of numbers: {error}") from error
        if array.dtype.kind not in "fiub":
            raise DyntexError(f"{name} must hold real numbers, got dtype {array.dtype}")
        if array.dtype.itemsize > 8:
            array = array.astype(np.float64)
        if not array.dtype.isnative or any(stride < 0 for stride in array.strides):
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            value = torch.as_tensor(array)
    if value.is_complex():
        raise DyntexError(f"{name} must hold real numbers, got dtype {value.dtype}")
    return value


def checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).data)


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have a shape and a device only."""
    return not (tensor.is_meta or is_fake(tensor))


def surely(condition: Tensor) -> bool:
    """Whether `condition` is known to hold everywhere. This waits for the device."""
    return has_values(condition) and bool(condition.all())


def refuse_where(bad: Tensor, name: str, values: Tensor, rule: str) -> None:
    """Raise an error that names the first bad entry and its value."""
    if surely(bad.any()):
        index = tuple(bad.nonzero()[0].tolist())
        raise DyntexError(f"{name} {rule}, but {name}{list(index)} is {values[index].item():g}")


def suits_numpy(*tensors: Tensor) -> bool:
    """Plain CPU tensors are multiplied by numpy, whose BLAS is up to twice as fast as torch's there."""
    return all(
        t.device.type == "cpu" and has_values(t) and not (t.requires_grad and torch.is_grad_enabled()) for t in tensors
    )
