"""A small texture model with known arrays, and hand-made states, for testing one stage at a time."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import dyntex
from dyntex.model.texture_model import open_scene
from dyntex.restoration.parameters import DESCRIPTOR_PLANES, VARIANCE_NETWORK, DetailParameters
from dyntex.restoration.state import Background, Foreground, FrameState, Observation
from dyntex.restoration.stream import StreamFormat, StreamGrid

SIDE, QUARTER, BLOCKS = 128, (32, 32), (8, 8)
FPS = 10.0


def field(*shape, blur=0.0, seed=0):
    """Return Gaussian noise of variance 1, blurred over its last two dimensions."""
    values = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), [0] * (len(shape) - 2) + [blur] * 2)
    return torch.from_numpy(values / values.std()).float()


def toy_texture(amplitude=2.0, mean=None):
    """Return a grey scene with structure at all scales, and four smooth factors of `amplitude` that keep 0.9 a step."""
    if mean is None:
        mean = 120 + 10 * sum(field(SIDE, SIDE, blur=blur, seed=blur) for blur in (1, 3, 8))
    loadings = amplitude * field(4, SIDE, SIDE, blur=6, seed=20).permute(1, 2, 0)[:, :, None].repeat(1, 1, 3, 1)
    A = 0.9 * torch.eye(4, dtype=torch.float64)
    model = dyntex.TextureModel.from_arrays(mean=mean[..., None].repeat(1, 1, 3), loadings=loadings, A=A)
    texture = open_scene(model).texture.whitened()
    return replace(texture, noise_variance=torch.full((SIDE, SIDE, 3), 0.5), fps=Fraction(10))


def pooled(image, scale):
    return torch.nn.functional.avg_pool2d(image, scale)


def mean_frame(texture):
    return texture.mean.permute(2, 0, 1).contiguous()


def grid_of(texture, scale=4, colour=True):
    return StreamGrid(StreamFormat((SIDE // scale, SIDE // scale), colour), texture)


def observed(planes, grid, noise=0.0, octaves=(), **fields):
    """Return a state whose observation is `planes`, on the grid."""
    observation = Observation(grid, planes, list(octaves), planes, noise, float(noise > 0))
    return FrameState(FPS, observation=observation, noise=noise, **fields)


def foreground_of(planes, grid, noise=0.0, **fields):
    """Return a state whose foreground is `planes`, on the grid, with white noise of this deviation."""
    variance = torch.full_like(planes[:1], noise**2) if noise else None
    foreground = Foreground(grid, planes, variance, grid.to_blocks(planes.mean(0)), noise)
    return replace(observed(planes, grid, noise), foreground=foreground, **fields)


def background_of(picture, confidence=1.0):
    """Return a background that shows all of `picture`."""
    ones = torch.ones(QUARTER)
    return Background(picture.quarter, [(picture, ones)], confidence * ones, ones, torch.ones(()))


def run(stages, states):
    """Pass each state through the stages, as the pipeline does, and return the results."""
    results = []
    for state in states:
        state = replace(state, previous=results[-1] if results else None)
        for stage in stages:
            state = stage.step(state)
        results.append(state)
    return results


def toy_detail(runs=2, length=20, crossfade_frames=2.0):
    """Return white exemplars of variance 1, with random descriptors, and a network that predicts the median, 9."""
    weights = {name: torch.zeros(shape) for name, shape in VARIANCE_NETWORK.shapes().items()}
    return DetailParameters(
        patches=(14 * field(runs, length, *BLOCKS, 16, 16)).round().to(torch.int8),
        descriptors=(20 * field(runs, length, DESCRIPTOR_PLANES, 16, 16, seed=1)).round().to(torch.int8),
        median_log_variance=torch.full((16, 16), 9.0).log(),
        median_foreground_energy=torch.ones(BLOCKS),
        compensation_gain=torch.ones(1),
        crossfade_frames=torch.tensor([crossfade_frames]),
        variance_network=weights,
    )
