"""Latents as frames and as video, and the paths that `synthesize` draws."""

import numpy as np
import pytest
import torch

import dyntex
from dyntex.model.texture_model import open_scene
from dyntex.texture.render import LinearRenderer, renderer_for, rgb_frames
from dyntex.texture.trajectory import Trajectory
from dyntex.video.colour import planes_of
from footage import header, read_video, rms


@pytest.fixture
def texture(model):
    return open_scene(model).texture


@pytest.mark.parametrize("render", ["linear", "natural"])
def test_videos_have_the_models_colours_and_say_so(render, model, texture, tmp_path):
    dyntex.synthesize(model, tmp_path / "new.mp4", steps=70, crf=4, seed=3, render=render, realism=0)
    frames = model.decode if render == "linear" else model.render
    expected = frames(torch.cat(list(Trajectory(texture, 70, 3)))).clamp(0, 255).numpy()
    difference = read_video(tmp_path / "new.mp4", 96, 64) - expected
    assert rms(difference) < 1.6 and np.abs(difference.mean((0, 1, 2))).max() < 0.3
    assert "h264" in header(tmp_path / "new.mp4") and "yuv420p(tv, bt709" in header(tmp_path / "new.mp4")


def test_both_rendering_paths_agree(texture, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(3, 12, generator=generator)
    tiled = LinearRenderer(texture).frames(x)
    monkeypatch.setattr("dyntex.texture.render.can_use_numpy", lambda *tensors: False)
    assert (LinearRenderer(texture).frames(x).int() - tiled).abs().max() <= 1


@pytest.mark.parametrize("natural", [False, True])
def test_detail_is_added_alike_to_rgb_frames_and_to_planes(natural, texture):
    generator = torch.Generator().manual_seed(0)
    x, detail = 0.5 * torch.randn(3, 12, generator=generator), 6 * torch.randn(3, 64, 96, generator=generator)
    quantiles = texture.quantiles if natural else None
    render, luma = rgb_frames(texture, quantiles), slice(64 * 96)
    planes = renderer_for(texture, quantiles).frames(x, detail)[:, luma].float()
    assert rms(planes - planes_of(render(x, detail))[:, luma]) < 0.5 < 3 < rms(planes - planes_of(render(x))[:, luma])


@pytest.mark.parametrize("steps", [40, 150])
def test_a_loop_closes_like_any_other_step_and_keeps_its_contrast(steps, model, texture):
    paths = torch.stack([torch.cat(list(Trajectory(texture, steps, seed, loop=True))) for seed in range(60)])
    driving = (paths.roll(-1, 1) - paths @ model.A.T).square().sum(2).mean(0) / model.Q.trace()
    assert paths.shape[1] == steps and 0.7 < driving[-1] < 1.4 and 0.9 < driving.mean() < 1.3
    assert paths.square().mean((0, 2)).min() > 0.7
