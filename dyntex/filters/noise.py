"""Standard normal noise as a pure function of the seed, the sequence, the step and the component.

No generator state is carried, so results do not depend on how a batch is split or grouped, on the number of processes,
or on the device. The bits come from SplitMix64 (Steele, Lea and Flood, 2014), with one key for each sequence.
"""

import math

import torch
from torch import Tensor

from .._support.devices import has_float64

# These are SplitMix64's own constants, as signed integers: its increment, and the shift and multiplier of each round.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1))
# A uniform number is made of as many of the 64 bits as its mantissa holds. With more, it could round to exactly 1.
_MANTISSA_BITS = {torch.float32: 23, torch.float64: 52}


def _hashed(bits: Tensor) -> Tensor:
    """Apply SplitMix64's output function to 64-bit integers, in place."""
    for shift, multiplier in _ROUNDS:
        bits ^= (bits >> shift).bitwise_and_(2 ** (64 - shift) - 1)  # The mask turns a signed shift into a logical one.
        bits *= multiplier
    return bits


def sequence_keys(seed: int, sequences: Tensor) -> Tensor:
    """Return the key of each sequence, given their numbers as 64-bit integers of any shape."""
    return _hashed(_hashed(torch.full_like(sequences, seed) + _INCREMENT) + (sequences + 1) * _INCREMENT)


def normal(keys: Tensor, first_step: int, steps: int, size: int, dtype: torch.dtype) -> Tensor:
    """Return the noise (*keys.shape, steps, size) of the steps from `first_step` on, by the inverse normal CDF."""
    counters = torch.arange(first_step * size + 1, (first_step + steps) * size + 1, device=keys.device)
    bits = _hashed(keys[..., None] + counters * _INCREMENT)
    widest = torch.float64 if has_float64(keys.device) else torch.float32
    kept = _MANTISSA_BITS[widest]
    uniform = bits.bitwise_right_shift_(64 - kept).to(widest).add_(0.5).mul_(2.0 ** (1 - kept))  # It is inside (-1, 1).
    return uniform.erfinv_().mul_(math.sqrt(2)).to(dtype).unflatten(-1, (steps, size))
