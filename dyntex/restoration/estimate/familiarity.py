"""Recognising footage that the factors already hold, as when a scene repeats itself.

The local stages learned from frames that the factors had not seen, and would only spoil such a one.
"""

import torch
from torch import Tensor

_RATE = 0.2
_FAMILIAR = 0.22  # of the share that is usually unexplained


class Familiarity:
    def __init__(self, C: Tensor, residual_variance: Tensor) -> None:
        self._usual_share = residual_variance.sum() / (C.square().sum() + residual_variance.sum() + 1e-9)
        self._powers = C.new_zeros(2)

    def update(self, y: Tensor, explained: Tensor, noise: float) -> Tensor:
        """From 0, for footage as new as any, to 1, where the latents explain all of the observation but its noise."""
        doubt = 0.1 + 4 / y.numel() ** 0.5  # noise that is discounted too far would pass for a perfect fit
        powers = torch.stack([y - explained, y]).square().mean((1, 2)) - max(0, 1 - doubt) * noise**2
        self._powers = self._powers.lerp(powers, _RATE)
        unexplained, total = self._powers.clamp_min(1e-6)
        return (1 - unexplained / total / (_FAMILIAR * self._usual_share + 1e-9)).clamp(0, 1)
