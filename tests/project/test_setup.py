"""`scripts/setup.sh`, in a copy of the project, with a stand-in for Python that installs nothing."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PYTHON = """#!/bin/sh
case "$*" in
  "-m venv"*) mkdir -p .venv/bin; touch .venv/pyvenv.cfg; [ ! -e broken ] && cp "$0" .venv/bin/python ;;
  *install*) echo "$*" >>installs ;;
esac
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the notice of the download's size is for Linux")
def test_a_failed_venv_is_made_again_and_the_build_of_torch_can_be_chosen(tmp_path):
    for name in ("scripts/setup.sh", "scripts/lock.txt", "pyproject.toml", "dyntex/filters/run/small_kalman.c"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    (python := tmp_path / "python").write_text(PYTHON)
    python.chmod(0o755)

    def set_up(build=""):
        variables = os.environ | {"PYTHON": str(python), "DYNTEX_TORCH": build}
        return subprocess.run(["bash", tmp_path / "scripts/setup.sh"], env=variables, capture_output=True, text=True)

    (tmp_path / "broken").touch()
    failed = set_up()
    assert failed.returncode and "python3-venv" in failed.stderr
    (tmp_path / "broken").unlink()
    assert "5 GB" in set_up().stderr
    assert [set_up(build).returncode for build in ("", "cpu", "cpu", "")] == [0] * 4
    default, chosen = (tmp_path / "installs").read_text().splitlines()
    assert "backend" not in default and "--torch-backend=cpu" in chosen
