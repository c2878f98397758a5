"""Fitting a steady clock to all the timestamps of a file, to find its frame rate and the frames that were lost.

The clock ticks once in each period P, and each frame belongs to one tick. Frame i, stamped at t_i, has the offset
t_i - i P. Jitter scatters the offsets. A stall of the link raises them, until the burst of frames that follows it
brings them back. Only a hole, where frames were lost, raises them for good. So holes are the steps in the lower
envelope of the offsets. Several periods are tried, and the one that gives the shortest description of the timestamps
is kept (the principle of minimum description length). `live_clock.py` does the same job one frame at a time.

A stall is a time in which the link holds frames back, and a burst is those frames arriving almost at once. The nominal
rate is the one that the file's header states. Description lengths are in nats, the unit of information of the natural
logarithm.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

# No camera is taken to be faster than this. Frames that are closer together, among longer waits, came in a burst. With
# a higher limit bursts would be read as a fast camera, and with a lower one a fast camera could lose no frames.
FASTEST_FPS = 240

_ROUNDING_SECONDS = 0.0011  # Many containers round timestamps to milliseconds.
_LARGEST_DENOMINATOR = 1001  # A rate is a fraction, and television's 30000/1001 must be exact.
# Timing is even if every step is within this share of the median step. From 0.5 on, a lost frame could pass for
# jitter; with much less, every file from a network camera would be called uneven.
_EVEN_TOLERANCE = 0.3
# The nominal rate is kept if the duration agrees with it to this share, and to half a period. A smaller share would
# replace it for a tiny drift, and a larger one would let the sound of a short clip slip.
_NOMINAL_TOLERANCE = 0.002
# Candidate periods are the median time over each of these numbers of frames. Short spans are safe from holes, and long
# ones average out jitter and bursts.
_CANDIDATE_SPANS = (1, 2, 4, 16, 64)
# A step of more than this many median steps ends a burst. A smaller number would take jitter for bursts.
_BURST_END_STEPS = 3
# Each candidate period is refitted this many times. With fewer a rough candidate does not settle, and more only cost.
_REFITS = 4
# The scatter of the offsets is taken as twice this quantile of their height above the envelope, which covers uniform
# jitter. A higher quantile would let one stall hide holes, and a lower one would make holes out of jitter.
_SCATTER_QUANTILE = 0.6
# Each hole costs this many nats, besides its place and its length. With less, jitter is explained by holes; with more,
# single lost frames are explained as jitter.
_HOLE_NATS = 3
# The largest lateness is charged for this share of the frames. Without that, a wrong period could hide its drift in the
# lateness of bursts; with much more, one stall would decide the period.
_WORST_LATENESS_WEIGHT = 1 / 4
# Lateness under this share of a period, plus the rounding, is not worth describing. With a smaller share the cost would
# reward fitting noise, and with a larger one it could not tell a good fit from a fair one.
_RESOLUTION_SHARE = 0.02
# So many of the longest holes count as real outages, whatever their length. With none, a file that is mostly one outage
# would be implausible; with many, a few bursts would pass for outages.
_FREE_HOLES = 2
# A period within this share of the nominal one is plausible with any holes. A larger share would let bursts through.
_NOMINAL_PERIOD_SHARE = 0.01
# Frames came in bursts if some are late by more than this share of a period. Jitter stays below it.
_BURST_LATENESS = 0.9


def is_even(seconds: np.ndarray) -> bool:
    """Return whether sorted timestamps are evenly spaced, apart from rounding and slight jitter."""
    steps = np.diff(seconds)
    if len(steps) < 2:
        return True
    median = np.median(steps)
    return bool(np.abs(steps - median).max() <= _EVEN_TOLERANCE * median + _ROUNDING_SECONDS)


def _rate(period: float, nominal: Fraction, steps: int, slack: float) -> Fraction:
    """Return 1 / period, or the nominal rate if over `steps` periods the two differ by at most `slack` seconds."""
    is_nominal = abs(period - 1 / nominal) * steps <= slack
    return nominal if is_nominal else Fraction(1 / period).limit_denominator(_LARGEST_DENOMINATOR)


def mean_rate(seconds: np.ndarray, nominal: Fraction) -> Fraction:
    """Return the mean frame rate of sorted timestamps, or the `nominal` rate of the header if they agree with it."""
    if len(seconds) < 2 or seconds[-1] <= seconds[0]:
        return nominal
    duration = float(seconds[-1] - seconds[0])
    period = duration / (len(seconds) - 1)
    slack = _ROUNDING_SECONDS + min(_NOMINAL_TOLERANCE * duration, period / 2)
    return _rate(period, nominal, len(seconds) - 1, slack)


@dataclass(frozen=True)
class _ClockFit:
    """One explanation of the timestamps. Each array has one entry for each frame."""

    period: float  # The period is in seconds.
    ticks: np.ndarray  # The frame belongs to this tick of the clock.
    stretch: np.ndarray  # So many holes come before the frame. A stretch is the frames between two holes.
    lateness: np.ndarray  # The frame is this many seconds later than the most punctual frame of its stretch.

    @property
    def holes(self) -> np.ndarray:
        """The number of lost frames in each hole."""
        steps = np.diff(self.ticks)
        return steps[steps > 1] - 1

    def is_plausible(self, nominal: Fraction) -> bool:
        """Return false if this fit takes bursts for a far higher rate, with recurring holes that fill most ticks.

        Ten frames that arrive together once a second also fit a very fast camera that loses nearly every frame. So,
        but for its longest holes, a fit may not lose more frames than it keeps, unless it has the nominal rate.
        """
        if self.period * FASTEST_FPS < 1:
            return not len(self.holes)
        recurring = np.sort(self.holes)[:-_FREE_HOLES].sum()
        return bool(recurring < len(self.ticks) or abs(self.period * nominal - 1) < _NOMINAL_PERIOD_SHARE)

    def description_length(self, resolution: float) -> float:
        """Return the nats that describe the timestamps to `resolution` seconds under this fit, up to a constant.

        A value x costs log x. That is paid for each frame's lateness, and for each hole's length and its distance from
        the last hole, which is frames / holes on average.
        """
        frames, holes = len(self.ticks), self.holes
        of_lateness = np.log(self.lateness + resolution).sum()
        of_worst_lateness = _WORST_LATENESS_WEIGHT * frames * math.log(self.lateness.max() + resolution)
        of_places = len(holes) * (_HOLE_NATS + math.log(frames / max(len(holes), 1)))
        return float(of_lateness + np.log(holes).sum()) + of_worst_lateness + of_places

    def refitted_period(self, seconds: np.ndarray) -> float:
        """Return the least-squares slope of the timestamps against the ticks, with an intercept for each stretch."""
        counts = np.bincount(self.stretch)
        ticks, times = (x - (np.bincount(self.stretch, x) / counts)[self.stretch] for x in (self.ticks, seconds))
        return float(ticks @ times / (ticks @ ticks)) if ticks @ times > 0 else self.period


def _fit_with_period(seconds: np.ndarray, period: float) -> _ClockFit:
    """Find the holes for a given period, as steps of the offsets' lower envelope above half a period plus scatter."""
    numbers = np.arange(len(seconds))
    offsets = seconds - period * numbers
    envelope = np.minimum.accumulate(offsets[::-1])[::-1]  # This part of each offset is never made up for later.
    scatter = 2 * np.quantile(offsets - envelope, _SCATTER_QUANTILE)
    starts = np.flatnonzero(np.diff(envelope) > period / 2 + scatter) + 1
    stretch = np.searchsorted(starts, numbers, side="right")
    stretch_offsets = envelope[np.r_[0, starts]]
    lost_before = np.rint((stretch_offsets - stretch_offsets[0]) / period).astype(int)
    return _ClockFit(period, numbers + lost_before[stretch], stretch, offsets - stretch_offsets[stretch])


