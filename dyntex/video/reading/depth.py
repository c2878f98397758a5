"""Scaling samples of more than 8 bits to grey levels, which run from 0 for black to 255 for white.

A sample's type does not say which values are black and white. Cameras store 10, 12 or 14 bits in 16, a thermal camera
uses a narrow band far above zero, and floats may run from 0 to 1, from -1 to 1 or from 0 to 255. The pair of stored
values that become black and white is called the value range, and the scaling is

    grey level = 255 (sample - low) / (high - low).

The range is the first of these that applies:

1. the range that the user gave;
2. the range of the model's training clip, if the samples lie near it;
3. the smallest standard range that holds the samples;
4. the samples' own extremes with a margin. This also replaces a standard range of which a training clip uses little.

Samples of 8 bits are grey levels already, and are never scaled.

A standard range is 0 to 2^bits - 1, or for floats also 0 to 1 or -1 to 1. The nominal range is the one that the type of
sample suggests by itself. Taking a range by rule 4 is called stretching. The model is the trained model of the scene
for which a clip is read, and it stores its training clip's range.

`UsedValues` summarises the samples. Its `low` and `high` are their extremes without hot or dead pixels, and `bulk_low`
and `bulk_high` also leave out milder outliers. A frame is flat if it has one value all over, as the black frames that
stand for lost ones do.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._support.errors import DyntexError, warn
from .used_values import SAMPLED_VALUES, UsedValues, ValueRange, measure_values

ValueRangeLike = str | Sequence[float] | None

FULL_16_BITS = (0.0, 65535.0)
_UNIT, _SIGNED_UNIT, _GREY_LEVELS = (0.0, 1.0), (-1.0, 1.0), (0.0, 255.0)
_STANDARD_RANGES = {_UNIT, _SIGNED_UNIT, *((0.0, 2.0**bits - 1) for bits in range(8, 17))}

# The range is found from this many frames, spread over the source. Fewer would miss more short bright events, and
# more would slow down opening a clip.
_SAMPLED_FRAMES = 16
# A training clip that spans less than this share of its standard range, 32 grey levels, is stretched. A larger share
# would also stretch ordinary scenes of low contrast, and a smaller one would leave thermal clips too few levels.
_LEAST_USED_SHARE = 1 / 8
# Ranges of 10 to 14 bits are only guesses, which a thermal clip fits by chance, so it must span this share of them.
_LEAST_USED_SHARE_OF_GUESS = 1 / 4
# A stretched range is widened by this share of its span at each end. With less, later streams are clipped sooner, and
# with more, the clip has fewer grey levels.
_STRETCH_MARGIN = 0.1
# Floats that fit a standard range this many times narrower than the model's are in that range's units. The factor
# must separate 255 from 1023, and must not separate 0..1 from -1..1.
_OTHER_UNITS = 4
# Floats that go below -1 and stay below this were standardised to a variance of 1, as a network's input is. With a
# larger limit a noisy night scene would be stretched, and with a smaller one such data would be read as black.
_MOST_DEVIATIONS = 6
# A warning is given when this share of a frame is more than this many grey levels outside the range. Smaller limits
# would warn of lamps and of noise, and larger ones would miss a change of units.
_CLIPPED_LEVELS = 100
_CLIPPED_SHARE = 0.1


def parse_value_range(value: ValueRangeLike) -> ValueRange | None:
    """Check a value range that is given as "LOW:HIGH" or as a pair of numbers. None stays None."""
    if value is None:
        return None
    try:
        low, high = map(float, value.split(":") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low < high and math.isfinite(high - low)):
        raise DyntexError(
            f"value_range must be LOW:HIGH, the stored values of black and white, such as 0:4095, got {value!r}"
        )
    return low, high


@dataclass(frozen=True)
class RangeRule:
    """What is known about the value range before any sample has been seen."""

    given: ValueRange | None = None  # The user chose this range.
    model: ValueRange | None = None  # The model's training clip had this range.
    training: bool = False  # The clip is for training, so it may be stretched to a range of its own.


class SampleType(NamedTuple):
    """What a file's format or an array's dtype says about its samples. Each type gets its own value range."""

    is_float: bool = False
    stated_bits: int | None = None  # A video format such as 10-bit H.264 states that it uses exactly so many bits.
    is_yuv: bool = False  # The samples were converted from YUV, whose black and white are fixed by a standard.


class Samples(NamedTuple):
    """One frame as it is stored."""

    values: np.ndarray  # The shape is (height, width, channels).
    type: SampleType

    @classmethod
    def of(cls, values: np.ndarray) -> "Samples":
        """Describe an image or an array, about which nothing is known but its dtype."""
        return cls(values, SampleType(is_float=values.dtype.kind == "f"))


Sampler = Callable[[int], Iterable[Samples]]  # It yields up to so many frames, spread evenly over a source.


def nominal_range(sample_type: SampleType) -> ValueRange:
    """Return the range that the type suggests by itself: 0 to 1 for floats, and all the bits for integers."""
    return _UNIT if sample_type.is_float else (0.0, 2.0 ** (sample_type.stated_bits or 16) - 1)


def _standard_range(used: UsedValues, sample_type: SampleType, training: bool) -> ValueRange | None:
    """Return the smallest standard range that holds the values, or None if none does.

    Integers that are all multiples of 257 were converted from 8 bits to 16, so they have all 16 bits however dark they
    are. Outside training, 14 bits are not considered, because a 16-bit stream of a night scene uses as little.
    """
    if sample_type.stated_bits:
        return nominal_range(sample_type)
    if not sample_type.is_float and used.high > 255 and used.came_from_8_bits(FULL_16_BITS):
        return FULL_16_BITS if used.fits(FULL_16_BITS, is_float=False) else None
    depths: tuple[int, ...] = (8, 10, 12, 14, 16) if training else (8, 10, 12, 16)
    if sample_type.is_float and used.low < -1 and used.high < _MOST_DEVIATIONS:
        depths = ()  # The floats were standardised, and would be black as grey levels.
    candidates = [_UNIT, _SIGNED_UNIT] * sample_type.is_float + [(0.0, 2.0**bits - 1) for bits in depths]
    return next((candidate for candidate in candidates if used.fits(candidate, sample_type.is_float)), None)


def _stretched_range(used: UsedValues) -> ValueRange:
    """Return the values' own extremes with a margin, rounded to about a hundredth of their span."""
    span = used.bulk_high - used.bulk_low
    decimals = 2 - math.floor(math.log10(span))
    margin = _STRETCH_MARGIN * span
    return round(used.bulk_low - margin, decimals), round(used.bulk_high + margin, decimals)


