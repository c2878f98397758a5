"""Training takes frames in any form and of any depth, and the model remembers their range of values."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import dyntex
from dyntex.model.header import read_geometry
from footage import rms, waves

FRAMES = waves(40, 48, 32)


def fit(clip, **options):
    return dyntex.TextureModel.fit(clip, **{"size": "full", "factors": 3, "detail": False, "device": "cpu"} | options)


def planar():
    return torch.from_numpy(FRAMES).permute(0, 3, 1, 2)


@pytest.mark.parametrize(
    "form",
    [
        lambda: planar(),
        lambda: planar().float() / 255,
        lambda: list(FRAMES),
        lambda: (frame for frame in FRAMES),
        lambda: iter(planar().split(7)),
        lambda: DataLoader(planar(), batch_size=16),
        lambda: DataLoader(TensorDataset(planar().float() / 255, torch.arange(40)), batch_size=16),
    ],
    ids=["planar", "floats", "list", "generator", "batches", "loader", "labelled loader"],
)
def test_every_form_of_the_frames_gives_the_same_model(form):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        expected, model = fit(FRAMES, frames="2:"), fit(form(), frames="2:")
    assert torch.equal(model.mean, expected.mean) and torch.equal(model.loadings, expected.loadings)


def test_grey_frames_give_a_grey_model():
    model = fit(FRAMES[..., 1])
    assert rms(model.mean.numpy() - FRAMES[..., 1:2].mean(0)) < 1e-3


def test_a_bad_option_is_refused_before_a_generator_is_used_up():
    frames = iter(FRAMES)
    with pytest.raises(dyntex.DyntexError, match="factors must be"):
        fit(frames, factors=0)
    assert len(list(frames)) == 40


def test_twelve_bits_in_sixteen_are_found_and_reported():
    with pytest.warns(dyntex.DyntexWarning, match="0:4095 is taken as black to white"):
        model = fit(np.rint(FRAMES * (4095 / 255)).astype(np.uint16))
    assert model.value_range == (0, 4095) and torch.equal(model.mean, fit(FRAMES).mean)


def test_the_range_is_saved_and_scales_later_clips_alike(tmp_path):
    thermal = 7000 + 4 * FRAMES.astype(np.uint16)
    fit(thermal, value_range="7000:8020").save(tmp_path / "model")
    model = dyntex.TextureModel.load(tmp_path / "model")
    assert model.value_range == (7000, 8020) and model.info()["format_version"] == 5
    assert np.array_equal(model.read(thermal[:5] - 80), FRAMES[:5] - 20)  # a colder day stays darker
    assert np.array_equal(model.read(thermal[:5] - 80, value_range=(6920, 7940)), FRAMES[:5])
    assert np.array_equal(model.read(FRAMES[:5]), FRAMES[:5])
    Path(tmp_path / "info").write_text(json.dumps(model.info()))
    assert read_geometry(tmp_path / "model").value_range == read_geometry(tmp_path / "info").value_range == (7000, 8020)


def test_a_model_of_eight_bits_has_no_range_and_keeps_the_earlier_format():
    model = fit(FRAMES)
    assert model.value_range is None and model.info()["format_version"] == 4
