"""The stages that filter the latents, upsample the foreground and compose the picture."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import dyntex
from dyntex.restoration.latent.images import FineLoadingsConfig, LatentImages
from dyntex.restoration.latent.kalman import LatentKalmanConfig, LatentKalmanFilter
from dyntex.restoration.latent.perceptual import LatentOnlyComposition, LivePerceptualFilter, PlannedPerceptualFilter
from dyntex.restoration.parameters import CORRECTOR_NETWORK
from dyntex.restoration.pyramid import Picture, Pyramid
from dyntex.restoration.state import BlockPrediction, FrameState
from dyntex.restoration.untrained import untrained_parameters
from dyntex.restoration.upsample.back_projection import BackProjection, BackProjectionConfig
from dyntex.restoration.upsample.blocks import blocks_to_images, images_to_blocks
from dyntex.restoration.upsample.composition import Composition, CompositionConfig
from dyntex.restoration.upsample.corrector import CorrectorConfig, NetworkCorrection, ObservationHistory
from dyntex.restoration.upsample.decoding import DecodingConfig, LatentDecoding
from dyntex.restoration.upsample.regression import BlockRegression, RegressionConfig
from dyntex.restoration.upsample.smoothing import SmoothingConfig, TemporalSmoothing
from toy import (
    BLOCKS,
    FPS,
    QUARTER,
    SIDE,
    background_of,
    field,
    foreground_of,
    grid_of,
    mean_frame,
    pooled,
    run,
    toy_texture,
)

ONES, ZERO = torch.ones(QUARTER), torch.zeros(3, *QUARTER)
LATENTS = torch.tensor([1.0, -2, 0.5, 1])
RESIDUAL_VARIANCE = torch.linspace(1, 3, 64)


@pytest.fixture(scope="module")
def texture():
    return toy_texture(amplitude=5)


@pytest.fixture(scope="module")
def images(texture):
    return LatentImages(texture, Pyramid(texture), torch.ones(3, 1, 1), 1.0, FineLoadingsConfig(dropped_share=0))


@pytest.fixture(scope="module")
def background(texture):
    return background_of(Picture(*Pyramid(texture).split(mean_frame(texture))))


@pytest.fixture(scope="module")
def stream(texture):
    """Return twelve observations with a gap of three, as an array with NaN and as states."""
    y, grid = 5 * field(12, *BLOCKS), grid_of(texture, 16, colour=False)
    y[5:8] = torch.nan
    return y.flatten(1), [FrameState(FPS) if one.isnan().any() else foreground_of(one[None], grid, 2.0) for one in y]


def test_the_latent_filter_is_the_textbook_kalman_filter_with_damped_dynamics(texture, stream):
    y, states = stream
    results = run([LatentKalmanFilter(texture, RESIDUAL_VARIANCE, 10.0, LatentKalmanConfig())], states)
    a, C, R = 0.85 * 0.9, texture.C.double().numpy(), np.diag(RESIDUAL_VARIANCE + 2 + 2**2 + 0.01)
    x, P = np.zeros(4), np.eye(4)
    for observation, result in zip(y.numpy(), results, strict=True):
        x, P = a * x, a**2 * P + (1 - a**2) * np.eye(4)
        if result.foreground is not None:
            K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
            x, P = x + K @ (observation - C @ x), P - K @ C @ P
            assert np.allclose(result.latents, x, atol=1e-5)


@pytest.mark.parametrize("name", ["tic", "pkf", "stationary", "pkf-terminal", "optimal", "optimal-terminal"])
def test_each_of_the_papers_filters_gives_the_latents_of_its_public_class(name, texture, stream):
    y, states = stream
    R = (RESIDUAL_VARIANCE + 2 + 2**2 + 0.01).double()
    system = dyntex.LinearSystem(texture.A, 0.19 * torch.eye(4).double(), texture.C.double(), R, torch.eye(4).double())
    if name in ("tic", "pkf", "stationary"):
        stage = LivePerceptualFilter(name, texture, RESIDUAL_VARIANCE, 2.0, seed=3)
        public = (dyntex.PerSampleFilter if name == "tic" else dyntex.StationaryPerceptualFilter)(system)
    else:
        stage = PlannedPerceptualFilter(name, texture, RESIDUAL_VARIANCE, 10.0, seed=3)
        stage.plan(states)
        kind = dyntex.PerceptualKalmanFilter if name == "pkf-terminal" else dyntex.OptimalPerceptualFilter
        public = kind(system, 12, y[:, 0].isfinite(), weights="total" if name == "optimal" else "terminal")
    latents = torch.stack([state.latents for state in run([stage], states)])
    torch.testing.assert_close(latents, public.run(y, seed=3), atol=5e-3, rtol=0)


def test_the_papers_filters_show_the_models_own_frame(texture, images, background):
    state = LatentOnlyComposition(images, ONES).step(FrameState(FPS, background=background, latents=LATENTS))
    expected = texture.decode(LATENTS[None])[0].permute(2, 0, 1)
    error = Pyramid(texture).merge(state.picture) - expected
    assert error.square().mean().sqrt() < 0.03 * (expected - mean_frame(texture)).std()


@pytest.mark.parametrize(("sign", "confidence"), [(1, 1), (-1, 0)])
def test_the_latents_are_trusted_only_if_a_fine_stream_confirms_them(sign, confidence, texture, background):
    image = pooled(texture.decode(LATENTS[None])[0].permute(2, 0, 1) - mean_frame(texture), 4)
    state = foreground_of(sign * image, grid_of(texture), 1.0, latents=LATENTS, background=background)
    state = LatentDecoding(texture, torch.full((3,), 0.5), DecodingConfig()).step(state)
    torch.testing.assert_close(state.estimate, image, atol=0.05, rtol=0)
    assert float(state.confidence.mean()) == pytest.approx(confidence, abs=0.01)
    torch.testing.assert_close(state.fine_weight, 0.5 * state.confidence)


def test_blocks_hold_each_colour_of_each_square():
    frames = field(2, 3, 8, 12)
    assert torch.equal(images_to_blocks(frames)[4, 1], frames[1, :, 4:8, 4:8].flatten())
    assert torch.equal(blocks_to_images(images_to_blocks(frames), 2), frames)


def test_the_regression_reads_the_features_that_it_lists(texture):
    weights = torch.zeros(3, 64, 43, 48, dtype=torch.int8)
    weights[:, :, 5, :16] = 2  # Red copies the present y of the block to the right.
    weights[:, :, 9 + 4, 16:32] = 2  # Green copies the block's own y of the frame before.
    weights[:, :, 40, 32:] = 2  # Blue copies the mean red of the latents' image.
    parameters = replace(
        untrained_parameters(texture).regression,
        weights=weights,
        weight_scales=torch.full((3, 64, 43, 1), 0.5),
        latent_gain=torch.full((3, 64), 0.25),
    )
    y, image, grid = field(2, 1, *BLOCKS), field(3, *QUARTER, seed=1), grid_of(texture, 16, colour=False)
    states = [foreground_of(one, grid, 2.0, estimate=image) for one in y]
    red, green, blue = pooled(
        run([BlockRegression(texture, parameters, RegressionConfig())], states)[1].estimate - image / 4, 4
    )
    torch.testing.assert_close(red[:, :-1], y[1, 0, :, 1:])
    torch.testing.assert_close(green, y[0, 0])
    torch.testing.assert_close(blue, pooled(image, 4)[0])

    # After a stretch of a finer stream, which the regression skips, the y from before it is not the last frame's.
    states.insert(1, foreground_of(image, grid_of(texture), 2.0, estimate=image))
    last = run([BlockRegression(texture, parameters, RegressionConfig())], states)[-1]
    torch.testing.assert_close(pooled(last.estimate - image / 4, 4)[1], y[1, 0])


def test_the_history_holds_differences_at_each_lag_and_forgets_them_in_a_gap():
    history = ObservationHistory()
    for k in range(12):
        planes = history.push(torch.full((1, 1), float(k)), torch.full((1, 1), -7.0))
    assert planes.flatten()[[0, 1, 2, 3, 4, 5, 9]].tolist() == [11, 1, 2, 3, 5, 8, -7]
    history.reset()
    assert history.push(torch.ones(1, 1), torch.zeros(1, 1)).flatten().tolist() == [1] + [0] * 9


def test_the_corrector_adds_its_networks_output(texture):
    weights = {name: torch.zeros(shape) for name, shape in CORRECTOR_NETWORK.shapes().items()}
    weights["first"][0, 96] = 1  # This input is y, and it is passed on to every output.
    weights["last"][:, 0] = 1
    stage = NetworkCorrection(texture, replace(untrained_parameters(texture), corrector=weights), CorrectorConfig())
    y, image = field(1, *BLOCKS), field(1, 3, *QUARTER, seed=1)
    prediction = BlockPrediction(None, ZERO + 7, images_to_blocks(image))
    state = foreground_of(y, grid_of(texture, 16, colour=False), 2.0, latents=LATENTS, block_prediction=prediction)
    corrected = image[0] + torch.kron(y[0], torch.ones(4, 4))
    torch.testing.assert_close(stage.step(state).estimate, (64 * corrected + 6 * 7) / 70)  # The frame has 64 blocks.


@pytest.mark.parametrize(("motion", "kept"), [(0, (0, 0.3)), (30, (0.999, 1.001))])
def test_smoothing_calms_noise_on_a_still_scene_and_leaves_a_lively_one(motion, kept, texture):
    y, grid = 5 * field(30, 1, *BLOCKS) + motion * field(30, 1, *BLOCKS, seed=1), grid_of(texture, 16, colour=False)
    estimates = torch.kron(y, torch.ones(1, 3, 4, 4))
    states = [foreground_of(one, grid, 5.0, estimate=e, latents=LATENTS) for one, e in zip(y, estimates, strict=True)]
    stage = TemporalSmoothing(torch.tensor([2.0 * motion**2 + 0.1]), SmoothingConfig())
    smoothed = torch.stack([state.estimate for state in run([stage], states)])
    assert kept[0] < smoothed[15:].diff(dim=0).std() / estimates[15:].diff(dim=0).std() < kept[1]


def back_projected(texture, state, frames=1):
    stage = BackProjection(untrained_parameters(texture).statistics, BackProjectionConfig())
    return run([stage], [state] * frames)[-1].estimate


@pytest.mark.parametrize("scale", [16, 8])
def test_back_projection_makes_the_estimate_agree_with_a_noiseless_stream_and_keeps_its_detail(scale, texture):
    y, estimate = 10 * field(3, SIDE // scale, SIDE // scale), field(3, *QUARTER, seed=1)
    state = foreground_of(y, grid_of(texture, scale), confidence=ONES)
    corrected = back_projected(texture, replace(state, estimate=estimate))
    torch.testing.assert_close(pooled(corrected, scale // 4), y, atol=0.01, rtol=0)
    assert (corrected - back_projected(texture, replace(state, estimate=ZERO))).std() > 0.8


def test_back_projection_leaves_noise_out_and_lets_an_object_in(texture):
    y = 3 * field(3, *QUARTER)
    y[:, :8, :8] += 60
    corrected = back_projected(texture, foreground_of(y, grid_of(texture), 3.0, estimate=ZERO, confidence=ONES))
    assert corrected[:, 16:].std() < 0.25 * 3 and float(corrected[:, :6, :6].mean()) == pytest.approx(60, rel=0.03)


@pytest.mark.parametrize(
    ("shown", "noise", "expected"),
    [(1, 0, 1), (0.5, 0, 1), (0, 0, 0), (1, 3, 1)],
    ids=["faithful", "weakened by a codec", "covered", "noisy"],
)
def test_a_streams_octave_is_fused_with_the_backgrounds(shown, noise, expected, texture, images):
    octave = 12 * field(1, 64, 64).expand(3, -1, -1)
    background = background_of(Picture(torch.zeros(1, SIDE, SIDE), octave, ZERO))
    other = 0 if shown else 12 * field(1, 64, 64, seed=2)
    own = shown * octave + other + 0.75**0.5 * noise * field(3, 64, 64, seed=1)
    state = foreground_of(ZERO, grid_of(texture, 2), float(noise), background=background, estimate=ZERO + 3)
    state = replace(state, observation=replace(state.observation, octaves=[own]))
    picture = Composition(images, CompositionConfig()).step(state).picture
    assert (picture.half_octave - expected * octave - other).std() < 0.5 and (picture.quarter == 3).all()