def _own_range(used: UsedValues, sample_type: SampleType, training: bool) -> ValueRange:
    """Choose a range from the values alone, by rules 3 and 4 of this module.

    With `training`, values that use only a narrow band of their standard range are stretched. Values that were
    converted from 8 bits never are, since that would add no grey levels.
    """
    standard = _standard_range(used, sample_type, training)
    if standard is None:
        return _stretched_range(used)
    is_guess = 255 < standard[1] < 2 ** (sample_type.stated_bits or 16) - 1
    least_share = _LEAST_USED_SHARE_OF_GUESS if is_guess else _LEAST_USED_SHARE
    is_narrow = used.bulk_high - used.bulk_low < least_share * (standard[1] - standard[0])
    if training and is_narrow and not used.came_from_8_bits(standard):
        return _stretched_range(used)
    return standard


def _range_of_flat_frames(used: UsedValues | None, sample_type: SampleType) -> ValueRange:
    """Return the standard range that holds a source whose sampled frames are flat, or else the nominal range."""
    standard = None if used is None else _standard_range(used, sample_type, training=False)
    return standard or nominal_range(sample_type)


def _suits_model(model: ValueRange, used: UsedValues, sample_type: SampleType) -> bool:
    """Return whether the samples seem to be in the same units as the training clip, whose range is `model`.

    They are if their median is within one span of that range. The exceptions are floats that fit a far narrower
    standard range, and 16-bit integers that were converted from 8 bits.
    """
    if sample_type.is_float:
        standard = _standard_range(used, sample_type, training=False)
        if standard in (_UNIT, _SIGNED_UNIT, _GREY_LEVELS):
            assert standard is not None
            if _OTHER_UNITS * (standard[1] - standard[0]) <= model[1] - model[0]:
                return False
    elif model in _STANDARD_RANGES and used.high > 255 and used.came_from_8_bits(FULL_16_BITS):
        return model == FULL_16_BITS
    return used.lies_near(model)


