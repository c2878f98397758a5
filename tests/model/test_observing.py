"""`observe` and `system` describe the same observation, for the camera and for a user's own degradation."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from torch.nn import functional

import dyntex
import standin
from dyntex.texture.camera import Camera
from footage import LUMA, psnr, rms, shrunk, waves
from oracles import assert_close

MODELS = Path(__file__).parents[1] / "models"
MASK = torch.rand(64, 96, generator=torch.Generator().manual_seed(0)) < 0.3


def blur(frames):
    return gaussian_filter(frames.numpy(), (0, 0, 2, 2))


def darken_in_place(frames):
    return frames.mul_(0.01).sub_(40)[:, :, ::3, ::5]


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("scale", [32, 16, 4, 1])
def test_an_observation_is_the_area_mean_plus_the_cameras_noise(scale, colour, model, scene):
    means = shrunk(scene[:5], scale)
    assert_close(
        model.observe(scene[:5], 0, scale=scale, colour=colour),
        (means if colour else means @ LUMA).reshape(5, -1),
        1e-6,
    )
    if scale < 32:
        camera = Camera(3, 7, scale, colour)
        sent = np.stack([camera.capture(frame).ravel() for frame in scene[:5]])
        assert np.array_equal(model.observe(scene[:5], 3, 7, scale=scale, colour=colour), sent)


def test_the_noise_has_its_level_and_follows_the_seed(model, scene):
    clean, one, other = (model.observe(scene[:20], noise, seed, scale=2) for noise, seed in [(0, 0), (3, 0), (3, 1)])
    assert rms(one - clean) == pytest.approx(3, rel=0.02) and rms(one - other) == pytest.approx(3 * 2**0.5, rel=0.02)


def test_frames_may_be_grey_channels_first_or_batched(model, scene):
    frames = scene[:4]
    expected = model.observe(frames, 0)
    assert torch.equal(model.observe(torch.from_numpy(frames).permute(0, 3, 1, 2).double(), 0), expected)
    assert torch.equal(model.observe(frames.reshape(2, 2, 64, 96, 3), 0), expected.view(2, 2, -1))
    assert torch.equal(model.observe(frames[0], 0), expected[0]) and model.observe(frames[:0]).shape == (0, 24)
    grey = frames[..., 0]
    for form in (grey, grey[..., None], grey[:, None]):
        assert_close(model.observe(form, 0), shrunk(frames, 16)[..., 0].reshape(4, -1), 1e-6)
    with pytest.raises(dyntex.DyntexError, match="one RGB frame or three grey"):
        model.observe(grey[:3])
    with pytest.raises(dyntex.DyntexError, match=r"\(\.\.\., 64, 96, 3\), got \(4, 32, 96, 3\)"):
        model.observe(frames[:, :32])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"colour": True},
        {"scale": 5},
        {"scale": 1, "colour": True},
        {"degradation": lambda frames: blur(frames) * MASK.numpy()},
        {"degradation": lambda frames: frames[..., MASK]},
        {"degradation": lambda frames: functional.interpolate(frames, scale_factor=0.3, mode="bicubic") / 255},
        {"degradation": lambda frames: frames.mean((1, 2, 3))},
        {"degradation": darken_in_place},
    ],
)
def test_the_system_predicts_the_observation_of_the_models_own_frames(options, model):
    latents = torch.randn(6, 12, generator=torch.Generator().manual_seed(0))
    frames = model.decode(latents)
    system = model.system(3, **options)
    assert_close(latents.double() @ system.C.T + system.offset, model.observe(frames, 0, **options), 1e-5)
    assert torch.equal(frames, model.decode(latents)) and set(system.R.tolist()) == {9}


@pytest.mark.parametrize(
    ("degradation", "message"),
    [
        (lambda frames: frames.clamp(0, 255), "must be affine"),
        (lambda frames: frames.round(), "must be affine"),
        (lambda frames: functional.avg_pool2d(frames, 32).abs() ** 0.95, "must be affine"),
        (lambda frames: functional.max_pool2d(frames, 2), "must be affine"),
        (lambda frames: frames / frames.mean((1, 2, 3), keepdim=True), "must be affine"),
        (lambda frames: frames.masked_fill(MASK, torch.nan), "not finite"),
        (lambda frames: frames + 0.1 * torch.randn_like(frames), "it is random"),
        (lambda frames: frames.flip(3) if torch.rand(()) < 0.5 else frames, "it is random"),
        (lambda frames: frames - frames.mean(0), "with the batch that it is in"),
        (lambda frames: frames.flatten(), r"for each frame, as \(N, ...\)"),
        (lambda frames: None, "returned NoneType"),
        ("blur", "must be a function"),
    ],
)
def test_a_degradation_that_is_no_fixed_affine_function_is_refused(degradation, message, model, scene):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        with pytest.raises(dyntex.DyntexError, match=message):
            model.system(degradation=degradation)
        with pytest.raises(dyntex.DyntexError, match=message):
            model.observe(scene[:2], degradation=degradation)


def test_other_mistakes_are_named_and_a_users_exception_passes(model):
    with pytest.raises(dyntex.DyntexError, match="cannot be combined with scale=4"):
        model.system(scale=4, degradation=blur)
    with pytest.raises(dyntex.DyntexError, match=r"scale must be a whole number .* got 0\.5"):
        model.system(scale=0.5)
    with pytest.raises(ZeroDivisionError):
        model.system(degradation=lambda frames: 1 / 0)


def restored(model, truth, calibrated, **options):
    system = model.system(2, calibrated=calibrated, **options)
    return model.decode(dyntex.KalmanFilter(system).run(model.observe(truth, 2, **options))).numpy()


@pytest.fixture(scope="module")
def rough():
    """Smooth random fields that drift. They vary in far more ways than a model has factors, as real water does."""
    field = gaussian_filter(np.random.default_rng(0).standard_normal((400, 64, 64)), (3, 5, 5), mode="wrap")
    return np.rint(128 + 25 * field / field.std()).clip(0, 255).astype(np.uint8)[..., None].repeat(3, 3)


@pytest.fixture(scope="module")
def rough_model(rough):
    return dyntex.TextureModel.fit(rough[:200], factors=14, detail=False, device="cpu")


@pytest.mark.parametrize(
    "options", [{}, {"degradation": lambda frames: frames[:, :, 8::16, 8::16]}], ids=["16x", "16 pixels"]
)
def test_the_calibrated_system_beats_the_plain_one_and_the_mean_on_unseen_frames(options, rough_model, rough):
    truth = rough[220:]
    plain, calibrated = (psnr(restored(rough_model, truth, choice, **options), truth) for choice in (False, True))
    assert calibrated > plain + 0.5 and calibrated > psnr(rough_model.mean.numpy(), truth)


def test_calibration_follows_the_residual_of_unseen_frames_and_keeps_the_law_of_a_frame(rough_model, rough, tmp_path):
    rough_model.save(tmp_path / "model")
    plain, calibrated = rough_model.system(0), dyntex.TextureModel.load(tmp_path / "model").system(0, calibrated=True)
    assert all(torch.equal(getattr(plain, name), getattr(calibrated, name)) for name in ("C", "P0", "offset"))
    assert torch.equal(calibrated.R, rough_model.system(0, calibrated=True).R) and calibrated.R.min() > 0
    assert_close(calibrated.A @ calibrated.A.T + calibrated.Q, np.eye(14))
    assert 0.95 < calibrated.A.norm() / plain.A.norm() < 1
    truth = rough[220:]
    missed = rough_model.observe(truth, 0) - rough_model.observe(rough_model.decode(rough_model.encode(truth)), 0)
    assert 0.5 < calibrated.R.mean() / (5 * missed.square().mean()) < 2  # 5 allows for the residual's correlation


def test_calibration_counts_values_that_repeat_the_same_pixels_as_fewer(rough_model):
    def R(**options):
        return rough_model.system(0, calibrated=True, **options).R

    assert_close(
        R(degradation=lambda frames: functional.avg_pool2d(frames, 8).permute(0, 2, 3, 1)),
        R(scale=8, colour=True),
        1e-5,
    )
    once, repeated = (R(degradation=lambda frames, n=n: frames[:, :1, ::4, ::4].repeat(1, n, 1, 1)) for n in (1, 40))
    assert repeated.mean() / once.mean() == pytest.approx(40 / 2, rel=0.2)  # Redundancy counts beyond a margin of 2.


def test_an_earlier_file_can_be_calibrated():
    model, truth = dyntex.TextureModel.load(MODELS / "format-1.safetensors"), waves(200, 32, 32)[150:]
    assert (model.system(2, calibrated=True, scale=4).R > 4).all()
    assert psnr(restored(model, truth, True, scale=4), truth) > psnr(model.mean.numpy(), truth) + 3


def test_read_gives_the_frames_that_training_saw(model, clip, scene):
    frames = model.read(clip, frames="10:30")
    assert frames.dtype == torch.uint8 and np.array_equal(frames, scene[10:30])
    square = dyntex.TextureModel.fit(clip, size=32, factors=2, frames="0:20", detail=False, device="cpu")
    assert_close(square.read(clip, "0:20").float().mean(0), square.mean, 1e-6)
    assert rms(square.read(scene[:20]).numpy() - shrunk(scene[:20, :, 16:80], 2)) < 1.5


@pytest.mark.parametrize(
    "options", [{}, {"scale": 4, "colour": True}, {"degradation": lambda frames: frames[..., ::8] / 2}]
)
def test_another_device_gives_the_same_observations_and_system(options, model, scene):
    for on_cpu in (model, dyntex.TextureModel.from_arrays(model.mean, 2 * model.loadings, model.A, model.Q / 4)):
        moved = on_cpu.to(standin.DEVICE)
        y, system = moved.observe(scene[:3], **options), moved.system(calibrated=True, **options)
        assert y.device == system.C.device == standin.DEVICE
        assert_close(y.cpu(), on_cpu.observe(scene[:3], **options), 1e-6)
        assert_close(system.R.cpu(), on_cpu.system(calibrated=True, **options).R, 1e-5)
