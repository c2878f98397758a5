"""Where the scene has a dynamic texture: a texture moves most of the time, whereas an object passes."""

from fractions import Fraction

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .grids import luma
from .resampling import box_blur

MIN_TEXTURE_MOTION = 1.0  # grey levels of `typical_motion`, from which a place counts as texture

_PAIRS = 48
MOTION_LAG_SECONDS = 0.3  # long enough for a slow texture to change, and for a frame that was sent twice to pass
_MOST_OF_THE_TIME = 0.3  # the quantile over time
_FLAT = 0.1  # a variance in grey levels


def typical_motion(cells: np.ndarray, fps: Fraction) -> Tensor:
    """How much each place changes in most moments, in grey levels, on a grid of half the cells' resolution.

    `cells` are uint8 (frames, 3, rows, columns). A change of light only scales a place's structure, and does not count.
    """
    lag = max(1, min(round(MOTION_LAG_SECONDS * fps), len(cells) // 4))
    firsts = np.unique(np.linspace(0, len(cells) - 1 - lag, _PAIRS).astype(int))
    changes = []
    for first in firsts:
        pair = luma(torch.from_numpy(cells[[first, first + lag]]).float(), 1)
        before, after = pair - box_blur(pair, 3)
        products = functional.avg_pool2d(torch.stack([before * before, after * after, before * after]), 2)
        one, other, shared = box_blur(products)
        changes.append((one + other) / 2 * (1 - shared.clamp_min(0).square() / ((one + _FLAT) * (other + _FLAT))))
    return torch.stack(changes).clamp_min(0).quantile(_MOST_OF_THE_TIME, 0).sqrt()
