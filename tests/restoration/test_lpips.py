"""The optional LPIPS is left out, with its cause, where its weights cannot be had."""

import sys
from functools import cache
from pickle import UnpicklingError
from unittest import mock

import pytest
import torch

import dyntex
from dyntex.restoration import lpips


@pytest.mark.parametrize(("error", "cause"), [(OSError, "could not be fetched"), (UnpicklingError, "old file format")])
def test_weights_that_do_not_load_get_one_warning(error, cause, monkeypatch):
    package = mock.Mock(LearnedPerceptualImagePatchSimilarity=mock.Mock(side_effect=error))
    monkeypatch.setitem(sys.modules, "torchmetrics.image.lpip", package)
    monkeypatch.setattr(lpips, "find_spec", lambda name: True)
    monkeypatch.setattr(lpips, "_metric", cache(lpips._metric.__wrapped__))
    frames = torch.zeros(1, 64, 64, 3, dtype=torch.uint8)
    with pytest.warns(dyntex.DyntexWarning, match=cause) as caught:
        assert [lpips.lpips(frames, frames) for _ in range(2)] == [None, None]
    assert len(caught) == 1
