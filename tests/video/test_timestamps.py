from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dyntex.video.frame import Frame
from dyntex.video.timing.live_clock import on_ticks
from dyntex.video.timing.timestamps import fit_clock

RATES = st.sampled_from([Fraction(10), Fraction(25), Fraction(30000, 1001), Fraction(60)])


def stamped(ticks, fps, jitter=0, burst=1, seed=0):
    """When frames that were taken at these ticks arrive, to the millisecond."""
    arrival = ticks + np.random.default_rng(seed).uniform(-jitter, jitter, len(ticks))
    if burst > 1:
        arrival = (ticks // burst + 1) * burst + ticks % burst * 0.001 * float(fps)
    return np.round(100 + np.sort(arrival) / float(fps), 3)


def live_ticks(seconds, fps):
    frames = on_ticks((Frame(None, second) for second in seconds), fps)
    return np.flatnonzero([frame is not None for frame in frames])


@settings(max_examples=300)
@given(
    RATES,
    st.integers(60, 400),
    st.floats(0, 0.5),
    st.sampled_from([1, 1, 1, 2, 5, 10]),
    st.booleans(),
    st.booleans(),
    st.integers(0, 99),
)
def test_the_output_lasts_as_long_as_the_input(fps, count, jitter, burst, hole, header_is_right, seed):
    ticks = np.arange(count)
    lost = 10 * round(fps / 5) * hole  # about two seconds, in whole bursts
    ticks[count // 20 * 10 :] += lost
    rate, places = fit_clock(stamped(ticks, fps, jitter, burst, seed), fps if header_is_right else Fraction(1000))
    steps = np.diff(places)
    assert (steps > 1).sum() == hole and steps.min() == 1
    assert abs(places[-1] - ticks[-1]) <= hole * (1 + lost // 15)
    assert abs(places[-1] / rate - ticks[-1] / fps) * fps <= burst + 1


@settings(max_examples=300)
@given(RATES, st.floats(0, 0.5), st.sampled_from([1, 1, 1, 2, 5, 10]), st.booleans(), st.integers(0, 99))
def test_so_does_a_live_streams(fps, jitter, burst, hole, seed):
    ticks = np.arange(200)
    ticks[100:] += 30 * hole
    places = live_ticks(stamped(ticks, fps, jitter, burst, seed), fps)
    assert len(places) == 200 and (np.diff(places) > 1).sum() == hole
    assert abs(places[-1] - ticks[-1]) <= hole


@pytest.mark.parametrize("fps", [Fraction(15), Fraction(30000, 1001), Fraction(60)])
def test_single_losses_are_found_when_the_clock_is_clean(fps):
    ticks = np.flatnonzero(np.random.default_rng(1).random(500) > 0.15)
    ticks -= ticks[0]
    rate, places = fit_clock(stamped(ticks, fps), fps)
    assert rate == fps and (places == ticks).all()
    assert (fit_clock(stamped(ticks, fps), Fraction(1000))[1] == ticks).all()
    assert (live_ticks(stamped(ticks, fps), fps) == ticks).all()


def test_a_stall_that_a_burst_makes_up_for_is_no_hole():
    seconds = np.arange(300) / 30
    seconds[100:220] = seconds[219] + np.arange(-119, 1) / 10_000
    seconds[250:] += 1
    ticks = np.arange(300) + 30 * (np.arange(300) >= 250)
    rate, places = fit_clock(seconds, Fraction(30))
    assert rate == 30 and (places == ticks).all() and (live_ticks(seconds, Fraction(30)) == ticks).all()


def test_a_header_that_is_wrong_does_not_set_the_rate():
    rate, places = fit_clock(stamped(np.arange(300), Fraction(15), jitter=0.4), Fraction(30))
    assert places[-1] == 299 and float(rate) == pytest.approx(15, rel=0.005)


@pytest.mark.parametrize("true_rate", [24, 29.5, 30.3, 45])
def test_a_camera_that_departs_from_its_stated_rate_keeps_its_own_time(true_rate):
    seconds = np.round(np.arange(20_000) / true_rate, 3)
    ticks = list(on_ticks((Frame(None, second) for second in seconds), Fraction(30)))
    errors = np.abs([tick - 30 * frame.second for tick, frame in enumerate(ticks) if frame is not None])
    assert errors[300:].max() <= 1 and errors.max() <= 1.51  # the first steps could still be jitter
    assert abs(len(ticks) - 1 - 30 * seconds[-1]) <= 1
    assert true_rate < 30 or None not in ticks
