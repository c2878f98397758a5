"""Each stage of the background, on a scene whose changes are known."""

import warnings
from dataclasses import replace

import pytest
import torch

from dyntex import DyntexWarning
from dyntex.restoration.background.alignment import AlignmentConfig, ReferenceAlignment
from dyntex.restoration.background.averaging import AveragingConfig, TemporalAveraging
from dyntex.restoration.background.contrast import ContrastConfig, ContrastEstimation
from dyntex.restoration.background.fit_monitor import FitMonitor, FitMonitorConfig
from dyntex.restoration.background.motion_prior import MotionPrior
from dyntex.restoration.background.reference import Reference
from dyntex.restoration.background.registration import Shift
from dyntex.restoration.background.scene_change import SceneChange, SceneChangeConfig
from dyntex.restoration.background.still import analyse_still
from dyntex.restoration.background.subtraction import BackgroundSubtraction, SubtractionConfig
from dyntex.restoration.background.temporal_filter import TemporalFilter
from dyntex.restoration.background.weighting import ReferenceWeighting, WeightingConfig
from dyntex.restoration.preprocess.similarity import SceneMatcher
from dyntex.restoration.pyramid import Pyramid
from dyntex.restoration.state import FrameState, ReferenceWeights
from dyntex.restoration.untrained import untrained_parameters
from toy import (
    BLOCKS,
    FPS,
    QUARTER,
    SIDE,
    background_of,
    field,
    grid_of,
    mean_frame,
    observed,
    pooled,
    run,
    toy_texture,
)

ONE, ONES = torch.ones(()), torch.ones(QUARTER)


@pytest.fixture(scope="module")
def texture():
    return toy_texture()


def showing(texture, frame, scale=4):
    """Return the state of a first, noiseless frame, with its averages, and with the mean frame as the reference."""
    references = (Reference(mean_frame(texture), Pyramid(texture)),)
    state = observed(pooled(frame, scale), grid_of(texture, scale), references=references, contrast_gains=(ONE,))
    return TemporalAveraging(texture, AveragingConfig()).step(state)


def alignment(texture):
    matcher = SceneMatcher(texture, untrained_parameters(texture))
    return ReferenceAlignment(texture, Pyramid(texture), matcher, AlignmentConfig())


def weights(texture, frame, scale=4, **switches):
    stage = ReferenceWeighting(ONES, WeightingConfig(**switches))
    return stage.step(showing(texture, frame, scale)).reference_weights[0]


def test_the_temporal_filter_averages_noise_away_and_shows_an_object_at_once():
    denoiser = TemporalFilter()
    for seed in range(30):
        still, _ = denoiser.update(4 * field(1, 24, 24, seed=seed), 4)
    assert still.std() < 0.45 * 4
    moved, gain = denoiser.update(torch.full((1, 24, 24), 100.0), 4)
    assert moved.min() > 99 and gain.min() > 0.99


def test_the_motion_prior_is_the_variance_of_the_models_samples(texture):
    prior = MotionPrior(texture, grid_of(texture))
    frames = torch.tensordot(field(3000, 4), prior.loadings, 1)
    torch.testing.assert_close(prior.variance, frames.var(0) + 0.25, rtol=0.12, atol=0)
    assert float(prior.global_mean(frames).var()) == pytest.approx(float(prior.global_mean_variance), rel=0.1)


@pytest.mark.parametrize("fps", [10, 40])
def test_the_running_mean_starts_as_a_plain_mean_and_then_forgets_in_seconds(fps, texture):
    grid, stage = grid_of(texture, 16), TemporalAveraging(texture, AveragingConfig())

    def means(levels):
        states = [replace(observed(torch.full((3, *BLOCKS), float(level)), grid), fps=fps) for level in levels]
        return [float(state.averages.mean.mean()) for state in run([stage], states)]

    assert means([0, 1, 0.5, 0.5]) == pytest.approx([0, 0.5, 0.5, 0.5])
    means([0.5] * 2 * fps)
    assert means([1.5] * round(0.8 * fps))[-1] == pytest.approx(1.5 - 1 / torch.e, abs=0.03)
    assert means([100]) == [100]  # A light that is switched on restarts it.


@pytest.mark.parametrize(("right", "down"), [(0, 0), (2, -1), (-9, 5)])
def test_a_shift_of_the_camera_is_found(right, down, texture):
    state = showing(texture, mean_frame(texture).roll((down, right), (1, 2)))
    assert alignment(texture).step(state).references[0].shift == pytest.approx((right, down), abs=0.26)


def test_a_still_of_the_scene_is_adopted_and_another_is_refused(texture):
    stage = alignment(texture)
    stage.step(showing(texture, mean_frame(texture)))
    with pytest.warns(DyntexWarning, match="neither"):
        stage.adopt_still(stage.prepare_still(120 + 20 * field(1, SIDE, SIDE, blur=3, seed=77).expand(3, -1, -1)))
    assert len(stage.step(FrameState(FPS)).references) == 1
    stage.adopt_still(stage.prepare_still(mean_frame(texture).roll(2, 2)))
    model, still = stage.step(FrameState(FPS)).references
    assert model.shift == Shift(2, 0) and still.shift == Shift()


