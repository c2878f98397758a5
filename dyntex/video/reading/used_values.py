"""Measuring which stored values some frames use, so that `depth.py` can choose which of them are black and white."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

ValueRange = tuple[float, float]  # the stored values that are black and white

# About this many values of each frame are kept for statistics, which bounds the memory for large frames.
SAMPLED_VALUES = 20_000
# A single pixel that lies this many times the frame's own span beyond all 2x2 blocks is a sensor defect. With a
# smaller factor thin highlights are clipped, and with a larger one a hot pixel darkens the whole clip.
_DEFECT_SPANS = 3
# The bulk of the values leaves out single pixels from this smaller distance on. A clip of low contrast is stretched to
# its bulk, so a larger factor lets one outlier cost it grey levels, and a smaller one clips small details.
_OUTLIER_SPANS = 1
# Floats are not clipped, so noise and ringing overshoot their range. A range holds floats if, for each of these
# overshoots in units of its span, at least this share of the values lies within it. Stricter limits would rescale a
# noisy night scene, and laxer ones would take data from -1 to 1 for data from 0 to 1.
_SHARE_WITHIN_OVERSHOOT = {0.1: 0.7, 0.5: 0.98}
_MOST_OVERSHOOT = 2  # No value may lie further out, so that a dark scene with a few lamps is scaled by its lamps.
_FLOAT32_ROUND_OFF = 1e-3  # A grey level that has passed through float32 is off by less than this.


class UsedValues(NamedTuple):
    """A summary of the values of one or more frames."""

    low: float  # The extremes leave out sensor defects.
    high: float
    bulk_low: float  # These extremes also leave out single pixels that are only somewhat apart from the rest.
    bulk_high: float
    values: np.ndarray  # This is a one-dimensional subsample of the finite values.
    is_flat: bool  # Each frame has one value all over.

    def fits(self, value_range: ValueRange, is_float: bool) -> bool:
        """Return whether the range holds the values. Floats may overshoot it a little, and integers may not."""
        low, high = value_range
        if not is_float:
            return low <= self.low and self.high <= high
        if max(low - self.low, self.high - high) > _MOST_OVERSHOOT * (high - low) or np.median(self.values) > high:
            return False
        overshoot = np.maximum(low - self.values, self.values - high) / (high - low)
        return all(np.mean(overshoot <= most) >= share for most, share in _SHARE_WITHIN_OVERSHOOT.items())

    def lies_near(self, value_range: ValueRange) -> bool:
        """Return whether the median is within one span of the range, as it is for the same camera on another day."""
        low, high = value_range
        return bool(low - (high - low) <= np.median(self.values) <= high + (high - low))

    def came_from_8_bits(self, value_range: ValueRange) -> bool:
        """Return whether every value is a whole grey level of the range, as it is after a conversion from 8 bits."""
        low, high = value_range
        levels = (self.values - low) * (255 / (high - low))
        rounding = 0.5 * 255 / high if high > 255 else 0  # Samples of more than 8 bits were rounded to whole numbers.
        return bool(np.abs(levels - np.rint(levels)).max() < rounding + _FLOAT32_ROUND_OFF)


def _measure_frame(frame: np.ndarray) -> UsedValues | None:
    """Measure one frame (height, width, channels). Return None if it has no finite value.

    The extremes over 2x2 blocks (a morphological erosion and dilation) ignore single hot or dead pixels.
    """
    values = frame.astype(np.float32 if frame.dtype.itemsize <= 2 else np.float64)
    is_finite = np.isfinite(values)
    finite = values[is_finite]
    if not finite.size:
        return None
    subsample = finite[:: max(1, finite.size // SAMPLED_VALUES) | 1].astype(np.float64)
    values[~is_finite] = subsample[0]
    corners = [values[:-1, :-1], values[:-1, 1:], values[1:, :-1], values[1:, 1:]]
    low = np.maximum.reduce(corners).min(initial=np.inf)
    high = np.minimum.reduce(corners).max(initial=-np.inf)

    def extremes_within(spans: float) -> tuple[float, float]:
        reach = spans * (high - low)
        kept = finite[(finite >= low - reach) & (finite <= high + reach)] if low < high else finite
        return float(kept.min()), float(kept.max())

    is_flat = bool(finite.min() == finite.max())
    return UsedValues(*extremes_within(_DEFECT_SPANS), *extremes_within(_OUTLIER_SPANS), subsample, is_flat)


def measure_values(frames: Iterable[np.ndarray]) -> UsedValues | None:
    """Measure several frames together. Flat frames, which may stand for lost ones, count only if all are flat."""
    summaries = [summary for summary in map(_measure_frame, frames) if summary is not None]
    summaries = [summary for summary in summaries if not summary.is_flat] or summaries
    if not summaries:
        return None
    lows, highs, bulk_lows, bulk_highs, values, flat = zip(*summaries, strict=True)
    return UsedValues(min(lows), max(highs), min(bulk_lows), max(bulk_highs), np.concatenate(values), all(flat))
