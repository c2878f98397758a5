"""Streams and stills of more than 8 bits are scaled as the model's training clip was, or as the user says."""

import io

import numpy as np
import pytest
from PIL import Image

import dyntex
from cases import mostly_slow
from dyntex.jobs.stills import read_still
from dyntex.model.texture_model import open_scene
from footage import block_luma, ffmpeg, read_video, rms

THERMAL = (7000, 8020)  # Grey level g is stored as 7000 + 4 g.


def stored(grey_levels):
    return np.rint(7000 + 4.0 * grey_levels).astype(np.uint16)


@pytest.fixture(scope="module")
def grey(scene):
    return scene[:, 32:, :64, 1]


@pytest.fixture(scope="module")
def thermal(grey, trained_once):
    def train():
        return dyntex.TextureModel.fit(stored(grey[:60]), size="full", factors=4, value_range=THERMAL, device="cpu")

    return dyntex.TextureModel.load(trained_once("thermal", train))


def as_source(form, frames, folder):
    """Return uint16 frames (count, rows, columns) in one of the forms that a job reads."""
    if form == "array":
        return frames
    if form == "raw":
        return io.BytesIO(frames.tobytes())
    size = f"{frames.shape[2]}x{frames.shape[1]}"
    raw = ["-f", "rawvideo", "-pix_fmt", "gray16le", "-s", size, "-i", "-"]
    ffmpeg(*raw, "-c:v", "ffv1", folder / "deep.mkv", data=frames.tobytes())
    return folder / "deep.mkv" if form == "file" else io.BytesIO((folder / "deep.mkv").read_bytes())


def restored(source, model, **options):
    dyntex.restore(source, model, output := io.BytesIO(), noise=1, filter="kalman", pixel_format="gray16le", **options)
    return np.frombuffer(output.getvalue(), np.uint8).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["array", "file", "pipe", "raw"])
def test_restore_scales_a_stream_by_the_models_range(form, thermal, grey, tmp_path):
    low = grey[60:64].reshape(4, 2, 16, 4, 16).mean((2, 4)).round().astype(np.uint8)
    assert rms(restored(as_source(form, stored(low), tmp_path), thermal) - restored(low, thermal)) < 0.3


@mostly_slow("form", ["file", "raw", "array", "pipe"], quick=(0, 1))
def test_restore_scales_a_stream_by_a_given_range(form, model, levels, tmp_path):
    source = as_source(form, stored(levels[:3]), tmp_path)
    assert rms(restored(source, model, value_range="7000:8020") - restored(levels[:3], model)) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("form", ["array", "file", "pipe"])
def test_degrade_scales_by_the_models_range_and_restore_does_not_scale_again(form, thermal, grey, tmp_path):
    dyntex.degrade(as_source(form, stored(grey[60:64]), tmp_path), thermal, tmp_path / "low.mkv", noise=0)
    expected = block_luma(grey[60:64, ..., None].repeat(3, 3))
    assert rms(read_video(tmp_path / "low.mkv", 4, 2, "gray16le") - expected) < 0.1
    assert restored(tmp_path / "low.mkv", thermal).mean() == pytest.approx(expected.mean(), abs=1)


@pytest.mark.parametrize("of_model", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("form", ["file", "image", "array"])
def test_a_still_is_scaled_alike(form, of_model, request, scene, grey, tmp_path):
    picture = grey[70] if of_model else scene[70, ..., 1]
    Image.fromarray(stored(picture)).save(tmp_path / "still.png")
    still = {"file": tmp_path / "still.png", "image": Image.fromarray(stored(picture)), "array": stored(picture)}[form]
    scene = open_scene(request.getfixturevalue("thermal" if of_model else "model"))
    np.testing.assert_array_equal(read_still(still, scene, None if of_model else THERMAL)[0], picture)
