"""These run when DYNTEX_CLIPS names the folder described in data/README.md."""

import warnings

import numpy as np
import pytest

import dyntex
from dyntex.model.file import restoration_arrays
from dyntex.model.texture_model import open_scene
from dyntex.video.reading.clip import Clip
from footage import block_luma, live, noisy, octave_ratios, psnr

pytestmark = pytest.mark.slow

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
    assert info["spectral_radius"] < 1 and all(
        array.isfinite().all() for array in restoration_arrays(open_scene(model).learned).values()
    )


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


def test_surf_is_restored_at_full_size_and_gets_its_detail_back(clips, tmp_path):
    path = clips / "texture" / "surf.mp4"
    model = dyntex.TextureModel.fit(path, frames=(0, len(Clip(path).span) * 8 // 10))
    model.save(tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 60e6
    truth = np.concatenate(list(Clip(path, "400:500").batches((512, 512))))
    clean = block_luma(truth)
    least = live(model, noisy(clean), filter="kalman")
    assert psnr(least, truth) >= 26.0
    assert psnr(live(model, noisy(clean, 10), filter="kalman", noise=10), truth) >= 25.3
    assert psnr(live(model, noisy(clean)[:40]), truth[:40]) > psnr(least[:40], truth[:40]) - 1.5
    detail, flicker = octave_ratios(live(model, noisy(clean)[:40], realism=1), truth[:40])
    assert detail.min() > 0.8 and detail.max() < 1.2 and flicker.max() < 1.3


@pytest.mark.parametrize(("frames", "side"), [("0:200", 512), ("0:60", 128)])
def test_surfs_waves_are_no_motion_of_the_camera_but_a_pan_over_its_picture_is(frames, side, clips):
    pixels = np.concatenate(list(Clip(clips / "texture" / "surf.mp4", frames).batches((side, side))))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dyntex.TextureModel.fit(pixels, factors=2, detail=False)
    if side == 512:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            dyntex.TextureModel.fit(pixels[:60, 120:504, :384], factors=2, detail=False)  # waves, and no horizon
        tilting = np.stack([pixels[0, min(8 * max(0, k - 30), 120) :][:384, :384] for k in range(60)])
        with (
            pytest.warns(dyntex.DyntexWarning, match="nearly duplicate"),
            pytest.warns(dyntex.DyntexWarning, match="camera moves in frames [23]"),
        ):
            dyntex.TextureModel.fit(tilting, factors=2, detail=False)
