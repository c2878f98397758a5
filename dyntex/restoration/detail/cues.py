"""What a least-error picture says about the detail that it lacks: how strong it is, and what it looks like.

Both are read from the picture alone, so they serve in a gap as they do with signal.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...texture.grids import BLOCK_AT_QUARTER, luma
from ...texture.resampling import box_blur, downsample, resize_bilinear
from ..network import Weights
from ..parameters import VARIANCE_NETWORK

_RATE = 0.4  # of the running means of change, which bridge frames that a camera sends twice
LEAST_VARIANCE = 0.05
SLOW_FOR_ENVELOPE = 3.0  # frames; see `Calm`
SLOW_FOR_TEXELS = 9.0  # their jitter is the rounding and the noise in the stored residuals
_FREE_RISE = 5.0  # times the usual variance
# What a difference of 1 counts for in a match.
_LEVEL_WEIGHT = 0.15
_SHAPE_WEIGHT = 1.5
_CHANGE_WEIGHT = 2.0
_ENVELOPE_WEIGHT = 14.0


class Cues(NamedTuple):
    """Planes of one frame, or of several after a first dimension."""

    activity: Tensor  # (6, ...) at half the cells' resolution: the envelope network's view
    look: Tensor  # (3, ...) at the same resolution: level, local shape and change
    departure: Tensor  # (1, block rows, block columns): the local mean square of the blocks' luma


class Usual(NamedTuple):
    """Medians over time, at each place."""

    envelope: Tensor  # of the residual's log variance
    departure: Tensor


def _halved(planes: Tensor) -> Tensor:
    return downsample(planes, (planes.shape[-2] // 2, planes.shape[-1] // 2))


class CueReader:
    def __init__(self, quarter_mean: Tensor) -> None:
        self._mean = luma(quarter_mean, 0)
        self._edges = (self._mean - box_blur(self._mean)).square()
        self._last: Tensor | None = None
        self._change = torch.zeros_like(self._mean)
        self._restlessness = torch.zeros_like(self._mean)
        self._steps = 0

    def read(self, cells: Tensor) -> Cues:
        """`cells` is the picture less the mean frame, (3, cell rows, cell columns)."""
        moving = luma(cells, 0)
        blurred = box_blur(moving)
        shape = moving - box_blur(blurred, 3)
        if self._last is None:  # nothing is known of motion yet, so the picture's own contrast stands in
            self._restlessness = (shape / 2).square()
        else:
            self._steps += 1
            step = moving - self._last
            self._change = self._change.lerp(step, _RATE)
            self._restlessness = self._restlessness.lerp(step.square(), max(_RATE, 1 / self._steps))
        self._last = moving
        energies = torch.stack([shape.square(), (moving - blurred).square(), self._restlessness, self._edges])
        level = self._mean + moving - 128
        levels = torch.stack([moving / 32, level / 64])
        activity = torch.cat([(_halved(energies) + LEAST_VARIANCE).log() / 3, _halved(levels)])
        looks = (_LEVEL_WEIGHT, level), (_SHAPE_WEIGHT, shape), (_CHANGE_WEIGHT, self._change)
        look = [weight * plane[1::2, 1::2] for weight, plane in looks]
        departure = box_blur(functional.avg_pool2d(moving[None], BLOCK_AT_QUARTER).square()) + 1
        return Cues(activity, torch.stack(look), departure)


def envelope_input(activity: Tensor, usual: Tensor) -> Tensor:
    """(frames, 7, rows, columns), from the activity and the usual log variance at each place."""
    return torch.cat([activity, usual.expand_as(activity[:, :1]) / 3], 1)


def evidence(departure: Tensor, usual: Usual) -> Tensor:
    """How many times as much as usual the observation departs from the mean frame, on the envelope's grid."""
    return doubled((departure / usual.departure).clamp_min(1).log()).exp()


def log_variance(weights: Weights, activity: Tensor, departure: Tensor, usual: Usual) -> Tensor:
    """The envelope: the residual's expected log variance, (frames, 1, rows, columns) like the activity.

    It may rise far above what is usual at a place only as far as the observation itself departs from the usual
    there. So a rare object from training, which the network may fancy that it sees, is not drawn.
    """
    rise = VARIANCE_NETWORK(weights, envelope_input(activity, usual.envelope))
    allowed = (_FREE_RISE * evidence(departure, usual)).log()
    return (usual.envelope + torch.minimum(rise, allowed)).clamp(-4, 9)


class Calm:
    """A running mean for scenes whose crossfades are longer than `slow`. Jitter would outdo their own motion."""

    def __init__(self, fade_frames: Tensor, slow: float) -> None:
        self._rate = float((slow / fade_frames).clamp(0.1, 1))
        self._mean: Tensor | None = None

    def push(self, values: Tensor) -> Tensor:
        self._mean = values if self._mean is None or self._rate == 1 else self._mean.lerp(values, self._rate)
        return self._mean


def doubled(planes: Tensor) -> Tensor:
    return resize_bilinear(planes, (2 * planes.shape[-2], 2 * planes.shape[-1]))


def guides(look: Tensor, envelope: Tensor) -> Tensor:
    """What pictures are matched on, on the envelope's grid: (frames, 4, rows, columns), fit for 8 bits."""
    return torch.cat([look, _ENVELOPE_WEIGHT * envelope], 1).clamp_(-127, 127)
