"""The warnings about a training clip: each fault is found and located, and healthy footage gets none."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from scipy import ndimage

import dyntex
from dyntex.texture.clock import find_clock
from footage import backdrop, waves


def fit(pixels, **options):
    return dyntex.TextureModel.fit(np.asarray(pixels).astype(np.uint8), **{"detail": False, "device": "cpu"} | options)


def warnings_of(clip, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dyntex.TextureModel.fit(clip, factors=2, detail=False, device="cpu", **options)
    return [str(one.message) for one in caught]


def test_a_still_clip_is_refused():
    flicker = np.random.default_rng(0).integers(-1, 2, (30, 32, 32, 3))
    with pytest.raises(dyntex.DyntexError, match="still clip"):
        fit(backdrop(32, 32) + flicker)


def spoil(kind):
    frames = waves(90, 128, 128).astype(float)
    if kind == "cut":
        frames[60:] = waves(30, 128, 128, seed=5)
    if kind == "fade":
        frames[60:] *= np.linspace(1, 0.1, 30)[:, None, None, None]
    if kind == "pan":
        wide = backdrop(260, 128, blur=2)
        frames += np.stack([wide[:, 3 * max(0, k - 60) :][:, :128] for k in range(90)]) - backdrop(128, 128)
    return frames.clip(0, 255)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("cut", "cut at frame 60.*--frames 10:60"),
        ("fade", r"fades .* frames 6\d:90"),
        ("pan", r"moves in frames [56]\d:"),
    ],
)
def test_spoilt_footage_gets_a_warning_that_says_where(kind, message):
    with pytest.warns(dyntex.DyntexWarning, match=message):
        fit(spoil(kind), factors=4, frames="10:")


def test_healthy_footage_gets_no_warning():
    assert not warnings_of(waves(90, 128, 128))


def shaken(frames, pixels, start=0):
    """From frame `start` on, each frame is moved by a random shift with this standard deviation."""
    shifts = pixels * np.random.default_rng(0).standard_normal((len(frames), 2))
    shifts[:start] = 0
    moved = [ndimage.shift(frame, (*shift, 0), order=1) for frame, shift in zip(frames, shifts, strict=True)]
    return np.stack(moved)[:, 16:-16, 16:-16]


@pytest.mark.parametrize("pixels", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_a_clip_that_shakes_throughout_is_said_to_and_no_stretch_is_advised(pixels):
    [message] = warnings_of(shaken(waves(90, 128, 128), pixels))
    assert "shakes throughout" in message and "--frames" not in message


@pytest.mark.slow
def test_a_clip_that_starts_to_shake_is_advised_its_steady_part():
    [message] = warnings_of(shaken(waves(120, 128, 128), 1.5, start=50))
    assert 44 <= int(message.rpartition("--frames 0:")[2]) <= 50


def test_a_wave_that_rolls_in_is_no_motion_of_the_camera():
    frames = np.repeat(backdrop(128, 128, blur=12)[None], 60, 0)
    frames[:, :30] += 60  # the sky, over a horizon
    foam = 2 * (backdrop(128, 300, seed=1, blur=2) - 125)
    for k, frame in enumerate(frames):
        frame[48:104] += foam[240 - 4 * k :][:56]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(frames.clip(0, 255), factors=4)


def test_a_calm_stretch_beside_a_lively_one_is_not_taken_for_duplicates():
    frames = waves(240, 64, 64)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(np.concatenate([frames[:60], frames[60::6]]), factors=4).info()["distinct_frames"] == 90


def calm(seconds, fps):
    """Frames at quarter resolution, with a little noise."""
    return np.random.default_rng(0).integers(98, 103, (int(seconds * fps) + 1, 3, 32, 40)).astype(np.uint8)


@pytest.mark.parametrize("fps", [Fraction(10), Fraction(30000, 1001)], ids=["10", "29.97"])
@pytest.mark.parametrize("phase", [0, 0.45, 0.95])
def test_a_clock_is_found_at_any_rate_and_moment(fps, phase):
    frames = calm(6, fps)
    digits = np.random.default_rng(1).integers(0, 256, (8, 1, 3, 2))
    frames[:, :, 20:23, 30:32] = digits[(np.arange(len(frames)) / float(fps) + phase).astype(int)]
    region = find_clock(frames, fps, (160, 128))
    assert region.x <= 120 and region.x + region.width >= 128 and 68 <= region.y <= 80 and 12 <= region.height <= 32


def test_breaking_waves_that_come_whole_seconds_apart_are_no_clock():
    frames = calm(10, 10)
    for second in (0, 2, 3, 6, 8):
        frames[10 * second + 4, :, 20:23, 30:32] = 250
    assert find_clock(frames, Fraction(10), (160, 128)) is None


@pytest.mark.parametrize("frames", ["0:100", "150:250"])
def test_real_surf_has_no_clock_and_no_shake(frames, clips):
    assert not warnings_of(clips / "texture" / "surf.mp4", size=128, frames=frames)
