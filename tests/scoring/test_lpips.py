"""The optional LPIPS runs no pickled code, and is left out, with its cause, where its weights cannot be had."""

import os
import pickle
import sys
from functools import cache
from unittest import mock

import pytest
import torch

import dyntex
from dyntex.scoring import lpips


def test_weights_that_do_not_load_get_one_warning(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "torchvision.models", mock.Mock())
    monkeypatch.setattr(lpips, "find_spec", lambda name: mock.Mock(origin=str(tmp_path / "__init__.py")))
    monkeypatch.setattr(lpips, "_network", cache(lpips._network.__wrapped__))
    frames = torch.zeros(1, 64, 64, 3, dtype=torch.uint8)
    with pytest.warns(dyntex.DyntexWarning, match="could not be read") as caught:
        assert [lpips.lpips(frames, frames) for _ in range(2)] == [None, None]
    assert len(caught) == 1


def test_a_file_other_than_the_published_one_is_read_without_running_its_code(tmp_path):
    class Code:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"lin0": Code()}, tmp_path / "alex.pth")
    with pytest.raises(pickle.UnpicklingError):
        lpips.read_weights(tmp_path / "alex.pth")
    assert not (tmp_path / "ran").exists()
