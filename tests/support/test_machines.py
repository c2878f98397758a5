"""What differs between machines: GPUs without kernels, missing encoders, and the privileges of root."""

import io
import os
import subprocess
import sys

import av
import pytest
import torch

import dyntex
from dyntex._support.devices import pick_device


@pytest.mark.parametrize(("capability", "runs"), [((6, 1), False), ((8, 6), True), ((10, 0), False), ((12, 1), True)])
def test_a_card_that_torch_has_no_kernels_for_is_passed_over(capability, runs, monkeypatch):
    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "get_device_capability": capability,
        "get_arch_list": ["sm_75", "sm_80", "sm_120", "compute_120"],
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    if runs:
        assert pick_device("auto").type == "cuda"
        return
    with pytest.warns(dyntex.DyntexWarning, match="no kernels"):
        assert pick_device("auto").type == "cpu"
    with pytest.raises(dyntex.DyntexError, match="no kernels"):
        pick_device("cuda")


@pytest.mark.slow
def test_a_precision_that_is_set_after_a_call_still_reaches_cudnn():
    program = """
import torch, dyntex
torch.backends.fp32_precision = "tf32"
dyntex.KalmanFilter(dyntex.LinearSystem(A=0.5, Q=1, C=1, R=1, P0=1)).run([1.0, 2.0])
assert torch.backends.cudnn.conv.fp32_precision == "tf32"
torch.backends.fp32_precision = "ieee"
assert torch.backends.cudnn.conv.fp32_precision == torch.backends.cuda.matmul.fp32_precision == "ieee"
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_an_encoder_that_cannot_be_had_is_named(model, scene, monkeypatch):
    def send(**options):
        dyntex.degrade(io.BytesIO(scene[:2].tobytes()), model, io.BytesIO(), bitrate=50, **options)

    with pytest.raises(dyntex.DyntexError, match="up to 240 frames/s, got 300"):
        send(scale="auto", fps=300)
    monkeypatch.setattr(av, "codecs_available", av.codecs_available - {"libx264"})
    with pytest.raises(dyntex.DyntexError, match="no libx264 encoder"):
        send()


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid(), reason="only root on Linux may take real-time priority")
def test_no_thread_is_left_with_real_time_priority(model, scene):
    policies = set()

    class Link(io.BytesIO):
        def flush(self):
            policies.update(os.sched_getscheduler(int(thread)) for thread in os.listdir("/proc/self/task"))

    dyntex.degrade(io.BytesIO(scene[:5].tobytes()), model, Link(), scale="auto", bitrate=50)
    assert policies == {os.sched_getscheduler(0)} == {os.SCHED_OTHER}
