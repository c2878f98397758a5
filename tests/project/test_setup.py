"""`scripts/setup.sh`, in a copy of the project, with stand-ins for Python and the GPU driver that install nothing."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PYTHON = """#!/bin/sh
case "$*" in
  "-m venv"*) mkdir -p .venv/bin; touch .venv/pyvenv.cfg; [ ! -e broken ] && cp "$0" .venv/bin/python ;;
  *unused_gpu_note*) echo "The card is not used." ;;
  *"pip install"*) echo "$*" >>installs ;;
esac
"""
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
(KERNEL,) = SETTINGS["tool"]["setuptools"]["ext-modules"]

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the notice of the download's size is for Linux")


@pytest.fixture
def set_up(tmp_path):
    for name in ("scripts/setup.sh", "scripts/lock.txt", "pyproject.toml", *KERNEL["sources"], *KERNEL["depends"]):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    for name, text in (("python", PYTHON), ("nvidia-smi", "#!/bin/sh\n")):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)

    def run(build=""):
        variables = {"PYTHON": str(tmp_path / "python"), "DYNTEX_TORCH": build, "DYNTEX_LOCK": "1"}
        variables = os.environ | variables | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
        return subprocess.run(["bash", tmp_path / "scripts/setup.sh"], env=variables, capture_output=True, text=True)

    return run


def pins(path):
    return [Requirement(line) for line in path.read_text().splitlines() if not line.startswith("#")]


@on_linux
def test_a_failed_venv_is_made_again_and_the_build_of_torch_can_be_chosen(set_up, tmp_path):
    (tmp_path / "broken").touch()
    failed = set_up()
    assert failed.returncode and "python3-venv" in failed.stderr
    (tmp_path / "broken").unlink()
    assert "5 GB" in set_up().stderr
    assert [set_up(build).returncode for build in ("", "cpu", "cpu", "")] == [0] * 4
    default, chosen = (tmp_path / "installs").read_text().splitlines()
    assert "backend" not in default and "--constraint=scripts/lock.txt" in default and "--torch-backend=cpu" in chosen


@on_linux
def test_a_chosen_build_is_free_of_the_pins_of_torch_and_cuda(set_up, tmp_path):
    assert set_up("cu130").returncode == 0
    (constraints,) = re.findall(r"--constraint=(\S+)", (tmp_path / "installs").read_text())
    names = {pin.name for pin in pins(tmp_path / constraints)}
    assert {"numpy", "av", "torchmetrics"} <= names
    assert not [name for name in names - {"torchmetrics"} if re.search("torch|cuda|nvidia|triton", name)]


@on_linux
def test_an_unused_card_is_reported_unless_the_cpu_build_was_asked_for(set_up):
    assert "card is not used" in set_up("auto").stderr
    assert "card is not used" not in set_up("cpu").stderr


@on_linux
def test_a_changed_header_builds_the_kernel_again(set_up, tmp_path):
    set_up()
    (tmp_path / KERNEL["depends"][0]).write_text("changed")
    set_up()
    assert len((tmp_path / "installs").read_text().splitlines()) == 2


def test_the_build_lists_every_c_file():
    found = {path.relative_to(ROOT).as_posix() for path in (ROOT / KERNEL["sources"][0]).parent.glob("*.[ch]")}
    assert found == {*KERNEL["sources"], *KERNEL["depends"]}


def test_the_lock_satisfies_every_requirement():
    project = SETTINGS["project"]
    extras = project["optional-dependencies"]
    locked = pins(ROOT / "scripts/lock.txt")
    for wanted in map(Requirement, [*project["dependencies"], *extras["test"], *extras["lint"]]):
        versions = [next(iter(pin.specifier)).version for pin in locked if pin.name == canonicalize_name(wanted.name)]
        assert versions and all(version in wanted.specifier for version in versions), wanted
