"""From the times at which frames were stamped to their places on one steady clock.

Frame i has the offset t_i - i P from a clock of period P. Jitter scatters the offsets, and a stall raises them
until the burst that follows it brings them back. Only a hole, where frames were lost, raises them for good.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import repeat

import numpy as np

from ..frame import Frame
from .restarts import spliced

_ROUNDING = 0.0011  # seconds; many containers keep milliseconds
FASTEST = 240  # frames/s; frames closer than this, among longer waits, came in a burst
_SETTLING_SECONDS = 2.0  # in which a live stream's first burst must end
_WINDOWS = (1, 2, 4, 16, 64)


def is_even(seconds: np.ndarray) -> bool:
    gaps = np.diff(seconds)
    return len(gaps) < 2 or bool(np.abs(gaps - np.median(gaps)).max() <= 0.3 * np.median(gaps) + _ROUNDING)


def _rate(period: float, nominal: Fraction, steps: int, slack: float) -> Fraction:
    """The nominal rate, if over `steps` periods it is within `slack` seconds of this period."""
    close = abs(period - 1 / nominal) * steps <= slack
    return nominal if close else Fraction(1 / period).limit_denominator(1001)


def mean_rate(seconds: np.ndarray, nominal: Fraction) -> Fraction:
    if len(seconds) < 2 or seconds[-1] <= seconds[0]:
        return nominal
    span = float(seconds[-1] - seconds[0])
    period = span / (len(seconds) - 1)
    return _rate(period, nominal, len(seconds) - 1, _ROUNDING + min(0.002 * span, period / 2))


@dataclass(frozen=True)
class _Reading:
    """One way to read the timestamps."""

    period: float
    places: np.ndarray  # each frame's tick
    stretch: np.ndarray  # the number of holes before each frame
    lateness: np.ndarray  # seconds behind the most punctual frame of its stretch

    @property
    def holes(self) -> np.ndarray:
        steps = np.diff(self.places)
        return steps[steps > 1] - 1

    def is_plausible(self, nominal: Fraction) -> bool:
        """Bursts can also be read as a far higher rate, with holes that recur and take most of the time."""
        if self.period * FASTEST < 1:
            return not len(self.holes)
        recurring = np.sort(self.holes)[:-2].sum()
        return bool(recurring < len(self.places) or abs(self.period * nominal - 1) < 0.01)

    def cost(self, resolution: float) -> float:
        """The length of a description of the timestamps, in nats."""
        holes = self.holes
        to_place = len(holes) * (3 + math.log(len(self.places) / max(len(holes), 1)))
        spread = (
            len(self.places) / 4 * math.log(self.lateness.max() + resolution)
        )  # keeps a slope from hiding in bursts
        return float(np.log(self.lateness + resolution).sum() + np.log(holes).sum()) + spread + to_place

    def refitted_period(self, seconds: np.ndarray) -> float:
        """The least-squares slope within the stretches."""
        counts = np.bincount(self.stretch)
        ticks, times = (v - (np.bincount(self.stretch, v) / counts)[self.stretch] for v in (self.places, seconds))
        return float(ticks @ times / (ticks @ ticks)) if ticks @ times > 0 else self.period


def _read(seconds: np.ndarray, period: float) -> _Reading:
    numbers = np.arange(len(seconds))
    offsets = seconds - period * numbers
    floor = np.minimum.accumulate(offsets[::-1])[::-1]  # what is never made up for later
    scatter = 2 * np.quantile(offsets - floor, 0.6)
    starts = np.flatnonzero(np.diff(floor) > period / 2 + scatter) + 1
    stretch = np.searchsorted(starts, numbers, side="right")
    levels = floor[np.r_[0, starts]]
    lost = np.rint((levels - levels[0]) / period).astype(int)
    return _Reading(period, numbers + lost[stretch], stretch, offsets - levels[stretch])


def fit_clock(seconds: np.ndarray, nominal: Fraction) -> tuple[Fraction, np.ndarray]:
    """The frame rate, and each frame's tick at that rate, for a whole stream's sorted times."""
    count = len(seconds)
    if is_even(seconds) or seconds[-1] <= seconds[0]:
        return mean_rate(seconds, nominal), np.arange(count)
    seconds = seconds - seconds[0]
    mean = float(seconds[-1]) / (count - 1)
    guesses = [float(np.median(seconds[w:] - seconds[:-w])) / w for w in _WINDOWS if w < count]
    ends = np.flatnonzero(np.diff(seconds) > 3 * guesses[0] + _ROUNDING)  # of bursts, if there are any
    if len(ends) > 1:
        guesses.append(float(np.median(np.diff(seconds[ends]) / np.diff(ends))))
    readings = []
    for period in (float(1 / nominal), mean, *guesses):
        for _ in range(4 * (period > 0)):
            readings.append(_read(seconds, period))
            period = readings[-1].refitted_period(seconds)
    unbroken = _Reading(mean, np.arange(count), np.zeros(count, int), np.full(count, seconds[-1]))
    plausible = [reading for reading in readings if reading.is_plausible(nominal)] or [unbroken]
    resolution = _ROUNDING + 0.02 * min(mean, float(np.median([reading.period for reading in plausible])))
    best = min(plausible, key=lambda reading: reading.cost(resolution))
    ticks = int(best.places[-1])
    # In bursts, the first frame and the last are late by different amounts, so their distance gives no period.
    period = best.period if best.lateness.max() > 0.9 * best.period else float(seconds[-1]) / ticks
    return _rate(period, nominal, ticks, best.period / 2 + float(best.lateness.max())), best.places


def on_ticks(frames: Iterable[Frame], fps: Fraction, keep_all: bool = False) -> Iterator[Frame | None]:
    """The same for frames as they come, at a known rate: each frame, and None for each tick that has none.

    Frames that outrun that rate, as at dawn, are left out, unless `keep_all`. So the ticks keep the stream's own time.
    """
    period = float(1 / fps)
    clock = _LiveClock(period, keep_all)
    for second, frame in spliced(((frame.second, frame) for frame in frames), period):
        yield from clock.place(frame, second)
    yield from clock.release()


class _LiveClock:
    """Ticks lie a whole number of periods after the origin, so no error adds up.

    A late frame is held until the next one shows whether a burst makes up for it.
    """

    def __init__(self, period: float, keep_all: bool) -> None:
        self._period = period
        self._keep_all = keep_all
        self._first = self._origin = self._last = math.nan  # seconds
        self._ticks = 0
        self._last_step = period
        self._jitter = 0.0
        self._held: list[Frame] = []
        self._lateness = math.inf  # of the most punctual held frame

    def place(self, frame: Frame, second: float | None) -> Iterator[Frame | None]:
        period = self._period
        if math.isnan(self._origin):
            self._first = self._origin = second or 0.0
            self._last = self._origin - period
        second = self._last + period if second is None else second
        step = second - self._last
        self._last = second
        self._follow_jitter(step)
        # Within a burst, frames come far closer together than a period. Two such steps may be jitter.
        if step > period / 2 and (len(self._held) > 1 or self._jitter < period / 10):
            yield from self.release()

        lateness = second - self._origin - (self._ticks + len(self._held)) * period
        in_first_burst = step < 1 / FASTEST and second - self._first < _SETTLING_SECONDS
        if lateness < 0 and (self._keep_all or in_first_burst):  # the first frame was late itself
            self._origin += lateness
            lateness = 0
        if lateness < -self._tolerance():
            return
        self._lateness = min(self._lateness, lateness)
        self._held.append(frame)
        if self._lateness <= self._tolerance():
            yield from self.release()

    def _follow_jitter(self, step: float) -> None:
        """A step is steady if it is a whole number of periods, or like the last one, as at another rate."""
        if not self._held and abs(step) < 2.5 * self._period:
            off_the_grid = abs(step - self._period * max(1, round(step / self._period)))
            self._jitter = max(0.99 * self._jitter, min(off_the_grid, abs(step - self._last_step)))
        self._last_step = step

    def _tolerance(self) -> float:
        return self._period / 2 + min(self._period, 6 * self._jitter)

    def release(self) -> Iterator[Frame | None]:
        if not self._held:
            return
        lost = round(self._lateness / self._period) if self._lateness > self._tolerance() else 0
        self._ticks += lost + len(self._held)
        yield from repeat(None, lost)
        yield from self._held
        self._held = []
        self._lateness = math.inf
