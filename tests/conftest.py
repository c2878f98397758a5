import os
import signal
import warnings
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import settings

import dyntex
import standin  # noqa: F401 - before any use of autograd
from footage import block_luma, noisy, ripples, waves, write_video

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the long tests, which are marked `slow`")


def pytest_collection_modifyitems(config, items):
    """Leave out the long tests, unless `--all` or a marker expression such as `-m slow` asks for them."""
    if config.getoption("--all") or config.getoption("markexpr"):
        return
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
    items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(scope="session")
def trained_once(tmp_path_factory):
    """`trained_once(name, train)` is the file of the model that `train()` returns.

    The first worker that asks for a name trains the model, and the others wait for its file. If `DYNTEX_TEST_MODELS`
    names a folder, the files are kept there from run to run, which suits work that does not change training.
    """
    own = tmp_path_factory.getbasetemp()
    of_all_workers = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    folder = Path(os.environ.get("DYNTEX_TEST_MODELS") or of_all_workers / "models")
    folder.mkdir(parents=True, exist_ok=True)

    def model_file(name, train):
        path = folder / f"{name}.safetensors"
        with FileLock(folder / f"{name}.lock"):
            if not path.exists():
                train().save(path)
        return path

    return model_file


@pytest.fixture(scope="session", autouse=True)
def signals_as_at_a_terminal():
    """Under nohup, or in the background, these come ignored, and every command that a test starts would ignore them."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_DFL)


@pytest.fixture(scope="session")
def clips():
    """The folder of real clips, with `texture/` and `awkward/` inside."""
    if not os.environ.get("DYNTEX_CLIPS"):
        pytest.skip("DYNTEX_CLIPS names no folder of real clips")
    return Path(os.environ["DYNTEX_CLIPS"])


@pytest.fixture(scope="session")
def scene():
    return waves(400, 96, 64)


@pytest.fixture(scope="session")
def clip(scene, tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("clip") / "waves.mkv", scene, fps=24)


@pytest.fixture(scope="session")
def model_file(clip, trained_once):
    """Trained on the first 300 frames of `clip`; the last 100 are held out."""

    def train():
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return dyntex.TextureModel.fit(clip, size="96x64", factors=12, frames="0:300", device="cpu")

    return trained_once("waves", train)


@pytest.fixture(scope="session")
def model(model_file):
    return dyntex.TextureModel.load(model_file)


@pytest.fixture(scope="session")
def observed(scene):
    """The held-out frames through the paper's camera, with noise 2."""
    return noisy(block_luma(scene[300:]))


@pytest.fixture(scope="session")
def rippled():
    return ripples(300, 128)


@pytest.fixture(scope="session")
def rippled_model(rippled, trained_once):
    """Trained on the first 240 frames."""
    path = trained_once("ripples", lambda: dyntex.TextureModel.fit(rippled[:240], factors=16, device="cpu"))
    return dyntex.TextureModel.load(path)
