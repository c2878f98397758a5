import warnings

import numpy as np
import pytest

import dyntex
from dyntex.video.timing.pacing import Tick, paced

FPS = 20


def simulate(arrivals, work=0.01):
    """(time, result) of each tick, on a fake clock. A frame is its number; making an output takes `work`."""
    now, taken = 0.0, -1

    def clock():
        return now

    def sleep(seconds):
        nonlocal now
        now += seconds

    def take(seconds):
        nonlocal now, taken
        if taken == len(arrivals) - 1:
            raise EOFError
        if seconds is not None and arrivals[taken + 1] > now + seconds:
            now += seconds
            return None
        now = max(now, arrivals[taken + 1])
        taken = int(np.searchsorted(arrivals, now, side="right")) - 1
        return taken

    outputs = []
    for result in paced(take, FPS, clock, sleep):
        now += 0 if result is Tick.REPEAT else work
        outputs.append((now, result))
    return outputs


def delays(outputs, arrivals):
    return np.array([time - arrivals[result] for time, result in outputs if isinstance(result, int)])


@pytest.mark.parametrize("burst", [False, True])
def test_a_stall_of_four_seconds_gives_eighty_frames_and_no_lasting_delay(burst):
    arrivals = np.arange(200) / FPS
    arrivals = np.maximum(arrivals, 6 * (arrivals >= 2)) if burst else np.delete(arrivals, slice(40, 120))
    outputs = simulate(arrivals)
    results = [result for _, result in outputs]
    assert len(results) == 200 and results[40:120] == [Tick.GAP] * 80 and Tick.GAP not in results[:40] + results[120:]
    assert delays(outputs, arrivals).max() < 1 / FPS
    assert np.abs([time - tick / FPS for tick, (time, _) in enumerate(outputs)]).max() < 1.5 / FPS


def test_jitter_loses_nothing():
    arrivals = (np.arange(300) + np.random.default_rng(0).uniform(0, 0.6, 300)) / FPS
    assert [result for _, result in simulate(arrivals)] == list(range(300))


@pytest.mark.parametrize("speed", [0.97, 1.03])
def test_delay_does_not_grow_when_the_senders_clock_differs(speed):
    arrivals = np.arange(2000) / FPS / speed
    outputs = simulate(arrivals)
    assert abs(len(outputs) - arrivals[-1] * FPS) <= 2 and delays(outputs, arrivals).max() < 2 / FPS


def test_a_slow_machine_keeps_the_rate_and_says_so_once():
    arrivals = np.arange(400) / FPS
    with pytest.warns(dyntex.DyntexWarning, match="cannot keep up") as caught:
        outputs = simulate(arrivals, work=1.7 / FPS)
    assert len(caught) == 1 and abs(len(outputs) - 400) <= 4 and delays(outputs, arrivals).max() < 3 / FPS
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        simulate(arrivals, work=0.9 / FPS)
