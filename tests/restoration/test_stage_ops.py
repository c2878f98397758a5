"""The operations that the stages share, and the stage that prepares each observation."""

import numpy as np
import pytest
import torch
from scipy.ndimage import uniform_filter
from scipy.stats import truncnorm

from dyntex import DyntexError
from dyntex.restoration import ops
from dyntex.restoration.network import GridNetwork
from dyntex.restoration.parameters import interpolate_log
from dyntex.restoration.preprocess.noise_level import NoiseEstimator, haar_differences
from dyntex.restoration.preprocess.preprocessing import Preprocessing, PreprocessingConfig, clipped_excess
from dyntex.restoration.preprocess.validation import read_observation
from dyntex.restoration.pyramid import Pyramid
from dyntex.restoration.state import FrameState
from dyntex.restoration.untrained import untrained_parameters
from toy import FPS, SIDE, field, mean_frame, pooled, run, toy_texture


@pytest.fixture(scope="module")
def texture():
    return toy_texture()


def preprocessed(texture, frames, noise):
    statistics = untrained_parameters(texture).statistics
    stage = Preprocessing(texture, statistics, Pyramid(texture), noise, PreprocessingConfig())
    return run([stage], [FrameState(FPS, received=frame) for frame in frames])


def test_the_garrote_is_the_wiener_gain():
    assert ops.garrote(torch.tensor([0.0, 2, 8]), 2).tolist() == pytest.approx([0, 0, 0.75], abs=1e-6)


def test_the_bands_sum_to_the_image_and_share_white_noise_as_stated():
    impulse = torch.zeros(15, 15)
    impulse[7, 7] = 1
    bands = ops.split_bands(impulse)
    torch.testing.assert_close(sum(bands), impulse)
    assert [float(band.square().sum()) for band in bands] == pytest.approx(ops.BAND_NOISE_SHARES, rel=0.08)


def test_local_regression_is_least_squares_in_each_window():
    x, y = field(9, 9), field(9, 9, seed=1) + 2 * field(9, 9)
    regression = ops.LocalRegression.of(y, x)
    (slope,), (residual,), *_ = np.linalg.lstsq(x[3:6, 3:6].reshape(9, 1).numpy(), y[3:6, 3:6].flatten().numpy())
    assert float(regression.slope(ridge=0)[4, 4]) == pytest.approx(slope, rel=1e-4)
    assert float(regression.residual_energy(float(slope))[4, 4]) == pytest.approx(residual / 9, rel=1e-3)
    torch.testing.assert_close(ops.LocalRegression.of(y, 0 * x).slope(0.7), torch.full((9, 9), 0.7))
    assert np.allclose(ops.high_pass(x), x.numpy() - uniform_filter(x.numpy(), 3, mode="nearest"), atol=1e-5)


def test_a_table_is_interpolated_in_the_logarithm_and_held_at_its_ends():
    table = torch.tensor([0.0, 10, 30])
    assert [float(interpolate_log(table, (1, 4, 16), value)) for value in (0, 2, 8, 99)] == pytest.approx(
        [0, 5, 20, 30]
    )


def test_the_pyramid_holds_area_means_and_merges_back(texture):
    image, pyramid = mean_frame(texture), Pyramid(texture)
    parts = pyramid.split(image)
    torch.testing.assert_close(parts[-1], pooled(image, 4))
    torch.testing.assert_close(pyramid.merge(parts), image)


def test_the_network_is_the_residual_network_that_it_describes():
    network = GridNetwork(inputs=2, width=3, depth=1, outputs=2)
    w = {name: field(1, 1, int(np.prod(shape)), seed=len(name)).view(shape) for name, shape in network.shapes().items()}
    planes = field(2, 3, 3, seed=9)
    hidden = torch.einsum("oi,irc->orc", w["first"][..., 0, 0], planes) + w["first_bias"][:, None, None]
    inner = ((w["spread0"] * hidden).sum((1, 2, 3)) + w["spread0_bias"]).relu()
    centre = hidden[:, 1, 1] + w["mix0"][..., 0, 0] @ inner + w["mix0_bias"]
    torch.testing.assert_close(network(w, planes[None])[0, :, 1, 1], w["last"][..., 0, 0] @ centre + w["last_bias"])