def _as_option(value_range: ValueRange) -> str:
    """Write a range as LOW:HIGH, as the user would give it to --value-range."""
    return "{:.8g}:{:.8g}".format(*value_range)


class Scaler:
    """Chooses the value range of one source, once for each type of sample, and scales its frames.

    A file adds a `Sampler`, so that the choice rests on frames from all of it, whichever frames are read. A pipe
    cannot be sampled ahead, and one dark frame says little, so a pipe has the user's range, the model's range or the
    nominal range of its format.
    """

    def __init__(self, rule: RangeRule, name: str) -> None:
        """Take the rule, and the source's name for warnings."""
        self.rule = rule
        self.samplers: list[Sampler] = []
        self._name = name
        self._ranges: dict[SampleType, ValueRange] = {}
        self._sampled: dict[SampleType, UsedValues | None] = {}
        self._warned_of_clipping = False

    def range_for(self, sample_type: SampleType, frame: Callable[[], np.ndarray]) -> ValueRange:
        """Return the range of this type of sample. `frame` gives the values of the frame at hand, if needed.

        The first choice that rests on a frame which is not flat is kept for all later frames.
        """
        if self.rule.given is not None:
            return self.rule.given
        if sample_type not in self._ranges:
            model = self.rule.model
            if sample_type.stated_bits and model in _STANDARD_RANGES:
                model = None  # The format's own depth is more reliable than the depth of another clip.
            if not sample_type.is_float and model in (_UNIT, _SIGNED_UNIT):
                model = None  # Only floats can have these ranges.
            if sample_type.is_yuv and model is None:
                return nominal_range(sample_type)
            if sample_type not in self._sampled:
                self._sampled[sample_type] = self._measure_sampled_frames(sample_type)
            used = sampled = self._sampled[sample_type]
            if used is None or used.is_flat:
                used = measure_values([frame()])
            if used is None or used.is_flat:  # Flat frames tell little, so the choice is put off.
                return model or _range_of_flat_frames(sampled, sample_type)
            self._ranges[sample_type] = self._choose(used, sample_type, model)
        return self._ranges[sample_type]

    def _measure_sampled_frames(self, sample_type: SampleType) -> UsedValues | None:
        """Measure frames of this type from all the samplers, or from an even choice of them if there are many."""
        samplers = self.samplers[:: max(1, len(self.samplers) // _SAMPLED_FRAMES)]
        each = max(2, _SAMPLED_FRAMES // max(1, len(samplers)))
        return measure_values(one.values for sampler in samplers for one in sampler(each) if one.type == sample_type)

    def _choose(self, used: UsedValues, sample_type: SampleType, model: ValueRange | None) -> ValueRange:
        """Apply rules 2 to 4 of this module, and warn of any choice that may surprise the user.

        `model` is the model's range, if it can apply. A source without samplers is a pipe.
        """
        if model is not None and _suits_model(model, used, sample_type):
            # A file that lies wholly outside the range would be flat. A pipe may yet come back into it.
            is_all_clipped = used.bulk_low >= model[1] or used.bulk_high <= model[0]
            if not (is_all_clipped and self.samplers):
                return model
        nominal = nominal_range(sample_type)
        # A model with a range of its own is a thermal camera's, whose later clips are as narrow as its first one.
        is_thermal = model is not None and model not in _STANDARD_RANGES and not sample_type.is_float
        may_stretch = self.rule.training or (is_thermal and bool(self.samplers))
        own = nominal if sample_type.is_yuv else _own_range(used, sample_type, may_stretch)
        if remark := self._remark(used, sample_type, model, own):
            warn(f"{self._name} has values from {used.low:.6g} to {used.high:.6g}, {remark}")
        return own if self.samplers else nominal

    def _remark(
        self, used: UsedValues, sample_type: SampleType, model: ValueRange | None, own: ValueRange
    ) -> str | None:
        """Return the end of a warning if a source gets neither the model's range nor the ordinary one, or is too dark.

        `own` is the range that the samples suggest. A file gets that one, and a pipe gets the nominal one.
        """
        nominal = nominal_range(sample_type)
        unlike_model = "" if model is None or sample_type.is_yuv else f"far from the model's {_as_option(model)}"
        read_as_nominal = f"and is read as {_as_option(nominal)}"
        if not self.samplers:
            if own != nominal:
                return f"{read_as_nominal}; if it is too dark, give --value-range {_as_option(own)}"
            return f"{unlike_model}, {read_as_nominal}" if unlike_model else None
        taken = f"so {_as_option(own)} is taken as black to white"
        if unlike_model and own != _UNIT and model not in (_UNIT, _SIGNED_UNIT):
            assert model is not None
            return f"{unlike_model}, {taken}; to scale it as in training, give --value-range {_as_option(model)}"
        if own != nominal and (own != _GREY_LEVELS or self.rule.training):
            return f"{taken}; to choose another range, give --value-range"
        with_14_bits = _standard_range(used, sample_type, training=True)
        if own == FULL_16_BITS and with_14_bits is not None and with_14_bits != own:
            return f"{read_as_nominal}; if it is too dark, give --value-range {_as_option(with_14_bits)}"
        return None

    def grey_levels(self, samples: Samples) -> np.ndarray:
        """Scale a frame to float32 grey levels of the same shape. Integers are clipped, and floats are not."""
        return self.scaled(samples, self.range_for(samples.type, lambda: samples.values))

    def scaled(self, samples: Samples, value_range: ValueRange) -> np.ndarray:
        """Do the same as `grey_levels` with a range that has been chosen already."""
        low, high = value_range
        values = samples.values.astype(np.result_type(samples.values.dtype, np.float32), copy=False)
        levels = ((values - low) / ((high - low) / 255)).astype(np.float32, copy=False)
        if self.rule.given is None and not self._warned_of_clipping:
            self._check_clipping(levels, samples.values, value_range)
        return levels if samples.type.is_float else levels.clip(0, 255, out=levels)

    def _check_clipping(self, levels: np.ndarray, stored: np.ndarray, value_range: ValueRange) -> None:
        """Warn once if much of a frame is far outside a range that was chosen from other frames."""
        step = max(1, math.isqrt(levels.size // SAMPLED_VALUES))
        outside = np.abs(levels[::step, ::step] - 127.5) > 127.5 + _CLIPPED_LEVELS
        if outside.mean() > _CLIPPED_SHARE and stored.any():  # An all-zero frame stands for a lost one.
            self._warned_of_clipping = True
            warn(
                f"{self._name} has frames far outside {_as_option(value_range)}, which is taken as black to white; "
                "to choose another range, give --value-range"
            )


def as_bytes(levels: np.ndarray) -> np.ndarray:
    """Round grey levels to uint8. Values outside 0 to 255 are clipped, and NaN becomes black."""
    return levels if levels.dtype == np.uint8 else np.rint(np.nan_to_num(levels)).clip(0, 255).astype(np.uint8)
