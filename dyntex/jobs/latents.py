"""Reading the latent states that the user gives to `synthesize`, from an array or from a file of `dyntex filter`.

A state holds one number for each of the model's factors, and is rendered as one frame. A sequence is the states of
consecutive time steps, and a batch is several sequences of one length.
"""

import os
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._support.errors import DyntexError, warn, whole_number
from .._support.files import PathLike
from .._support.tensors import ArrayLike, as_real
from ..tables.arrays import ArrayFile

# States are read this many steps at a time. More would take more memory, and fewer would open the file more often.
_STEPS_PER_READ = 1024


class GivenLatents:
    """Iterating over this yields the states in order, as float64 tensors (frames, factors) on the CPU.

    The sequences of a batch follow one another. A `.npy` file is read piece by piece, so it may exceed the memory.

    Args:
        latents: A `.npy` or CSV file, or an array. Its shape is (steps, factors) or (batch, steps, factors).
        factors: The number of the model's factors.
        steps: How many steps to take from the start of each sequence. None takes all.
        sequence: The number of the one sequence to take, from 0. None takes all.

    Attributes:
        steps: The number of states in all, which is the length of the video.
    """

    def __init__(self, latents: PathLike | ArrayLike, factors: int, steps: int | None, sequence: int | None) -> None:
        self._states: ArrayFile | Tensor
        if isinstance(latents, str | os.PathLike):
            self._name = str(latents)
            self._states = ArrayFile(latents, factors, "the model's states have")
            batch, length = self._states.batch, self._states.steps
        else:
            self._name = "latents"
            self._states = _as_batch(latents, factors)
            batch, length, _ = self._states.shape
        self._length = length if steps is None else whole_number(f"steps, with {self._name},", steps, 1, length)
        self._sequences = range(batch)
        if sequence is not None:
            first = whole_number(f"sequence, with {self._name},", sequence, 0, batch - 1)
            self._sequences = range(first, first + 1)
        elif batch > 1:
            warn(f"the {batch} sequences of {self._name} are shown one after another; --sequence chooses one")
        self.steps = len(self._sequences) * self._length

    def __iter__(self) -> Iterator[Tensor]:
        for sequence in self._sequences:
            for start in range(0, self._length, _STEPS_PER_READ):
                states = self._read(sequence, slice(start, min(start + _STEPS_PER_READ, self._length)))
                if len(bad := (~states.float().isfinite()).nonzero()):  # Frames are rendered in float32.
                    step, factor = bad[0].tolist()
                    raise DyntexError(
                        f"{self._name} must be finite, but has {float(states[step, factor])} at step {start + step} "
                        f"of sequence {sequence}; give the filter's states, and not its observations"
                    )
                yield states

    def _read(self, sequence: int, steps: slice) -> Tensor:
        """Return some steps of one sequence, as float64 (steps, factors) on the CPU."""
        if isinstance(self._states, Tensor):
            return self._states[sequence, steps].cpu().double()
        return torch.from_numpy(np.array(self._states.read(slice(sequence, sequence + 1), steps)[0], np.float64))


def _as_batch(latents: ArrayLike, factors: int) -> Tensor:
    """Check the shape of an array of states, and return it as (batch, steps, factors)."""
    states = as_real("latents", latents).detach()
    if states.ndim not in (2, 3) or states.shape[-1] != factors or not states.numel():
        raise DyntexError(
            f"latents must have shape (steps, {factors}) or (batch, steps, {factors}), got {tuple(states.shape)}"
        )
    return states if states.ndim == 3 else states[None]
