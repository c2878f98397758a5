"""The stages that sample detail, on a dictionary of white noise."""

import math
from dataclasses import replace

import pytest
import torch

from dyntex.restoration.background.averaging import AveragingConfig, TemporalAveraging
from dyntex.restoration.detail.blending import PatchBlender
from dyntex.restoration.detail.bound import VarianceBound, VarianceBoundConfig
from dyntex.restoration.detail.matching import MatchingConfig, PatchChoice, PatchMatcher
from dyntex.restoration.detail.octaves import OctaveSelection, OctaveSelectionConfig, add_detail
from dyntex.restoration.detail.synthesis import DetailScaling, DetailScalingConfig, PatchSynthesis, PatchSynthesisConfig
from dyntex.restoration.detail.variance import VariancePrediction, VariancePredictionConfig
from dyntex.restoration.ops import LocalRegression
from dyntex.restoration.pyramid import Picture, Pyramid
from dyntex.restoration.state import DetailOctave, FrameState, ReferenceWeights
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
    toy_detail,
    toy_texture,
)

ZERO = torch.zeros(3, *QUARTER)


@pytest.fixture(scope="module")
def texture():
    return toy_texture()


@pytest.mark.parametrize(("rise", "foreground", "expected"), [(2, 0, 2), (100, 0, 5), (100, 3, 50), (100, 30, 100)])
def test_the_variance_rises_as_predicted_but_only_with_evidence(rise, foreground, expected, texture):
    detail = toy_detail()
    detail.variance_network["last_bias"][:] = (
        math.log(rise) * 70 / 64
    )  # The output is shrunk, for a frame of 64 blocks.
    state = FrameState(FPS, estimate=ZERO + foreground)
    variance = VariancePrediction(texture, detail, VariancePredictionConfig()).step(state).detail_variance
    torch.testing.assert_close(variance, torch.full((16, 16), 9.0 * expected))


def test_the_bound_leaves_a_moving_texture_its_detail_and_gives_a_plain_surface_none(texture):
    moving = 10 * field(3, *QUARTER) * (torch.arange(32) < 12)
    state = observed(100 + moving, grid_of(texture), 0.01, contrast_gains=(torch.ones(()),))
    state = TemporalAveraging(texture, AveragingConfig()).step(state)
    regression = LocalRegression.of(state.averages.denoised_bands[0], ZERO[0])
    state = replace(
        state,
        reference_weights=(ReferenceWeights(None, None, None, regression),),
        background=background_of(Picture(ZERO, ZERO, ZERO)),
        detail_variance=torch.full((16, 16), 9.0),
    )
    stage = VarianceBound(texture, toy_detail().median_log_variance, VarianceBoundConfig())
    for result in run([stage], [state, replace(state, observation=None)]):  # A gap keeps the bound.
        assert (result.detail_variance[:, :4] == 9).all() and result.detail_variance[:, 10:].max() < 0.2


def test_each_tile_finds_its_frame_plays_on_and_crossfades_to_a_better_one():
    detail = toy_detail()
    descriptors = detail.descriptors.flatten(0, 1).float()
    matcher = PatchMatcher(detail, 0, MatchingConfig())
    halves = torch.cat([descriptors[3, ..., :8], descriptors[25, ..., 8:]], -1)
    first = matcher.next_choice(halves).frames[0]
    assert (first[:, :3] == 3).all() and (first[:, -3:] == 25).all()
    choices = [matcher.next_choice(descriptors[frame]) for frame in (3, 4, 5, 6, 7, 28, 29, 30)]
    assert [int(choice.frames[0, 0, 0]) for choice in choices] == [4, 5, 6, 7, 8, 29, 30, 31]
    assert int(choices[5].frames[1, 0, 0]) == 9
    assert [float(choice.angle[0, 0]) for choice in choices[4:7]] == pytest.approx(
        [math.pi / 2, math.pi / 4, math.pi / 2]
    )


@pytest.mark.parametrize("same_frame", [True, False])
@pytest.mark.parametrize("angle", [0.7, math.pi / 2])
def test_blending_keeps_the_variance_at_every_place_in_a_block(same_frame, angle):
    patches = toy_detail().patches
    frames = torch.arange(81).view(9, 9) % 20 * (not same_frame)
    image = PatchBlender(patches).blend(PatchChoice(torch.stack([frames, frames + 20]), torch.full((9, 9), angle)))
    by_place = pooled(image.view(8, 16, 8, 16).square().mean((0, 2))[None], 4) / 14**2
    assert (by_place - 1).abs().max() < 0.15
    if same_frame and angle > 1:
        torch.testing.assert_close(image[16:32, :16], patches[0, 0, 1, 0].float(), atol=0.05, rtol=0)


def test_patches_follow_the_previous_frames_descriptors(texture):
    detail = toy_detail()
    states = [FrameState(FPS, descriptors=detail.descriptors[1, 2].float()), FrameState(FPS)]
    for time, state in enumerate(run([PatchSynthesis(texture, detail, 0, PatchSynthesisConfig())], states), 2):
        torch.testing.assert_close(state.patches[:16, :16], detail.patches[1, time, 0, 0].float(), atol=0.05, rtol=0)


def test_scaled_detail_has_the_variance_asked_for_and_no_trace_in_the_blocks(texture):
    pyramid = Pyramid(texture)
    state = FrameState(FPS, patches=14 * field(SIDE, SIDE), detail_variance=torch.full((16, 16), 9.0))
    detail = DetailScaling(texture, toy_detail(), pyramid, DetailScalingConfig()).step(state).detail
    nothing, tint = Picture(*pyramid.split(torch.zeros(3, SIDE, SIDE))), torch.ones(3, 1, 1)
    full, half = (pyramid.merge(add_detail(nothing, detail, realism, tint, pyramid)) for realism in (1, 0.5))
    assert float(full.var()) == pytest.approx(9, rel=0.02) and float(half.std()) == pytest.approx(1.5, rel=0.03)
    torch.testing.assert_close(pooled(full, 16), torch.zeros(3, *BLOCKS), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("scale", "finest_kept", "expected"),
    [(16, 0, [1, 1, 1, 1]), (4, 0, [1, 1, 0, 0]), (1, 1, [0, 0, 0, 0]), (1, 0.5, [(2 / 3) ** 0.5, 0, 0, 0])],
)
def test_only_the_octaves_that_the_picture_lacks_are_kept(scale, finest_kept, expected, texture):
    pyramid = Pyramid(texture)
    *octaves, _ = pyramid.split(mean_frame(texture)[0], last=Pyramid.COARSEST)
    picture = Picture(*pyramid.split(mean_frame(texture)))
    picture = picture._replace(full_octave=finest_kept * picture.full_octave)
    state = observed(ZERO, grid_of(texture, scale), picture=picture, detail=[DetailOctave(one, 1) for one in octaves])
    kept = OctaveSelection(pyramid, OctaveSelectionConfig()).step(state).detail
    gains = [float(after.luma.std() / before.std()) for after, before in zip(kept, octaves, strict=True)]
    assert gains == pytest.approx(expected, abs=0.01)
