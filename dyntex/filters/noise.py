"""Standard normal noise as a pure function of (seed, sequence, step, component).

No generator state is carried, so results do not depend on chunking, on grouping by pattern, on the number
of ranks or on the device. The bits are SplitMix64 (Steele, Lea and Flood, 2014), keyed by sequence.
"""

import math

import torch
from torch import Tensor

from .._support.devices import has_float64

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1))


def _mix(bits: Tensor) -> Tensor:
    for shift, multiplier in _ROUNDS:
        bits ^= (bits >> shift).bitwise_and_(2 ** (64 - shift) - 1)  # the mask makes the shift logical
        bits *= multiplier
    return bits


def sequence_keys(seed: int, sequences: Tensor) -> Tensor:
    return _mix(_mix(torch.full_like(sequences, seed) + _GOLDEN) + (sequences + 1) * _GOLDEN)


def normal(keys: Tensor, first_step: int, steps: int, size: int, dtype: torch.dtype) -> Tensor:
    """Noise of shape (*keys.shape, steps, size)."""
    counters = torch.arange(first_step * size + 1, (first_step + steps) * size + 1, device=keys.device)
    bits = _mix(keys[..., None] + counters * _GOLDEN)
    exact = torch.float64 if has_float64(keys.device) else torch.float32
    drop = 41 if exact == torch.float32 else 12
    uniform = bits.bitwise_right_shift_(drop).to(exact).add_(0.5).mul_(2.0 ** (drop - 63))  # inside (-1, 1)
    return uniform.erfinv_().mul_(math.sqrt(2)).to(dtype).unflatten(-1, (steps, size))
