"""`dyntex.info`, with stand-ins for the GPU driver and for an install without a compiler."""

import json
import sys

import pytest
import torch

from dyntex import installation
from dyntex.filters.backends import compiled

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-in for the driver is a shell script")


@pytest.fixture
def driver(tmp_path, monkeypatch):
    """Gives a function that installs an `nvidia-smi` with that script, on a machine where torch sees no GPU."""
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(compiled, "is_available", lambda: True)

    def install(script):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "nvidia-smi").chmod(0o755)

    return install


def test_a_machine_without_a_working_driver_has_nothing_to_mend(driver):
    facts = json.loads(json.dumps(installation.info("cpu")))
    assert (facts["device"], facts["torch"], facts["notes"]) == ("cpu", torch.__version__, [])
    driver("echo 'No devices were found'; exit 6")
    assert not installation.info("cpu")["notes"]


@pytest.mark.parametrize(("cuda", "cause"), [(None, "built without CUDA"), ("13.2", "driver may be too old")])
def test_a_card_that_torch_cannot_use_is_named_with_the_cause(cuda, cause, driver, monkeypatch):
    driver("echo 'NVIDIA Example 1000'")
    monkeypatch.setattr(torch.version, "cuda", cuda)
    (note,) = installation.info()["notes"]
    assert "Example 1000" in note and cause in note and "DYNTEX_TORCH=auto" in note


def test_an_absent_c_kernel_is_reported(driver, monkeypatch):
    monkeypatch.setattr(compiled, "is_available", lambda: False)
    facts = installation.info("cpu")
    assert not facts["c_kernel"] and "C compiler" in facts["notes"][0]
