"""The stage that conceals gaps, and its two parts."""

import math
from dataclasses import replace

import pytest
import torch

from dyntex.restoration.background.reference import Reference
from dyntex.restoration.concealment.gaps import Concealment, ConcealmentConfig
from dyntex.restoration.concealment.recent_frames import RecentFrames, RecentFramesConfig
from dyntex.restoration.concealment.texture_motion import TextureMotion, TextureMotionConfig
from dyntex.restoration.latent.images import FineLoadingsConfig, LatentImages
from dyntex.restoration.pyramid import Picture, Pyramid
from dyntex.restoration.settings import Settings
from dyntex.restoration.state import FrameState
from dyntex.restoration.untrained import untrained_parameters
from toy import FPS, QUARTER, SIDE, background_of, field, grid_of, mean_frame, observed, run, toy_texture

ONES, EMPTY = torch.ones(QUARTER), torch.full((3, *QUARTER), 100.0)


def flat_texture(amplitude, motion):
    """Return a model of a flat scene, in which the left half usually moved by `motion`, and the right half did not."""
    typical = torch.zeros(16, 16)
    typical[:, :8] = motion
    return replace(toy_texture(amplitude, mean=torch.full((SIDE, SIDE), 100.0)), typical_motion=typical)


def picture_of(quarter):
    return Picture(torch.zeros(1, SIDE, SIDE), torch.zeros(3, SIDE // 2, SIDE // 2), quarter)


def with_object(column, scene=EMPTY):
    frame = scene.clone()
    frame[:, 8:16, column : column + 6] += 80
    return frame


def concealed(texture, frames, fps=FPS, background=EMPTY, **settings):
    """Return the quarter-resolution pictures for these frames, of which None is missing."""
    images = LatentImages(texture, Pyramid(texture), torch.ones(3, 1, 1), 1.0, FineLoadingsConfig())
    forecast = untrained_parameters(texture).regression.forecast_weights
    stage = Concealment(texture, forecast, images, ONES, Settings(**settings), ConcealmentConfig())
    known = {
        "background": background_of(picture_of(background)),
        "references": (Reference(mean_frame(texture), Pyramid(texture)),),
    }
    gap, seen = FrameState(fps, **known), observed(EMPTY, grid_of(texture), latents=torch.zeros(4), **known)
    states = [gap if frame is None else replace(seen, fps=fps, picture=picture_of(frame)) for frame in frames]
    return torch.stack([state.picture.quarter for state in run([stage], states)])


def remembered(frames):
    recent = RecentFrames(RecentFramesConfig())
    for frame in frames:
        recent.update(picture_of(frame), 0, FPS)
    return recent.summary(picture_of(frames[-1]), EMPTY).mean.quarter


@pytest.mark.parametrize("light", [0, -40])
@pytest.mark.parametrize(("seconds", "stays"), [(0.5, False), (2.7, False), (4.5, True)])
def test_an_object_enters_the_background_only_if_it_stays_for_seconds(seconds, stays, light):
    scene, count = EMPTY + light, round(seconds * FPS)
    background = remembered([scene] * (100 - count) + [with_object(4, scene)] * count)
    assert (background - (with_object(4, scene) if stays else scene)).abs().max() < 1


def test_the_mean_frame_brings_back_nothing_that_has_been_gone_for_long():
    assert (remembered([with_object(4)] * 100) - with_object(4)).abs().max() < 1e-3


def test_frames_from_before_a_change_of_light_are_left_out():
    assert (remembered([EMPTY] * 60 + [EMPTY + 50]) - 150).abs().max() < 1e-3


def test_the_sampled_latents_follow_the_models_dynamics():
    motion = TextureMotion(flat_texture(2, 5), 0, TextureMotionConfig())
    path = [(motion.standard_normal(), torch.zeros(4))]
    for _ in range(4000):
        path.append(motion.advance(*path[-1]))
    latents = torch.stack([latents for latents, _ in path])
    assert float(latents.var()) == pytest.approx(1, abs=0.1)
    assert float((latents[1:] * latents[:-1]).mean() / latents.square().mean()) == pytest.approx(0.9, abs=0.01)


def test_a_place_is_texture_only_if_it_moved_in_training_and_lately():
    motion = TextureMotion(flat_texture(5, 5), 0, TextureMotionConfig())
    recent = 5 * ONES
    recent[16:] = 0
    mask = motion.texture_mask(recent)
    assert mask[:14, :13].min() > 0.99 and mask[18:].max() == 0 and mask[:, 19:].max() == 0


@pytest.mark.parametrize("fps", [10, 40])
def test_an_object_fades_with_a_time_constant_in_seconds(fps):
    shown = concealed(flat_texture(1, 0), [EMPTY] * 40 + [with_object(20)] + [None] * fps, fps)
    for seconds in (0.1, 0.5, 1):
        left = shown[40 + round(seconds * fps), 0, 12, 23] - 100
        assert float(left) == pytest.approx(80 * math.exp(-seconds / 0.25), abs=0.1)


def test_the_texture_moves_on_at_its_pace_and_is_back_after_catching_up():
    texture = flat_texture(5, 5)
    motion, latents = TextureMotion(texture, 7, TextureMotionConfig()), [torch.zeros(4)]
    for _ in range(99):
        latents.append(motion.advance(latents[-1], latents[-1])[0])
    frames = [EMPTY + texture.quarter_image(x) * (torch.arange(32) < 16) for x in latents]
    shown = concealed(texture, [*frames[:80], *[None] * 200, *frames[80:]], catch_up=10)
    steps = shown.diff(dim=0)[..., :13].square().mean((1, 2, 3))
    assert float((steps[90:279].mean() / steps[:79].mean()).sqrt()) == pytest.approx(1, abs=0.2)
    assert shown[80:280, ..., 20:].std() < 1e-3
    assert [torch.equal(shown[280 + k], frames[80 + k]) for k in (0, 8, 9)] == [False, False, True]


def test_a_walker_who_has_entered_the_estimated_background_leaves_no_smear_on_a_faint_texture():
    grass = [EMPTY + 2 * field(*QUARTER, seed=seed) for seed in range(60)]
    shown = concealed(
        flat_texture(0.5, 3), [*grass, with_object(4), *[None] * 20], background=(EMPTY + with_object(4)) / 2
    )
    assert (shown[-1] - 100).abs().max() < 8
