"""Painting a frame's two finest octaves: the stream's own where it has them, and the background's where that fits."""

from torch import Tensor

from ...texture.resampling import resize_bilinear
from ..background.backdrop import Backdrop
from ..clean.cleaner import Cleaned
from ..comparison import Comparison, garrote
from ..pyramid import Picture, Pyramid, shape_of
from ..stream import luma_of
from .estimator import Estimate
from .factors import Factors

_NOISE_SHARE = 0.75  # of white noise's variance, in the finest octave of its grid
_SURE = 2.0  # a variance in grey levels: a stream that lacks less has not visibly been blurred


def paint(cleaned: Cleaned, backdrop: Backdrop, estimate: Estimate, factors: Factors) -> Picture:
    """The minimum-MSE picture."""
    finest, middle, cells = backdrop.picture()
    cells = cells + estimate.cells
    if estimate.fine_weight is not None:
        return factors.with_fine(Picture(finest, middle, cells), estimate.x, estimate.fine_weight)
    if len(cleaned.octaves) == Pyramid.CELLS:
        finest = _combined(cleaned.octaves[0], finest, cleaned)
    return Picture(finest, _combined(cleaned.octaves[-1], middle, cleaned), cells)


def _combined(seen: Tensor, guess: Tensor, cleaned: Cleaned) -> Tensor:
    """The stream's octave without its noise, plus what its size, its lack of colour or a codec took from the guess."""
    shape, format = shape_of(seen), cleaned.grid.format
    if shape != format.shape and format.fits_in(shape):
        to_stream, back = cleaned.grid.between(shape, format.shape), cleaned.grid.between(format.shape, shape)
        seen = seen + guess - back(to_stream(guess))
    elif len(seen) < len(guess):
        seen = seen + guess - luma_of(guess)
    near = Comparison.of(luma_of(seen), luma_of(guess), cleaned.grid.shape, 2)
    slope = near.slope(1.0).clamp_max(1)
    misfit = near.misfit(slope)
    agreement = 1 - misfit / (near.seen + _SURE)
    lost = (
        (1 - cleaned.raw)
        * agreement.clamp_min(0).sqrt()
        * (1 - ((near.seen + _SURE) / (near.guess + _SURE)).sqrt()).clamp_min(0)
    )
    if noise := cleaned.noise_to_remove(shape) * format.luma_noise:
        kept = garrote(misfit, _NOISE_SHARE * noise**2)
        seen = seen * resize_bilinear(kept, shape)
        lost = lost + (1 - kept) * slope
    return seen.addcmul(guess, resize_bilinear(lost, shape))
