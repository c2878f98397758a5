"""The small steps of training and rendering, each alone, on arrays with a known answer."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.stats
import torch

from dyntex.texture.calibration import held_out_ratio
from dyntex.texture.lighting import LightingEqualiser
from dyntex.texture.loadings import DenseLoadings, QuantisedLoadings
from dyntex.texture.motion_map import typical_motion
from dyntex.texture.quantile_fit import FrameSample
from dyntex.texture.quantiles import KNOTS, look_up
from dyntex.texture.similarity import shows_same_scene
from dyntex.texture.summary import summarise
from footage import LUMA, backdrop, rms, shrunk, waves
from oracles import assert_close


def test_the_summary_keeps_area_means_and_distances():
    frames = waves(20, 96, 64)
    summary = summarise(np.split(frames, 2), 3, (96, 64), seed=0)  # The clip turns out longer than expected.
    assert np.abs(summary.quarter_frames.transpose(0, 2, 3, 1) - shrunk(frames, 4)).max() <= 0.5
    estimated = np.linalg.norm(summary.sketch[10:] - summary.sketch[:10], axis=1)
    true = [rms(difference) for difference in shrunk(frames[10:], 4) - shrunk(frames[:10], 4)]
    assert estimated == pytest.approx(true, rel=0.12)


def test_the_held_out_ratio_is_the_missed_variance_over_the_explained():
    rng = np.random.default_rng(0)
    patterns = np.linalg.qr(rng.standard_normal((16, 6)))[0].T * np.array([60, 50, 10, 10, 10, 10])[:, None]
    blocks = 128 + (rng.standard_normal((400, 6)) @ patterns).reshape(400, 4, 4, 1)
    frames = np.rint(blocks).astype(np.uint8).repeat(16, 1).repeat(16, 2).repeat(3, 3)
    ratio = held_out_ratio(summarise([frames], 400, (64, 64), seed=0), factors=2)
    assert ratio == pytest.approx(4 * 10**2 / (60**2 + 50**2), rel=0.2)


def test_the_quantile_table_holds_each_pixels_quantiles_and_is_interpolated_linearly():
    frames = np.random.default_rng(0).permuted(np.tile(2 * np.arange(100)[:, None], 256), axis=0)
    sample = FrameSample(100, (16, 16))
    list(sample.collecting([frames.reshape(100, 16, 16, 1).repeat(3, 3).astype(np.uint8)]))
    table = sample.take_colours()[:, 0].flatten(1).T.float()
    quantiles = 200 * scipy.stats.norm.cdf(np.linspace(-2.5, 2.5, KNOTS)) - 1  # The values are uniform from 0 to 198.
    assert np.abs(table.numpy() - quantiles).max() < 4
    positions = np.array([-3, 0.25, 4.5, 9.9, 14], np.float32)
    assert_close(
        look_up(table[:1], torch.tensor(positions[None]))[0], np.interp(positions, range(KNOTS), table[0]), 1e-6
    )


def test_quantised_loadings_keep_the_luma_and_the_quarter_resolution_colour():
    W = torch.randn(32, 48, 3, 4, generator=torch.Generator().manual_seed(0))
    planes = W.permute(3, 0, 1, 2).numpy()
    quarter = torch.cat(list(DenseLoadings(W).quarter_chunks()))
    assert_close(quarter.permute(0, 2, 3, 1), shrunk(planes, 4), 1e-5)
    again = QuantisedLoadings.of(quarter, torch.from_numpy(planes @ LUMA).float()).dense.permute(3, 0, 1, 2).numpy()
    assert rms((again - planes) @ LUMA) / rms(planes @ LUMA) == pytest.approx(0.1, abs=0.015)  # 1% of the energy
    assert rms(shrunk(again - planes, 4)) < 0.1 * rms(quarter)


def test_the_motion_map_shows_a_texture_but_not_a_passing_object_or_a_change_of_light():
    frames = np.repeat(backdrop(48, 16, blur=1).transpose(2, 0, 1)[None], 100, 0)
    frames[..., :12] += 10 * np.random.default_rng(0).standard_normal((100, 1, 16, 12))
    frames[40:50, :, 4:12, 36:44] = 250
    frames *= np.linspace(1, 0.7, 100)[:, None, None, None]
    motion = typical_motion(frames.clip(0, 255), Fraction(10))
    assert motion.shape == (8, 24) and motion[:, :5].min() > 4 and motion[:, 10:].max() < 1


def test_a_scene_is_recognised_in_other_light_and_on_another_grid():
    picture, other = (torch.from_numpy(backdrop(128, 128, seed) @ LUMA).float() for seed in (0, 1))
    dusk = 0.3 * picture[::2, ::2] + torch.linspace(0, 80, 64)
    assert shows_same_scene(picture, dusk) and not shows_same_scene(other, dusk)
    assert not shows_same_scene(torch.full((32, 32), 7.3), torch.full((32, 32), 7.3))


def test_a_short_shot_is_brought_to_the_mean_of_a_long_one_whose_light_drifts():
    picture = np.rint(backdrop(16, 16, blur=1) + 40).astype(np.uint8)[None]
    long = [((picture + np.uint8(4 * (k >= 100))).repeat(2, 0), False) for k in range(400)]  # Its mean is 3 higher.
    dark = (picture - np.uint8(30)).repeat(2, 0)
    assert np.array_equal(LightingEqualiser([*long, (dark, True)], "clips").apply(dark, 800)[:1], picture + 3)


def test_a_batch_of_one_frame_is_not_paired_with_itself():
    frames = waves(9, 16, 16)
    sample = FrameSample(9, (16, 16))
    list(sample.collecting(np.split(frames, [1, 8])))
    assert len(sample.pairs.throughout) == 8 and all(rms(one - other) > 0.1 for one, other in sample.pairs.throughout)
