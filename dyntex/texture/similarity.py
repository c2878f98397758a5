"""A test of whether two pictures show the same scene, which a change of light does not upset."""

import torch
from torch import Tensor

from .resampling import box_blur, downsample

# Pictures are compared at about this many samples across. On a finer grid, a slight nudge of the camera would spoil the
# match. On a coarser one, unrelated pictures would often match by chance.
_SAMPLES_ACROSS = 32
_MIN_CORRELATION = 0.4  # Unrelated pictures stay under 0.25 on that grid.
_BLUR_RADIUS = 2  # What is smoother than this many samples is taken for light, and is removed before the comparison.
# This keeps two flat pictures from matching by their round-off.
_TINY_ENERGY = 1e-3


def shows_same_scene(
    one: Tensor, other: Tensor, variance: Tensor | None = None, min_correlation: float = _MIN_CORRELATION
) -> bool:
    """Return whether the high-pass parts of two luma pictures have a normalised correlation above `min_correlation`.

    Each array is (rows, columns), on any grid that covers the frame. `variance` is how much each place moves, in
    squared grey levels, and a place counts less as it moves more.
    """
    coarser = max(1, max(other.shape) / _SAMPLES_ACROSS)
    shape = max(1, round(other.shape[0] / coarser)), max(1, round(other.shape[1] / coarser))
    both = torch.stack([downsample(one, shape), downsample(other, shape)])
    edges = both - box_blur(both, _BLUR_RADIUS)
    if variance is not None:
        variance = downsample(variance, shape)
        edges = edges / (variance + variance.mean() + 1).sqrt()  # The last two terms bound the weight of a still place.
    products = edges.flatten(1) @ edges.flatten(1).T
    norms = (products.diagonal() + _TINY_ENERGY).prod().sqrt()
    return bool(products[0, 1] > min_correlation * norms)
