import os
import signal
import warnings
from pathlib import Path

import pytest
from hypothesis import settings

import dyntex
import standin  # noqa: F401 - before any use of autograd
from footage import block_luma, noisy, ripples, waves, write_video

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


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
def model(clip):
    """Trained on the first 300 frames; the last 100 are held out."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return dyntex.TextureModel.fit(clip, size="96x64", factors=12, frames="0:300", device="cpu")


@pytest.fixture(scope="session")
def model_file(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "waves.safetensors"
    model.save(path)
    return path


@pytest.fixture(scope="session")
def observed(scene):
    """The held-out frames through the paper's camera, with noise 2."""
    return noisy(block_luma(scene[300:]))


@pytest.fixture(scope="session")
def rippled():
    return ripples(300, 128)


@pytest.fixture(scope="session")
def rippled_model(rippled):
    """Trained on the first 240 frames."""
    return dyntex.TextureModel.fit(rippled[:240], factors=16, device="cpu")