def test_observations_become_planes_or_a_gap():
    assert read_observation(np.arange(64.0), (SIDE, SIDE))[0, 1, 0] == 8
    assert read_observation(np.arange(24).reshape(2, 4, 3), (SIDE, SIDE))[:, 0, 1].tolist() == [3, 4, 5]
    assert read_observation(np.full((8, 8), np.nan), (SIDE, SIDE)) is None
    with pytest.raises(DyntexError, match="grey levels"):
        read_observation(np.full((8, 8), 65535), (SIDE, SIDE))


@pytest.mark.parametrize("order", range(3))
def test_haar_differences_keep_white_noise_and_remove_a_ramp(order):
    assert float(haar_differences(field(20, 40, 40), order).var()) == pytest.approx(1, rel=0.05)
    ramp = torch.arange(6.0)[:, None] + 3 * torch.arange(6.0) + torch.arange(4.0)[:, None, None]
    assert haar_differences(ramp, order).abs().max() < 1e-5


@pytest.mark.parametrize("noise", [1, 6])
def test_the_noise_is_told_from_motion_of_known_strength_and_from_an_object(noise):
    motion = torch.zeros(32, 32)
    motion[8:] = 10  # Three quarters of the frame move by more than the noise.
    estimator = NoiseEstimator(motion[1:, 1:].square().expand(3, -1, -1), torch.zeros(1, 32, 32))
    for k in range(30):
        frame = noise * field(1, 32, 32, seed=k) + motion * field(1, 32, 32, seed=100 + k)
        frame[0, :3, k : k + 3] += 100
        estimator.update(frame)
    assert estimator.estimate() == pytest.approx(noise, rel=0.13)


def test_a_clipped_value_becomes_the_mean_of_the_tail(texture):
    margins = torch.tensor([0.0, 1, 3])
    assert np.allclose(clipped_excess(margins), truncnorm.mean(margins, np.inf) - margins.numpy(), atol=1e-4)
    black = [(8 * field(1, 32, 32, seed=seed)).clamp_min(0) for seed in range(30)]
    assert black[-1].mean() > 3
    assert abs(preprocessed(texture, black, noise=8)[-1].observation.planes.mean()) < 0.8


def test_a_lost_value_becomes_its_recent_mean(texture):
    frames = [torch.full((1, 8, 8), 50.0) for _ in range(30)]
    frames[-1][0, 2, 3] = torch.nan
    torch.testing.assert_close(preprocessed(texture, frames, 0)[-1].observation.planes, frames[0], atol=0.01, rtol=0)


@pytest.mark.parametrize(("scale", "octaves", "side"), [(16, 0, 8), (4, 0, 32), (2, 1, 32), (1, 2, 32)])
def test_a_stream_is_split_at_quarter_resolution(scale, octaves, side, texture):
    observation = preprocessed(texture, [pooled(mean_frame(texture), scale)], noise=0)[0].observation
    assert len(observation.octaves) == octaves and not observation.grid.format.colour  # The toy scene is grey.
    torch.testing.assert_close(observation.on_grid, pooled(mean_frame(texture)[:1], SIDE // side))


def test_a_camera_that_turns_grey_stays_so_through_a_gap(texture):
    grey = pooled(mean_frame(texture), 4)
    colour = grey + torch.tensor([20.0, 0, -20])[:, None, None]
    states = preprocessed(texture, [colour, grey, None, colour], noise=1)
    assert [state.monochrome for state in states] == [False, True, True, False]


def test_an_untrained_models_statistics_are_those_of_its_samples(texture):
    latents = torch.zeros(4000, 4)
    for k, white in enumerate(field(4000, 4)):
        latents[k] = 0.9 * latents[k - 1] + 0.19**0.5 * white
    frames = torch.tensordot(latents, pooled(texture.quarter_luma_loadings, 2), 1)
    statistics = untrained_parameters(texture).statistics
    for order, variance in enumerate(statistics.haar_variance_8x):
        assert float(variance.mean()) == pytest.approx(float(haar_differences(frames, order).square().mean()), rel=0.1)
    flicker = ops.high_pass(pooled(frames, 2)).diff(dim=0).square().mean()
    assert float(statistics.flicker_variance) == pytest.approx(float(flicker), rel=0.1)
