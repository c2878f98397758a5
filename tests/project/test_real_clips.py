"""These run when DYNTEX_CLIPS names the folder described in data/README.md."""

import warnings

import numpy as np
import pytest

import dyntex
from dyntex.video.clip import Clip

# Frames, size in square pixels, and whether timing is uneven.
AWKWARD = {
    "sideways movie.mov": (25, (480, 640), False),
    "sar_2x1.mp4": (150, (1280, 360), False),
    "vfr_nasa.mp4": (50, (480, 270), True),
    "odd_dims_vp9.mp4": (25, (321, 241), False),
    "h264_10bit.mp4": (30, (200, 200), False),
    "multistream_audio_subs.mp4": (390, (480, 270), False),
    "alpha.webm": (150, (200, 200), False),
    "newtonscradle.gif": (36, (200, 150), True),
    "grey_ffv1.mkv": (40, (256, 256), False),
    "interlaced_mpeg2.ts": (75, (256, 256), False),
    "cover_art.mp4": (150, (256, 256), False),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_files_train(name, clips):
    frames, size, uneven = AWKWARD[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = dyntex.TextureModel.fit(clips / "awkward" / name, size=96)
    info = model.info()
    assert (info["training_frames"], tuple(info["source_size"])) == (frames, size)
    assert any("uneven" in str(warning.message) for warning in caught) == uneven
    assert info["spectral_radius"] < 1 and all(array.isfinite().all() for array in vars(model._detail).values())


def test_rapids_is_75_frames_played_twice(clips):
    with pytest.warns(dyntex.DyntexWarning) as caught:
        assert dyntex.TextureModel.fit(clips / "texture" / "rapids.mp4", size=256, detail=False).factors == 74
    assert "75 distinct frames" in str(caught[-1].message)


def test_wheat_has_a_singular_q_and_an_optimal_filter(clips):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = dyntex.TextureModel.fit(clips / "texture" / "wheat.mp4", size=256, detail=False)
        optimal = dyntex.OptimalPerceptualFilter(model.system(), 32, np.arange(32) < 16)
    assert model.factors == 128 and np.linalg.matrix_rank(model.Q, 1e-9) < 128
    assert optimal.gap < 0.005
    truth, y = optimal.system.sample(32, 256)
    assert float((optimal.run(y) - truth).square().sum((1, 2)).mean()) == pytest.approx(optimal.cost, rel=0.05)


def test_surf_is_restored_at_full_size(clips):
    path = clips / "texture" / "surf.mp4"
    model = dyntex.TextureModel.fit(path, frames=(0, len(Clip(path).span) * 8 // 10))
    for noise, target in ((2, 26.0), (10, 25.3)):
        result = dyntex.evaluate(path, model, frames="400:500", noise=noise, filter="kalman")
        assert result["methods"]["dyntex"]["observed"]["psnr"] >= target
