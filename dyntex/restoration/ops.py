"""Small image operations that several stages share: shrinkage, band splitting, running means and local regression.

Images are tensors (..., rows, columns) in grey levels (0 to 255), so variances are in grey levels squared. A *local
energy* is a mean square over a small window.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..texture.resampling import Shape, box_blur, downsample
from ..texture.texture import Texture

# Rounding and a codec leave about this variance in any stream, so it is added wherever noise is allowed for. If it is
# smaller, compression artefacts count as changes of the scene. If it is larger, faint real changes are missed.
MIN_VARIANCE = 0.3
# These are the shares of white noise's variance in the three results of `split_bands`, which are the sums of the
# squares of their filters' taps. The middle one is 8% above its exact value, 0.058, and the thresholds that use it
# allow for that.
BAND_NOISE_SHARES = (8 / 9, 0.0630, 0.0271)
# `wide_mean` averages squares of this side, and then 3x3 of those squares. Wider windows notice fainter differences,
# and locate them less well.
_WIDE_STRIDE = 4
# An image of this many values or fewer supports no local statistics at all.
_UNINFORMATIVE_SIZE = 4


def shape_of(image: Tensor) -> Shape:
    """Return the (rows, columns) of an image."""
    return image.shape[-2], image.shape[-1]


def ramp(value: Tensor, low: float, high: float) -> Tensor:
    """Return 0 where `value` is at most `low`, 1 where it is at least `high`, and a straight line in between."""
    return ((value - low) / (high - low)).clamp(0, 1)


def garrote(energy: Tensor, threshold: Tensor | float) -> Tensor:
    """Return max(0, 1 - threshold / energy), the gain of the non-negative garrote (Breiman, 1995).

    It is the share of `energy` that exceeds `threshold`. If the threshold is the noise variance, it is the empirical
    Wiener gain.
    """
    return (1 - threshold / (energy + 1e-9)).clamp_min(0)


def moving_average(mean: Tensor | None, value: Tensor, rate: Tensor | float) -> Tensor:
    """Return mean + rate (value - mean), one step of an exponential moving average. It starts at its first value."""
    return value if mean is None else mean.lerp(value, rate)


def small_image_uncertainty(image: Tensor) -> float:
    """Return a number that is near 0 for an image of any usual size, and rises to 1 as it shrinks to 4 values.

    It is min(1, 4 / the number of values). Stages add it to their tolerances, so that a stream of a few samples raises
    no false alarms.
    """
    return min(1.0, _UNINFORMATIVE_SIZE / image.numel())


def high_pass(image: Tensor) -> Tensor:
    """Return the image less its 3x3 box blur, which is about its finest octave."""
    return image - box_blur(image)


def split_bands(image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Split an image into a high-pass, a band-pass and a low-pass image of its own size, which sum to it.

    The cuts are a 3x3 box blur and a further 5x5 one, so the first two bands are about the two finest octaves.
    """
    blurred = box_blur(image)
    low_pass = box_blur(blurred, 2)
    return image - blurred, blurred - low_pass, low_pass


def wide_mean(image: Tensor) -> Tensor:
    """Return means over windows of 12x12 samples, on a grid that is 4 times coarser than the image's."""
    rows, columns = shape_of(image)
    return box_blur(downsample(image, (-(-rows // _WIDE_STRIDE), -(-columns // _WIDE_STRIDE))))


def included_mask(texture: Texture) -> Tensor:
    """Return a map at quarter resolution that is 0 in and next to the model's excluded regions, and 1 elsewhere.

    A region is excluded in training, for example for a burnt-in clock. It must only ever show the enlarged stream.
    """
    excluded = torch.zeros(texture.shape, dtype=torch.float32)
    for region in texture.excluded:
        excluded[region.slices] = 1
    return (box_blur(downsample(excluded, texture.quarter_shape)) < 1e-6).float().to(texture.device)


class LocalRegression(NamedTuple):
    """The local moments for regressing an image y on an image x, as in a guided filter (He, Sun and Tang, 2013).

    Both images are band-pass, so the model in each window is y = slope x, with no intercept. In restoration, y is a
    band of the stream, and x is the same band of a guess at it.

    Attributes:
        yy: The local mean of y^2.
        xy: The local mean of x y.
        xx: The local mean of x^2.
    """

    yy: Tensor
    xy: Tensor
    xx: Tensor

    @staticmethod
    def products(y: Tensor, x: Tensor) -> Tensor:
        """Stack y^2, x y and x^2 along a new first dimension, for the caller to average."""
        return torch.stack([y * y, y * x, x * x])

    @classmethod
    def of(cls, y: Tensor, x: Tensor, shape: Shape | None = None, radius: int = 1) -> "LocalRegression":
        """Average the products down to a grid of `shape`, if one is given, and then over squares of that `radius`."""
        return cls(*box_blur(downsample(cls.products(y, x), shape or shape_of(y)), radius))

    def lerp(self, other: "LocalRegression", share: float) -> "LocalRegression":
        """Move each moment by `share` of the way towards that of `other`."""
        return LocalRegression(*(old.lerp(new, share) for old, new in zip(self, other, strict=True)))

    def residual_energy(self, slope: Tensor | float = 1.0) -> Tensor:
        """Return the local mean of (y - slope x)^2."""
        return (self.yy - 2 * slope * self.xy + slope**2 * self.xx).clamp_min(0)

    def slope(self, prior_slope: Tensor | float = 0.0, ridge: Tensor | float = MIN_VARIANCE) -> Tensor:
        """Return the ridge estimate max(0, (xy + ridge prior_slope) / (xx + ridge)).

        It stays near `prior_slope` where x has less energy than `ridge`.
        """
        return ((self.xy + ridge * prior_slope) / (self.xx + ridge)).clamp_min(0)
