"""Torch's process-wide settings, while jobs overlap on several threads."""

import threading
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from dyntex._support.settings import settings_guard
from dyntex._support.tensors import as_real

BACKENDS = torch.backends
OPERATIONS = (BACKENDS.cuda.matmul, BACKENDS.cudnn.conv, BACKENDS.mkldnn.matmul, BACKENDS.mkldnn.conv)


def is_pinned():
    precise = all(operation.fp32_precision in ("ieee", "none") for operation in OPERATIONS)
    return precise and BACKENDS.cudnn.deterministic and not BACKENDS.cudnn.benchmark


def snapshot():
    precisions = [operation.fp32_precision for operation in (BACKENDS, BACKENDS.cudnn, *OPERATIONS)]
    return precisions, BACKENDS.cudnn.deterministic, BACKENDS.cudnn.benchmark, torch.get_float32_matmul_precision()


@pytest.fixture
def fast_settings(monkeypatch):
    monkeypatch.setattr(BACKENDS.cudnn, "benchmark", True)
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision("highest")


@contextmanager
def job_on_another_thread():
    started, finish = threading.Event(), threading.Event()

    def job():
        with settings_guard():
            started.set()
            finish.wait(30)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(job)
        try:
            assert started.wait(30)
            yield
        finally:
            finish.set()
            running.result()


def test_a_job_keeps_its_guard_when_an_earlier_one_ends(fast_settings):
    before = snapshot()
    later = settings_guard()
    with job_on_another_thread():
        later.__enter__()
    kept = is_pinned()
    later.__exit__(None, None, None)
    assert kept and snapshot() == before


def test_another_thread_keeps_its_default_dtype():
    torch.set_default_dtype(torch.float64)
    try:
        with job_on_another_thread():
            assert torch.zeros(1).dtype == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_setting_that_the_caller_changes_during_a_job_stays_changed(fast_settings):
    with job_on_another_thread():
        torch.set_float32_matmul_precision("high")
        with settings_guard():
            assert is_pinned()
    assert torch.get_float32_matmul_precision() == "high" and BACKENDS.mkldnn.matmul.fp32_precision == "tf32"
    assert BACKENDS.cudnn.benchmark


@pytest.mark.skipif(not hasattr(BACKENDS, "_get_fp32_precision_state"), reason="this torch cannot undo allow_tf32")
def test_torchs_older_switches_can_be_read_during_a_job(fast_settings):
    with job_on_another_thread():
        assert not BACKENDS.cudnn.allow_tf32 and not BACKENDS.cuda.matmul.allow_tf32
    assert BACKENDS.cudnn.allow_tf32 and BACKENDS.cuda.matmul.allow_tf32


@pytest.mark.filterwarnings("error")
def test_a_read_only_array_is_shared_without_touching_the_warning_filters(monkeypatch):
    array = np.arange(12.0).reshape(3, 4).copy()[:, ::2]
    array.flags.writeable = False
    address = array.ctypes.data
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        tensor = as_real("y", array)
    owner = weakref.ref(array)
    del array
    assert owner() is not None and tensor.data_ptr() == address and tensor.tolist() == [[0, 2], [4, 6], [8, 10]]
