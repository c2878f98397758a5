"""The motion map, which says where the scene has a dynamic texture.

A texture moves most of the time, whereas an object passes now and then. The map is therefore a low quantile, over time,
of how much each place changes. Restoration makes up motion only where the map is high.

*Quarter resolution* has one sample for each 4x4 pixels, which is their mean. A *dynamic texture* is something like
water, flames or leaves.
"""

from fractions import Fraction

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .grids import luma
from .resampling import box_blur

# A place counts as texture where the map exceeds this many grey levels. Compression noise would reach a lower limit,
# and calm water would not reach a higher one.
MIN_TEXTURE_MOTION = 1.0
# Frames are compared this many seconds apart. In less, a slow texture hardly changes, and a frame that was sent twice
# does not change at all. In more, a passing object would touch too many places.
MOTION_LAG_SECONDS = 0.3

_PAIRS = 48  # Fewer pairs of frames would make the quantile noisy, and more would take longer.
# The map is this quantile of the change, so a texture must move 70% of the time. With a higher quantile a busy road
# would count as texture, and with a lower one surf would not count between its waves.
_QUANTILE = 0.3
_LIGHT_RADIUS = 3  # What is smoother than a box of this many samples' radius is taken for light, and is removed.
# This is added to local variances, in squared grey levels, so that a flat place divides by no zero.
_FLAT_VARIANCE = 0.1


def typical_motion(frames: np.ndarray, fps: Fraction) -> Tensor:
    """Return the motion map, in grey levels, of RGB frames at quarter resolution, (frames, 3, rows, columns).

    The map has half that resolution, (rows / 2, columns / 2). For the high-pass luma of two frames, with local
    variances a and b and the local correlation r, the change is (a + b) / 2 * (1 - max(r, 0)^2). That is the variance
    which one frame does not explain of the other. A change of light only scales a place's structure, so it does not
    count.
    """
    lag = max(1, min(round(MOTION_LAG_SECONDS * fps), len(frames) // 4))
    changes = []
    for first in np.unique(np.linspace(0, len(frames) - 1 - lag, _PAIRS).astype(int)):
        pair = luma(torch.from_numpy(frames[[first, first + lag]]).float(), 1)
        before, after = pair - box_blur(pair, _LIGHT_RADIUS)
        products = functional.avg_pool2d(torch.stack([before * before, after * after, before * after]), 2)
        a, b, covariance = box_blur(products)
        r_squared = covariance.clamp_min(0).square() / ((a + _FLAT_VARIANCE) * (b + _FLAT_VARIANCE))
        changes.append((a + b) / 2 * (1 - r_squared))
    return torch.stack(changes).clamp_min(0).quantile(_QUANTILE, 0).sqrt()
