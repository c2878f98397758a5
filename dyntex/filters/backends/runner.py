"""Applying blocks of gains to some sequences, on the data's device. The loop over steps never waits for that device.

A *block* holds the matrices of some consecutive steps, ready to apply. The *means* are the vectors that a filter
carries: the Kalman state and, in a perceptual filter, its last output and its memory. A *pattern* is one sequence's
mask of observed values, and its *members* are the sequences that have it.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batch import Batch, as_index
from ..means import Array, Means
from ..noise import normal, sequence_keys
from ..transfer import CPU, Uploaded, upload
from .blocks import Block, BlockInputs

# Gains go to a GPU in transfers of about this many steps. Each transfer waits for the device, so fewer steps mean more
# waits. More steps need more memory, and leave the device idle for longer while the first ones are designed.
UPLOADED_STEPS = 64


def _transfers(blocks: Iterable[Block]) -> Iterator[list[Block]]:
    """Collect blocks into lists of at least `UPLOADED_STEPS` steps, and a last list of those that remain."""
    pending: list[Block] = []
    for block in blocks:
        pending.append(block)
        if sum(one.length for one in pending) >= UPLOADED_STEPS:
            yield pending
            pending = []
    if pending:
        yield pending


class Runner:
    """The running means of sequences that are filtered together.

    `rows` are their places in the batch: (members,) if they share their gains, and otherwise (patterns, members).

    Attributes:
        means: The means after the steps so far, each of the shape (*rows.shape, n).
    """

    def __init__(self, batch: Batch, rows: np.ndarray, n: int, seed: int, perceptual: bool) -> None:
        self._device = device = batch.y.device
        index = as_index(rows) if rows.ndim == 1 else torch.from_numpy(rows)
        keys = sequence_keys(seed, torch.from_numpy(batch.numbering.numbers[rows])) if perceptual else None
        self._rows, self._keys = upload((index, keys), device)
        start = batch.initial_state(self._rows, n)
        self.means = Means(start, start, torch.zeros_like(start)) if perceptual else Means(start)
        self._position = 0
        self._uploaded: Uploaded = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_uploaded": {}}

    def cast(self, dtype: torch.dtype) -> None:
        """Carry the means in `dtype` from now on."""
        self.means = Means(*(None if part is None else part.to(dtype) for part in self.means))

    def split(self) -> None:
        """Make each sequence of a whole batch a pattern of its own, so that (members,) becomes (members, 1)."""
        self._rows = torch.arange(len(self.means.kalman), device=self._device)[:, None]
        self._keys = None if self._keys is None else self._keys[:, None]
        self.means = Means(*(None if part is None else part[:, None] for part in self.means))

    def run(self, blocks: Iterable[Block], batch: Batch, clean: bool, out: Tensor, numpy: bool = False) -> None:
        """Filter the next steps into their places in `out`, which is (batch, steps, n).

        The blocks are on the CPU, and hold NumPy arrays if `numpy` is set. `clean` promises that y is finite.
        """

        def view(tensor: Tensor | None) -> Array:
            return tensor.detach().numpy() if numpy and tensor is not None else tensor

        if self._device != CPU:
            blocks = (block for some in _transfers(blocks) for block in upload(some, self._device, self._uploaded))
        rows, n = self._rows, out.shape[-1]
        means = Means(*map(view, self.means))
        for block in blocks:
            first = self._position - batch.first_step
            span = slice(first, first + block.length)
            y, control_term = batch.signals(rows, span, clean)
            eta = None
            if block.draws_noise and self._keys is not None:
                eta = normal(self._keys, self._position, block.length, n, out.dtype)
            part = out[rows, span] if isinstance(rows, slice) else out.new_empty(*rows.shape, block.length, n)
            means = block.apply(means, BlockInputs(view(y), view(control_term), view(eta)), view(part))
            if not isinstance(rows, slice):
                out[rows, span] = _counted_once(part, rows)
            self._position += block.length
        self.means = Means(*(torch.from_numpy(part) if isinstance(part, np.ndarray) else part for part in means))


def _counted_once(part: Tensor, rows: Tensor) -> Tensor:
    """Detach the repeats that pad a pattern's members, so that the gradient of each sequence counts once."""
    if not part.requires_grad:
        return part
    is_first = torch.ones_like(rows, dtype=torch.bool)
    is_first[..., 1:] = rows[..., 1:] != rows[..., :1]
    return torch.where(is_first[..., None, None], part, part.detach())
