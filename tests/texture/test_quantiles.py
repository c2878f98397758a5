"""The natural rendering, on a scene whose pixels are far from Gaussian."""

import warnings

import numpy as np
import pytest
import torch

import dyntex
from footage import LUMA, octave_ratios, read_video, ripples, rms, step_sizes


@pytest.fixture(scope="module")
def foam():
    """Dark water, on which white crests come and go."""
    height = ripples(300, 64) @ LUMA
    crests = 1 / (1 + np.exp(-(height - height.mean(0) - 18) / 5))
    return np.rint([30, 50, 70] + crests[..., None] * [215, 195, 170]).astype(np.uint8)


@pytest.fixture(scope="module")
def foam_model(foam, trained_once):
    def train():
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", ".* fades or changes exposure"
            )  # The crests fill much of so small a frame.
            return dyntex.TextureModel.fit(foam, factors=16, device="cpu")

    return dyntex.TextureModel.load(trained_once("foam", train))


def impossible(frames, real):
    frames = np.asarray(frames)
    return ((frames < real.min(0) - 10.0) | (frames > real.max(0) + 10.0)).any(-1).mean()


def test_it_shows_only_colours_that_the_scene_had(foam_model, foam):
    latents = foam_model.system().sample(200)[0][0]
    assert impossible(foam_model.decode(latents), foam) > 0.03
    assert impossible(foam_model.render(latents), foam) == 0
    assert impossible(foam_model.render(10 * latents), foam) == 0


def test_it_has_no_memory_and_no_noise(foam_model):
    latents = torch.randn(2, 40, 16, generator=torch.Generator().manual_seed(0))
    whole = foam_model.render(latents)
    assert whole.shape == (2, 40, 64, 64, 3)
    assert torch.allclose(foam_model.render(latents[1, 7]), whole[1, 7], atol=0.01)
    assert torch.equal(foam_model.render(latents), whole)


@pytest.mark.slow
def test_the_pkf_keeps_the_truths_pixel_statistics_and_kalman_comes_to_rest(foam_model):
    system = foam_model.system()
    truth, y = system.sample(80, 1200)
    observed = np.arange(80) < 10

    def statistics(states):
        frames = foam_model.render(states[:, -2:]).numpy()
        return np.array([frames.mean(), frames[:, 1].std(0).mean(), rms(frames[:, 1] - frames[:, 0])])

    expected = statistics(truth)
    assert statistics(dyntex.PerceptualKalmanFilter(system, 80, observed).run(y)) == pytest.approx(expected, rel=0.05)
    assert statistics(dyntex.KalmanFilter(system, 80, observed).run(y))[2] < 0.1 * expected[2]


def test_synthesize_adds_the_detail_that_the_factors_lack(foam_model, foam, tmp_path):
    def made(**options):
        dyntex.synthesize(foam_model, tmp_path / "new.mkv", steps=120, crf=1, force=True, **options)
        return read_video(tmp_path / "new.mkv", 64, 64)

    bare, default = (octave_ratios(made(realism=realism), foam)[1][:3] for realism in (0, None))
    assert bare[0] < 0.5 and default.min() > 0.6 and default.max() < 1.3


@pytest.mark.slow
def test_a_loop_is_seamless_with_its_detail(foam_model, tmp_path):
    ratios = []
    for seed in range(4):
        dyntex.synthesize(foam_model, tmp_path / "new.mkv", steps=60, crf=1, force=True, loop=True, seed=seed)
        frames = read_video(tmp_path / "new.mkv", 64, 64)
        ratios.append(rms(frames[0] - frames[-1]) / np.median(step_sizes(frames)))
    assert 0.7 < np.mean(ratios) < 1.3
