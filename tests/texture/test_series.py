"""Training on several clips, and rounding a large model."""

import warnings

import numpy as np
import pytest
import torch
from safetensors import safe_open

import dyntex
from dyntex.cli import run
from dyntex.model.texture_model import open_scene
from footage import block_luma, live, noisy, psnr, rms, waves, write_video

OPTIONS = {"size": "96x64", "factors": 12, "detail": False, "device": "cpu"}


def test_joins_and_changes_of_light_are_not_learned_as_motion(model, scene, tmp_path):
    for number, (start, light) in enumerate([(200, -40), (100, 30), (0, 0)]):
        write_video(
            tmp_path / f"{number + 9}.mkv", (scene[start : start + 100] + float(light)).clip(0, 255).astype("u1")
        )
    (tmp_path / "12.mp4").write_text("still being written")
    with pytest.warns(dyntex.DyntexWarning, match="12.mp4 .* left out") as caught:
        joined = dyntex.TextureModel.fit(tmp_path, **OPTIONS)
    assert len(caught) == 1 and joined.info()["training_frames"] == 300
    assert rms(joined.mean - model.mean) < 3

    def step(one):
        return float(one.decode(torch.linalg.cholesky(one.Q).T).sub(one.mean).square().sum())

    assert step(joined) == pytest.approx(step(model), rel=0.1)


@pytest.mark.slow
def test_a_recorders_segments_give_the_model_of_the_whole(model, scene, tmp_path):
    paths = [str(write_video(tmp_path / f"{k}.mkv", scene[k : k + 50], fps=24)) for k in range(0, 350, 50)]
    assert (
        run(["train", *paths, "-o", str(tmp_path / "m"), "--frames", ":300", "--size", "96x64", "--factors", "12"]) == 0
    )
    joined = dyntex.TextureModel.load(tmp_path / "m")
    assert rms(joined.mean - model.mean) < 1e-3
    y = noisy(block_luma(scene[300:340]))
    assert psnr(live(joined, y), scene[300:340]) > psnr(live(model, y), scene[300:340]) - 0.2


def test_clips_of_other_views_are_refused_or_reported(scene, tmp_path):
    first = write_video(tmp_path / "a.mkv", scene[:40])
    with pytest.raises(dyntex.DyntexError, match="must show one view"):
        dyntex.TextureModel.fit([first, write_video(tmp_path / "b.mkv", scene[:40, :, :48])], **OPTIONS)
    with pytest.warns(dyntex.DyntexWarning, match="another scene"):
        dyntex.TextureModel.fit([first, write_video(tmp_path / "c.mkv", waves(40, 96, 64, seed=4))], **OPTIONS)


@pytest.mark.slow
def test_a_rounded_model_is_small_restores_as_well_and_is_saved_exactly(rippled_model, rippled, tmp_path, monkeypatch):
    monkeypatch.setattr("dyntex.texture.training._QUANTISE_FROM_VALUES", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rounded = dyntex.TextureModel.fit(rippled[:240], factors=16, device="cpu")
    whole = dyntex.TextureModel.fit(rippled[:30], factors=4, detail=False, full_precision=True)
    assert whole.info()["full_precision"] and not rounded.info()["full_precision"]
    assert rms(rounded.loadings.float() - rippled_model.loadings.float()) < 0.1 * rms(rippled_model.loadings.float())
    assert np.median(rounded.noise_variance / rippled_model.noise_variance) == pytest.approx(1, abs=0.05)
    y = noisy(block_luma(rippled[240:270]))
    assert psnr(live(rounded, y), rippled[240:270]) > psnr(live(rippled_model, y), rippled[240:270]) - 0.1

    rounded.save(tmp_path / "model")
    loaded = dyntex.TextureModel.load(tmp_path / "model")
    assert torch.equal(loaded.loadings, rounded.loadings) and (live(loaded, y[:5]) == live(rounded, y[:5])).all()
    with safe_open(tmp_path / "model", "pt") as file:
        assert 8 * len(file.get_tensor("bank.texels")) < 3.8 * open_scene(rounded).learned.detail.patches.numel()
        assert 8 * len(file.get_tensor("loadings.fine")) < 3.8 * 128 * 128 * 16


def test_a_large_model_is_quantised_and_saved_exactly(scene, tmp_path, monkeypatch):
    monkeypatch.setattr("dyntex.texture.training._QUANTISE_FROM_VALUES", 0)
    small, full = (dyntex.TextureModel.fit(scene[:60], **OPTIONS, full_precision=choice) for choice in (False, True))
    assert full.info()["full_precision"] and not small.info()["full_precision"]
    assert rms(small.loadings.float() - full.loadings.float()) < 0.1 * rms(full.loadings.float())
    small.save(tmp_path / "model")
    assert torch.equal(dyntex.TextureModel.load(tmp_path / "model").loadings, small.loadings)
