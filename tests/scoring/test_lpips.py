"""LPIPS is computed as its authors define it, runs no pickled code, and says why when it cannot be had."""

import json
import os
import pickle
import sys
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

import dyntex
from dyntex.cli import run
from dyntex.scoring import lpips

SIZE = (64, 64)
CHANNELS = (64, 192, 384, 256, 256)  # AlexNet has these after its five ReLUs.


@pytest.fixture
def fresh_cache(monkeypatch):
    monkeypatch.setattr(lpips, "_load_network", cache(lpips._load_network.__wrapped__))


@pytest.fixture
def stand_in_alexnet(monkeypatch, fresh_cache):
    """Replace torchvision by a small random network with AlexNet's channels, which announces a download."""
    torch.manual_seed(0)
    convolutions = [nn.Conv2d(a, b, 2, 2) for a, b in zip((3, *CHANNELS), CHANNELS, strict=False)]
    features = nn.Sequential(*(layer for convolution in convolutions for layer in (convolution, nn.ReLU())))

    def alexnet(weights):
        print("Downloading")
        return mock.Mock(features=features)

    monkeypatch.setitem(sys.modules, "torchvision.models", mock.Mock(alexnet=alexnet))
    return features


def test_lpips_follows_its_definition(stand_in_alexnet):
    frames = np.random.default_rng(0).integers(0, 256, (2, 2, 32, 32, 3), np.uint8)
    weights = lpips.read_channel_weights(
        Path(lpips.find_spec("torchmetrics").origin).parent / lpips._CHANNEL_WEIGHTS_FILE
    )
    # The authors scale to -1..1, and then shift and divide by these numbers.
    x = (frames / 127.5 - 1 - [-0.030, -0.088, -0.188]) / [0.458, 0.448, 0.450]
    x = torch.tensor(x).float().flatten(0, 1).permute(0, 3, 1, 2)
    expected = 0
    for layer, w in enumerate(weights):
        features = stand_in_alexnet[: 2 * layer + 2](x).detach().numpy()
        unit = features / np.linalg.norm(features, axis=1, keepdims=True)
        expected += (w.numpy() * (unit[:2] - unit[2:]) ** 2).sum(1).mean((1, 2))
    scores = dyntex.score(*frames, lpips=True)
    assert scores["per_frame"]["lpips"] == pytest.approx(expected, rel=1e-4)
    assert scores["lpips"] == pytest.approx(expected.mean(), rel=1e-4)


def test_a_download_does_not_spoil_json_and_every_score_has_lpips(stand_in_alexnet, clip, model_file, capsys):
    assert run(["evaluate", str(clip), "--model", str(model_file), "--frames=300:303", "--lpips", "--json"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert "Downloading" in err
    assert all(scores["lpips"] > 0 for scores in (*result["dial"], result["methods"]["bicubic"]["observed"]))


def test_the_experiments_have_lpips(stand_in_alexnet, model, scene):
    options = {"filters": "kalman", "steps": 4, "batch": 2, "lpips": True}
    sampled = dyntex.video_experiment("prediction", model, **options)
    real = dyntex.video_experiment("prediction", model, clip=scene[300:], **options)
    assert sampled["filters"]["kalman"]["scores"]["lpips"] > 0 and real["filters"]["kalman"]["lpips"]["missing"] > 0
    assert "LPIPS" in str(sampled.table) and "LPIPS" in str(real.table)


def test_a_torchvision_that_fails_to_import_is_named(monkeypatch, fresh_cache):
    monkeypatch.setitem(sys.modules, "torchvision.models", None)
    with pytest.raises(dyntex.DyntexError, match="torchvision, which failed to import"):
        lpips.required_network(True, SIZE)


def test_weights_that_cannot_be_had_are_an_error_only_if_lpips_was_asked_for(monkeypatch, fresh_cache, tmp_path):
    offline = mock.Mock(side_effect=OSError("no route"))
    monkeypatch.setitem(sys.modules, "torchvision.models", mock.Mock(alexnet=offline))
    monkeypatch.setattr(torch.hub, "get_dir", lambda: str(tmp_path))
    assert lpips.network_if_downloaded(SIZE) is None and not offline.called
    with pytest.raises(dyntex.DyntexError, match=r"no route.*TORCH_HOME"):
        lpips.required_network(True, SIZE)
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / lpips._ALEXNET_FILE).write_text("damaged")
    with pytest.warns(dyntex.DyntexWarning, match="LPIPS is left out"):
        assert lpips.network_if_downloaded(SIZE) is None


def test_tiny_frames_are_refused():
    with pytest.raises(dyntex.DyntexError, match="31 pixels a side, got 30x64"):
        lpips.required_network(True, (30, 64))


def test_a_file_other_than_the_published_one_is_read_without_running_its_code(tmp_path):
    class Code:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"lin0": Code()}, tmp_path / "alex.pth")
    with pytest.raises(pickle.UnpicklingError):
        lpips.read_channel_weights(tmp_path / "alex.pth")
    assert not (tmp_path / "ran").exists()
