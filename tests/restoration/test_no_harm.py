"""Nothing is added where the scene has nothing: not on a plain surface, not under a camera fault, and not in a gap."""

import warnings

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, map_coordinates

import dyntex
from footage import LUMA, backdrop, live, noisy, psnr, rms, shrunk, step_sizes, traffic

pytestmark = pytest.mark.filterwarnings("ignore:the footage does not fit", "ignore:.*duplicate")


@pytest.fixture(scope="module")
def street():
    return traffic(400, 128, 128)


@pytest.fixture(scope="module")
def street_model(street, trained_once):
    path = trained_once("traffic", lambda: dyntex.TextureModel.fit(street[:240], factors=12, device="cpu"))
    return dyntex.TextureModel.load(path)


def enlarged(y, side=128):
    planes = torch.from_numpy(y).permute(0, 3, 1, 2)
    return torch.nn.functional.interpolate(planes, (side, side), mode="bicubic").permute(0, 2, 3, 1).numpy()


def fine_detail(frames):
    grey = frames @ LUMA
    return rms(grey - gaussian_filter(grey, (0, 1.5, 1.5)))


@pytest.mark.slow
def test_a_model_says_how_much_is_texture(street_model, rippled_model):
    assert street_model.info()["texture_share"] < 0.05
    assert rippled_model.info()["texture_share"] == pytest.approx(0.75, abs=0.12)


@pytest.mark.parametrize("filter", ["kalman", "natural"])
def test_a_full_size_stream_that_lacks_nothing_comes_out_as_it_went_in(filter, rippled_model, rippled):
    assert rms(live(rippled_model, rippled[240:270], filter=filter, noise=0) - rippled[240:270]) < 0.5


@pytest.mark.parametrize(("scale", "noise"), [(4, 2), (2, 0), (1, 0)])
def test_a_plain_object_shows_neither_ripples_nor_the_scene_behind_it(scale, noise, rippled_model, rippled):
    truth = rippled[240:290].copy()
    truth[10:, 16:120, 8:120] = (120, 125, 130)
    inside = np.s_[-10:, 36:100, 28:100]
    y = noisy(shrunk(truth, scale), noise)
    shown = live(rippled_model, y, noise=noise)
    assert fine_detail(shown[inside]) < fine_detail(enlarged(y)[inside]) + 0.1 * fine_detail(rippled[inside])


def shaken(frames):
    shifts = np.random.default_rng(0).integers(-3, 4, (len(frames), 2))
    return np.stack([np.roll(frame, shift, (0, 1)) for frame, shift in zip(frames, shifts, strict=True)])


def zoomed(frames):
    places = (np.mgrid[:128, :128] - 63.5) / 1.08 + 63.5  # as far at the edge as 2% of 512 pixels
    return np.array([[map_coordinates(c, places) for c in frame.transpose(2, 0, 1)] for frame in frames]).transpose(
        0, 2, 3, 1
    )


def blurred(frames):
    return gaussian_filter(frames, (0, 2.5, 2.5, 0))


@pytest.mark.parametrize("scale", [4, 2])
@pytest.mark.parametrize("fault", [shaken, zoomed, blurred])
@pytest.mark.slow
def test_a_camera_fault_falls_back_to_the_stream_within_a_second_and_is_reported(fault, scale, street_model, street):
    truth = street[240:310].astype(float)
    truth[20:] = fault(truth[20:])
    y = noisy(shrunk(truth, scale), 1)
    restorer = dyntex.Restorer(street_model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for one in y[:20]:
            restorer.step(one)
    with pytest.warns(dyntex.DyntexWarning, match="does not fit"):
        for one in y[20:50]:
            restorer.step(one)
    shown = np.stack([restorer.step(one) for one in y[50:]])
    assert rms(shown - truth[50:]) < rms(enlarged(y[50:]) - truth[50:]) + 0.29  # the rounding to bytes
    assert fine_detail(shown) < 1.2 * fine_detail(truth[50:])


@pytest.mark.slow
def test_a_squeezed_stream_of_any_shape_is_taken_if_it_shows_the_scene(street_model, street):
    squeezed = street[240:260].reshape(20, 64, 2, 32, 4, 3).mean((2, 4))
    assert psnr(live(street_model, squeezed, noise=0), street[240:260]) > psnr(enlarged(squeezed), street[240:260]) + 1
    with pytest.raises(dyntex.DyntexError, match="of its own shape"):
        live(street_model, backdrop(32, 64, seed=9)[None])


@pytest.mark.parametrize("filter", ["kalman", "natural"])
@pytest.mark.parametrize("scale", [16, 4, 2])
@pytest.mark.slow
def test_in_a_gap_a_car_fades_and_none_appears(scale, filter, street_model, street):
    y = noisy(shrunk(street[240:328], scale), 1)
    shown = live(street_model, [*y, *[None] * 200], filter=filter, noise=1)
    strays = np.abs((shown - street[20]) @ LUMA).max((1, 2))
    assert strays[87] > 60 and strays[88 + 30 :].max() < 25


@pytest.mark.slow
def test_a_car_that_comes_after_a_gap_shows_at_once(street_model, street):
    shown = live(street_model, shrunk(street[240:330], 2), range(60, 86), noise=0)
    assert rms(shown[86] - street[326]) < 0.3 * rms(street[326] - street[20].astype(float))


@pytest.mark.slow
def test_a_long_gap_ends_as_it_began_and_does_not_loop(rippled_model, rippled):
    shown = live(rippled_model, [*noisy(shrunk(rippled[240:], 4)), *[None] * 900])[60:, ::2, ::2]
    early, late = shown[50:200], shown[-150:]
    assert step_sizes(late).mean() == pytest.approx(step_sizes(early).mean(), rel=0.1)
    assert step_sizes(late).mean() == pytest.approx(step_sizes(rippled[240:, ::2, ::2]).mean(), rel=0.3)
    assert fine_detail(late) == pytest.approx(fine_detail(early), rel=0.1)
    distances = [rms(shown[300:500:10] - shown[300 + lag : 500 + lag : 10]) for lag in range(30, 400)]
    assert min(distances) > 0.6 * np.median(distances)