def _measured_periods(seconds: np.ndarray) -> list[float]:
    """Return rough periods from the timestamps: medians over several spans, and from each burst's end to the next."""
    periods = [float(np.median(seconds[n:] - seconds[:-n])) / n for n in _CANDIDATE_SPANS if n < len(seconds)]
    burst_ends = np.flatnonzero(np.diff(seconds) > _BURST_END_STEPS * periods[0] + _ROUNDING_SECONDS)
    if len(burst_ends) > 1:
        periods.append(float(np.median(np.diff(seconds[burst_ends]) / np.diff(burst_ends))))
    return periods


def fit_clock(seconds: np.ndarray, nominal: Fraction) -> tuple[Fraction, np.ndarray]:
    """Return the frame rate and each frame's tick, for sorted timestamps and the `nominal` rate of the header.

    The ticks are whole numbers that start at 0. A tick without a frame is a lost frame.
    """
    count = len(seconds)
    if is_even(seconds) or seconds[-1] <= seconds[0]:
        return mean_rate(seconds, nominal), np.arange(count)
    seconds = seconds - seconds[0]
    duration = float(seconds[-1])
    mean_period = duration / (count - 1)
    fits = []
    for period in (float(1 / nominal), mean_period, *_measured_periods(seconds)):
        for _ in range(_REFITS if period > 0 else 0):
            fits.append(_fit_with_period(seconds, period))
            period = fits[-1].refitted_period(seconds)
    without_holes = _ClockFit(mean_period, np.arange(count), np.zeros(count, int), np.full(count, duration))
    plausible = [fit for fit in fits if fit.is_plausible(nominal)] or [without_holes]
    typical_period = min(mean_period, float(np.median([fit.period for fit in plausible])))
    resolution = _ROUNDING_SECONDS + _RESOLUTION_SHARE * typical_period
    best = min(plausible, key=lambda fit: fit.description_length(resolution))

    # The duration gives the period that keeps the stream's length. In bursts it does not, since the first frame and the
    # last are late by different amounts.
    last_tick, worst_lateness = int(best.ticks[-1]), float(best.lateness.max())
    period = best.period if worst_lateness > _BURST_LATENESS * best.period else duration / last_tick
    return _rate(period, nominal, last_tick, best.period / 2 + worst_lateness), best.ticks
