import numpy as np
import pytest

import dyntex
from footage import LUMA, block_luma, live, noisy, octave_ratios, psnr, ripples, rms, shrunk, step_sizes


@pytest.fixture(scope="module")
def truth(rippled):
    return rippled[240:].astype(float)


@pytest.fixture(scope="module")
def y(truth):
    return noisy(block_luma(truth))


@pytest.fixture(scope="module")
def dial(rippled_model, y):
    return {realism: live(rippled_model, y, realism=realism) for realism in (0, 0.5, None, 1)}


def test_the_dial_runs_from_the_least_error_to_the_truths_strength(dial, rippled_model, y, truth):
    assert (dial[0] == live(rippled_model, y, filter="kalman")).all()
    errors = [psnr(frames, truth) for frames in dial.values()]
    assert errors == sorted(errors, reverse=True)
    details, flickers = zip(*(octave_ratios(frames, truth) for frames in dial.values()), strict=True)
    assert details[0][0] < 0.4 and (np.diff([detail[0] for detail in details]) > 0.1).all()
    assert np.abs(details[-1] - 1).max() < 0.2 and flickers[-1].min() > 0.8
    assert np.max(flickers) < 1.3


def test_still_parts_stay_still(dial):
    assert dial[1][:, :16].std(0).mean() < 0.06 * dial[1][:, 48:].std(0).mean()


def test_no_tile_shows(dial):
    energy = np.square((dial[1] - dial[0])[:, 48:] @ LUMA)
    by_phase = energy.reshape(-1, 8, 16).mean((0, 1))
    steps = (
        np.square(np.diff((dial[1] - dial[0])[:, 48:] @ LUMA, axis=2, prepend=0))[..., 16:]
        .reshape(-1, 7, 16)
        .mean((0, 1))
    )
    assert by_phase.max() < 1.3 * by_phase.min() and steps.max() < 1.3 * steps.min()


@pytest.mark.parametrize(("scale", "colour"), [(16, False), (8, False), (4, True)])
def test_detail_agrees_with_the_observation(scale, colour, rippled_model, truth):
    def seen(frames):
        return shrunk(frames, scale) if colour else shrunk(frames, scale) @ LUMA

    y = noisy(seen(truth[:20]))
    least, real = (live(rippled_model, y, realism=realism) for realism in (0, 1))
    assert rms(real - least) > 2
    assert rms(seen(real) - y) < 1.02 * rms(seen(least) - y)


def test_detail_is_seeded_and_causal(rippled_model, y, dial):
    changed = np.concatenate([y[:10], y[30:35]])
    assert (live(rippled_model, changed, realism=1)[:10] == dial[1][:10]).all()
    assert rms(live(rippled_model, y[:10], realism=1, seed=1) - dial[1][:10]) > 2


@pytest.mark.slow
def test_detail_goes_on_through_a_gap(rippled_model, y):
    frames = live(rippled_model, y, range(20, 40))
    sharpness = np.array([rms(np.diff(frame - rippled_model.mean.numpy(), axis=1)) for frame in frames])
    assert all(
        abs(sharpness[edge : edge + 3].mean() / sharpness[edge - 3 : edge].mean() - 1) < 0.1 for edge in (20, 40)
    )
    least = live(rippled_model, y, range(20, 40), realism=0)
    assert rms((frames - least)[20:40]) == pytest.approx(rms((frames - least)[10:20]), rel=0.2)
    steps = step_sizes(frames)
    assert np.abs(steps[17:45] / steps[5:18].mean() - 1).max() < 0.35


@pytest.mark.parametrize("levels", [(255, 0), (255, 160), (0, 60)], ids=["unobservable", "bright", "dark"])
@pytest.mark.slow
def test_an_object_that_crossed_in_training_only_is_not_invented(levels, rippled, y, truth):
    crossed = rippled[:240].copy()
    stripes = np.where(np.arange(20) // 3 % 2, *levels)[:, None, None]
    for first in (10, 105, 200):  # inside the runs that the bank keeps
        for k in range(27):
            crossed[first + k, 4:24, 4 * k : 4 * k + 20] = stripes  # over the still part
            crossed[first + k, 70:90, 4 * k : 4 * k + 20] = stripes
    model = dyntex.TextureModel.fit(crossed, factors=16, device="cpu")

    def worst_patch(frames):
        return np.sqrt(np.square((frames - truth) @ LUMA).reshape(-1, 8, 16, 8, 16).mean((2, 4)).max())

    with_object = truth.copy()
    with_object[:, 64:80, 64:80] = stripes[:16]
    least = worst_patch(live(model, y, realism=0))  # the mean frame holds a faint streak of it
    for seed in range(3):
        assert worst_patch(live(model, y, realism=1, seed=seed)) < min(1.5 * least, 0.5 * worst_patch(with_object))


@pytest.mark.slow
def test_noise_does_not_flicker_on_a_slow_scene():
    frames = ripples(300, 128, slowness=9)
    model = dyntex.TextureModel.fit(frames[:240], factors=16, device="cpu")
    y = noisy(block_luma(frames[240:]))
    assert rms(np.diff(y, axis=0)) > 2 * rms(np.diff(block_luma(frames[240:]), axis=0))
    for realism in (0, None, 1):
        assert octave_ratios(live(model, y, realism=realism), frames[240:])[1].max() < 1.3
