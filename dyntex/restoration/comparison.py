"""Weighing one octave of the stream against a guess at it, place by place. Every stage that does so does it here."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..texture.resampling import Shape, box_blur, downsample
from .pyramid import shape_of

LEAST_VARIANCE = 0.3  # in grey levels squared: what rounding and a codec leave in any stream
NOISE_SHARES = (8 / 9, 0.0630, 0.0271)  # of white noise's variance, in each part of `two_octaves`
_WIDE = 4  # samples across each place of a wide window, which is three places across


def ramp(value: Tensor, low: float, high: float) -> Tensor:
    """From 0 at `low` to 1 at `high`."""
    return ((value - low) / (high - low)).clamp(0, 1)


def garrote(energy: Tensor, allowed: Tensor | float) -> Tensor:
    """The share of a local energy that exceeds what is allowed. For noise, that is the Wiener gain."""
    return (1 - allowed / (energy + 1e-9)).clamp_min(0)


def doubt(plane: Tensor) -> float:
    """Near 0 for a grid of any usual size, and 1 for one so small that it says nothing sure."""
    return min(1.0, _WIDE / plane.numel())


def two_octaves(planes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two finest octaves and the rest, all on the same grid."""
    blurred = box_blur(planes)
    rest = box_blur(blurred, 2)
    return planes - blurred, blurred - rest, rest


def finest_octave(planes: Tensor) -> Tensor:
    return planes - box_blur(planes)


def widely(maps: Tensor) -> Tensor:
    """Means over wide windows, on a coarser grid."""
    rows, columns = shape_of(maps)
    return box_blur(downsample(maps, (-(-rows // _WIDE), -(-columns // _WIDE))))


class Comparison(NamedTuple):
    """Local mean products, as in a guided filter (He, Sun and Tang, 2013)."""

    seen: Tensor
    shared: Tensor
    guess: Tensor

    @staticmethod
    def products(seen: Tensor, guess: Tensor) -> Tensor:
        return torch.stack([seen * seen, seen * guess, guess * guess])

    @classmethod
    def of(cls, seen: Tensor, guess: Tensor, shape: Shape | None = None, radius: int = 1) -> "Comparison":
        """Over squares of a grid of that shape, or of the planes' own."""
        return cls(*box_blur(downsample(cls.products(seen, guess), shape or shape_of(seen)), radius))

    def towards(self, other: "Comparison", share: float) -> "Comparison":
        return Comparison(*(old.lerp(new, share) for old, new in zip(self, other, strict=True)))

    def misfit(self, slope: Tensor | float = 1.0) -> Tensor:
        """The energy of the stream less `slope` times the guess."""
        return (self.seen - 2 * slope * self.shared + slope**2 * self.guess).clamp_min(0)

    def slope(self, expected: Tensor | float = 0.0, prior: Tensor | float = LEAST_VARIANCE) -> Tensor:
        """Of the stream on the guess. It stays near `expected` where the guess has less energy than `prior`."""
        return ((self.shared + prior * expected) / (self.guess + prior)).clamp_min(0)
