"""The description of one array in a model file."""

from typing import NamedTuple

import torch


class Stored(NamedTuple):
    """The shape and the type that an array must have. A packed one is compressed on disk by `_support/packing.py`."""

    shape: tuple[int, ...]
    dtype: torch.dtype = torch.float32
    packed: bool = False
