"""On a CPU, the job of `lanes.py` as a plain loop in C, which is several times as fast.

It is compiled when dyntex is installed, so no job waits for it. Where there was no C compiler, lanes do the work.
"""

from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from ..._support.cores import in_parallel
from ..design.update import LEAST_LEFT
from ..system.state_space import REQUIRED, StateSpace
from .batch import Batch

_SHARD_STEPS = 2**18  # sequences x steps for one call, during which Ctrl-C waits


@cache
def _kernel() -> ModuleType | None:
    try:
        return import_module(".small_kalman", __package__)
    except ImportError:
        return None


def runs_on(device: torch.device) -> bool:
    return device.type == "cpu" and _kernel() is not None


def filter_compiled(space: StateSpace, batch: Batch, observed: np.ndarray, out: Tensor) -> bool:
    """Fill `out`, or return False if digits were lost. R must be regular, and the data in float64."""
    kernel = _kernel()
    assert kernel is not None
    count, steps, n = out.shape
    space = space.select(slice(batch.first_row, batch.first_row + count))

    def flat(array: Tensor | None, size: int = 0) -> np.ndarray:
        """(sequences or 1, steps or 1, values). What is absent is zero."""
        return np.zeros((1, 1, size)) if array is None else array.detach().flatten(2).numpy()

    arrays = [
        *(flat(space.over(name, slice(None))) for name in REQUIRED),
        flat(batch.start, n),
        flat(batch.drive, n),
        flat(batch.offset, space.m),
        observed.astype(float)[None, :, None],
        flat(batch.y),
    ]

    def filter_rows(rows: slice) -> bool:
        given = (np.ascontiguousarray(array if len(array) == 1 else array[rows]) for array in arrays)
        return kernel.run((*given, out.numpy()[rows]), LEAST_LEFT)

    most = max(1, _SHARD_STEPS // steps)
    return all(in_parallel(filter_rows, [slice(start, start + most) for start in range(0, count, most)]))