def test_a_still_keeps_a_new_object_and_not_the_frozen_motion(texture):
    still = mean_frame(texture) + 3 * field(SIDE, SIDE, seed=5)
    still[:, :32, :32] += 60 * field(32, 32, seed=6)
    analysis = analyse_still(still, mean_frame(texture), texture, Pyramid(texture), residual_variance=9 * ONES)
    assert analysis.persistence[:6, :6].min() > 0.99 and analysis.persistence[16:].max() < 0.05


@pytest.mark.parametrize("gain", [0.6, 1, 1.3])
def test_the_contrast_gain_is_found(gain, texture):
    texture = toy_texture(amplitude=0.5, mean=3 * texture.mean[..., 0] - 240)  # Strong structure outweighs the prior.
    states = run([ContrastEstimation(ContrastConfig())], [showing(texture, gain * mean_frame(texture) + 7)] * 4)
    assert float(states[-1].contrast_gains[0]) == pytest.approx(gain, abs=0.01)


def test_light_and_objects_enter_the_background_but_the_models_own_motion_does_not(texture):
    def change(frame):
        return SceneChange(SceneChangeConfig()).step(showing(texture, frame)).coarse_background - texture.quarter_mean

    moved = texture.decode(torch.tensor([[1.0, -1, 0.5, 0]]))[0].permute(2, 0, 1)
    assert change(moved).abs().max() < 0.05 * (moved - mean_frame(texture)).abs().max()
    assert (change(mean_frame(texture) + 15) - 15).abs().max() < 0.3
    parked = mean_frame(texture).clone()
    parked[:, 32:56, 32:56] += 80
    assert float(change(parked)[:, 9:13, 9:13].mean()) == pytest.approx(80, rel=0.05)


def test_an_unchanged_scene_keeps_all_its_detail(texture):
    unchanged = weights(texture, mean_frame(texture))
    assert (unchanged.detail_weight - 1).abs().max() < 1e-3 and unchanged.fit > 0.999


@pytest.mark.parametrize("test", ["narrow_windows", "wide_windows"])
def test_either_regression_drops_the_detail_behind_a_plain_object(test, texture):
    covered = mean_frame(texture).clone()
    covered[:, :, :56] = 120
    off = dict.fromkeys(["narrow_windows", "wide_windows", "level_test"], False)
    weight = weights(texture, covered, **off | {test: True}).detail_weight
    assert weight[:, :5].mean() < 0.35 and weight[:, 24:].mean() > 0.9
    assert weights(texture, covered, **off).detail_weight.min() > 0.9


def test_a_blurred_stream_is_out_of_focus(texture):
    blurred = torch.nn.functional.avg_pool2d(mean_frame(texture), 11, 1, 5, count_include_pad=False)
    assert weights(texture, blurred).fit < 0.1 * weights(texture, blurred, wide_windows=False).fit


def test_only_the_level_test_notices_that_fine_stripes_have_gone():
    striped = torch.full((SIDE, SIDE), 100.0)
    striped[32:96, 32:96] = 100 + 50 * (-1) ** torch.arange(64)
    texture, frame = toy_texture(mean=striped), torch.full((3, SIDE, SIDE), 100.0)
    frame[:, 32:96, 32:96] = 160
    switches = {"wide_windows": False, "explained_ramp": (-2, -1)}
    assert weights(texture, frame, 16, **switches).detail_weight[16, 16] < 0.3
    assert weights(texture, frame, 16, **switches, level_test=False).detail_weight[16, 16] > 0.9


@pytest.mark.parametrize("weight", [0, 1])
def test_the_background_is_the_mean_frame_or_its_enlargement_and_the_rest_is_foreground(weight, texture):
    state = showing(texture, mean_frame(texture) + 5, scale=16)
    coarse = pooled(mean_frame(texture), 16)
    state = replace(
        state, coarse_background=coarse, reference_weights=(ReferenceWeights(weight * ONES, ONES, ONE, None),)
    )
    stage = BackgroundSubtraction(ONES, BLOCKS, SubtractionConfig())
    state = stage.step(state)
    shown = Pyramid(texture).merge(state.background.picture())
    torch.testing.assert_close(pooled(shown, 16), coarse, atol=0.2, rtol=0)
    assert ((shown - mean_frame(texture)).abs().max() < 0.01) == bool(weight)
    torch.testing.assert_close(state.foreground.blocks, torch.full(BLOCKS, 5.0), atol=1e-3, rtol=0)
    in_gap = stage.step(FrameState(FPS))
    assert in_gap.background is state.background and in_gap.foreground is None


def test_each_fall_of_the_fit_gets_one_warning(texture):
    state = showing(texture, mean_frame(texture))
    background = background_of(state.references[0].picture)
    fits = [1] * 9 + [0.3] * 12 + [1] * 12 + [0.3] * 12
    states = [replace(state, background=replace(background, fit=fit * ONE)) for fit in fits]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        last = run([FitMonitor(FitMonitorConfig())], states)[-1]
    assert [str(warning.message).split(":")[0].split()[-1] for warning in caught] == ["11", "35"]
    assert float(last.fit) == pytest.approx(0.3, abs=0.01)
