"""Finding which stored values are black and white."""

import io

import numpy as np
import pytest
import tifffile
from PIL import Image

import dyntex
from dyntex.video.reading.convert import Framing
from dyntex.video.reading.depth import RangeRule, parse_value_range
from dyntex.video.reading.intake import Intake
from dyntex.video.reading.pipes import RawReader, open_pipe
from dyntex.video.reading.series import open_clips
from footage import ffmpeg, waves

pytestmark = pytest.mark.filterwarnings("error::dyntex.DyntexWarning")

GREY = waves(20, 48, 32)[..., 1]


def in_bits(bits, levels=GREY):
    return np.rint(levels * ((2**bits - 1) / 255)).astype("<u2")


def encoded(values, *options, pixels="gray16le"):
    source = ["-f", "rawvideo", "-pix_fmt", pixels, "-s", "48x32", "-i", "-"]
    return ffmpeg(*source, "-c:v", "ffv1", *options, "-f", "matroska", "-", data=values.tobytes())


def stored(values, form, folder):
    if form == "array":
        return values
    if form == "images":
        for number, frame in enumerate(values):
            Image.fromarray(frame).save(folder / f"{number}.png")
        return folder
    if form == "stack":
        tifffile.imwrite(folder / "a.tif", values)
        return folder / "a.tif"
    (folder / "a.mkv").write_bytes(encoded(values, "-g", "1" if form == "intra video" else "50"))
    return folder / "a.mkv"


@pytest.mark.parametrize("form", ["array", "images", "stack", "video", "intra video"])
@pytest.mark.parametrize("bits", [10, 12])
def test_fewer_bits_in_16_are_found_and_named(bits, form, tmp_path):
    values = in_bits(bits)
    values[:3] //= 8  # The first frames alone would suggest fewer bits.
    with pytest.warns(dyntex.DyntexWarning, match=f"so 0:{2**bits - 1} is taken as black to white"):
        clip = open_clips(stored(values, form, tmp_path), "0:10")
    assert clip.value_range == (0, 2**bits - 1)
    assert np.array_equal(clip.read()[3:, ..., 0], GREY[3:10])


THERMAL = {
    "raw counts": (7000 + 5 * GREY.astype(np.uint16)),
    "a wide band of 14 bits": (6000 + 13 * GREY.astype(np.uint16)),
    "hundredths of a kelvin": (29000 + 3 * GREY.astype(np.uint16)),
    "signed": (GREY.astype(np.int16) * 4 - 600),
    "kelvin": (290 + GREY / 20).astype(np.float32),
    "celsius": (18 + GREY / 20).astype(np.float32),
}


@pytest.mark.parametrize("name", THERMAL)
def test_a_thermal_range_is_stretched_despite_hot_and_dead_pixels(name):
    values = THERMAL[name].copy()
    values[:, 5, 5] = 30 * values.max() if values.dtype.kind == "f" else np.iinfo(values.dtype).max
    values[:, 9, 9] = -3000 if values.dtype.kind == "f" else np.iinfo(values.dtype).min
    with pytest.warns(dyntex.DyntexWarning, match="taken as black to white"):
        clip = open_clips(values, training=True)
    frames = clip.read()[:, 10:, :, 0].astype(float)
    assert np.ptp(frames) > 150 and frames.min() > 0 and frames.max() < 255
    assert np.corrcoef(frames.ravel(), GREY[:, 10:].ravel())[0, 1] > 0.999


def test_a_thermal_video_is_stretched_like_its_array(tmp_path):
    with pytest.warns(dyntex.DyntexWarning):
        video, array = (
            open_clips(stored(THERMAL["raw counts"], f, tmp_path), training=True) for f in ("video", "array")
        )
    assert np.allclose(video.value_range, array.value_range, atol=30)
    same = open_clips(THERMAL["raw counts"], value_range=video.value_range)
    assert np.abs(video.read().astype(int) - same.read()).max() <= 1


@pytest.mark.parametrize("form", ["array", "images", "video"])
def test_full_range_clips_are_left_alone_even_if_dark_or_flat(form, tmp_path):
    fine = np.random.default_rng(0).integers(-100, 100, GREY.shape)
    for levels, noise in ((GREY, fine), (GREY // 20, 0), (120 + GREY // 20, 0)):
        clip = open_clips(
            stored((in_bits(16, levels) + noise).clip(0, 65535).astype("<u2"), form, tmp_path), training=True
        )
        assert clip.value_range == (0, 65535)
        assert np.abs(clip.read()[..., 0] - levels.astype(int)).max() <= (form == "video")


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_flat_frames_share_one_range(dtype):
    fade = np.arange(0, 250, 10).astype(dtype).clip(1)[:, None, None] * np.ones((8, 8), dtype)
    assert np.array_equal(open_clips(fade).read()[..., 0], fade)


def test_standardised_floats_are_not_black():
    with pytest.warns(dyntex.DyntexWarning, match="taken as black to white"):
        assert np.ptp(open_clips((GREY - GREY.mean()) / GREY.std()).read()) > 150


def test_floats_are_told_apart():
    assert open_clips(GREY).value_range is None
    assert open_clips(GREY / 255, training=True).value_range == (0, 1)
    assert open_clips(GREY / 255 + 0.3 * (GREY > 150)).value_range == (0, 1)
    assert open_clips(GREY / 30).value_range == (0, 255)
    for values, expected in ((GREY / 127.5 - 1, (-1, 1)), (GREY + 0.25, (0, 255))):
        with pytest.warns(dyntex.DyntexWarning, match="{}:{} is taken".format(*expected)):
            assert np.array_equal(open_clips(values, training=True).read()[..., 0], GREY)


@pytest.mark.parametrize("form", ["array", "video"])
def test_a_later_dark_stream_is_scaled_like_the_training_clip(form, tmp_path):
    clip = open_clips(stored(in_bits(12, GREY / 5), form, tmp_path), model_range=(0, 4095))
    assert np.abs(np.stack(list(clip.frames()))[..., 0] - GREY / 5).max() < 0.05


def test_the_models_range_is_not_applied_to_other_units(tmp_path):
    (tmp_path / "sent.mkv").write_bytes(encoded(in_bits(16, GREY // 20), "-metadata", "DYNTEX=1"))
    (tmp_path / "ten.mkv").write_bytes(encoded(in_bits(10), pixels="gray10le"))
    sources = [(GREY, GREY), (GREY / 255, GREY)]
    for source, expected in [*sources, (tmp_path / "sent.mkv", GREY // 20), (tmp_path / "ten.mkv", GREY)]:
        frames = np.stack(list(open_clips(source, model_range=(0, 4095)).frames()))
        assert np.abs(frames[..., 0] - expected.astype(float)).max() < 0.5
    assert open_clips(in_bits(16), model_range=(0, 1)).value_range == (0, 65535)
    # The floats could also be a very dark stream of 12 bits, so the user is told how to read them as one.
    for source, expected in ((in_bits(16), GREY), (in_bits(16, GREY // 8), GREY // 8), (GREY * 1.0, GREY)):
        with pytest.warns(dyntex.DyntexWarning, match="far from the model's 0:4095.*--value-range 0:4095"):
            assert np.array_equal(open_clips(source, model_range=(0, 4095)).read()[..., 0], expected)


@pytest.mark.parametrize("drift", [-1500, 1500, 4000])
def test_a_thermal_stream_that_has_left_the_models_range_is_not_flat(drift):
    with pytest.warns(dyntex.DyntexWarning, match="far from the model's 6900:8300"):
        frames = open_clips(THERMAL["raw counts"].astype(int) + drift, model_range=(6900, 8300)).read()[..., 0]
    assert np.ptp(frames) > 150 and np.corrcoef(frames.ravel(), GREY.ravel())[0, 1] > 0.999


def test_a_stream_that_may_have_14_bits_is_reported():
    with pytest.warns(dyntex.DyntexWarning, match="give --value-range 0:16383"):
        assert open_clips(in_bits(14)).value_range == (0, 65535)


def write_lzw_stack(path, frames):
    """Write 16-bit RGB pages in LZW. Pillow compresses each as grey of thrice the width, and the tags are corrected."""
    pages = [Image.fromarray(frame.reshape(len(frame), -1)) for frame in frames]
    pages[0].save(path, save_all=True, append_images=pages[1:], compression="tiff_lzw", tiffinfo={277: 1, 278: 8})
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for page in list(tiff.pages):
            for tag, value in {256: frames.shape[2], 262: 2, 277: 3}.items():
                page.tags[tag].overwrite(value)


@pytest.mark.parametrize("form", ["LZW stack", "LZW images", "JPEG 2000", "PPM with a comment", "three grey samples"])
def test_deep_colour_keeps_its_low_bits(form, tmp_path):
    colour = waves(5, 48, 32)
    values = in_bits(12, colour)
    source = ["-f", "rawvideo", "-pix_fmt", "rgb48le", "-s", "48x32", "-i", "-"]
    if form == "LZW stack":
        write_lzw_stack(tmp_path / "a.tif", values)
    elif form == "LZW images":
        ffmpeg(*source, "-compression_algo", "lzw", tmp_path / "%d.tif", data=values.tobytes())
    elif form == "JPEG 2000":
        ffmpeg(*source, "-c:v", "jpeg2000", "-pred", "1", tmp_path / "%d.jp2", data=values.tobytes())
    elif form == "three grey samples":
        tifffile.imwrite(tmp_path / "a.btf", values, bigtiff=True, photometric="minisblack", planarconfig="contig")
    else:
        for number, frame in enumerate(values.astype(">u2")):
            (tmp_path / f"{number}.ppm").write_bytes(b"P6\n# camera 1\n48 32\n65535\n" + frame.tobytes())
    assert np.array_equal(open_clips(tmp_path, value_range="0:4095").read(), colour)


def test_a_deep_tiff_whose_zero_is_white_is_not_a_negative(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", 65535 - in_bits(16), photometric="miniswhite")
    assert np.array_equal(open_clips(tmp_path / "a.tif").read()[..., 0], GREY)


def test_frames_that_cannot_be_read_from_an_image_are_reported(tmp_path):
    pages = [Image.fromarray(frame) for frame in GREY]
    pages[0].save(tmp_path / "a.png", save_all=True, append_images=pages[1:])
    with pytest.warns(dyntex.DyntexWarning, match="only the first frame"):
        open_clips(tmp_path)
    tifffile.imwrite(tmp_path / "a.tif", GREY, volumetric=True, tile=(2, 16, 16))
    with pytest.raises(dyntex.DyntexError, match="a volume in one page"):
        open_clips(tmp_path / "a.tif")


def test_the_user_has_the_last_word():
    clip = open_clips(in_bits(10), value_range="0:2046", model_range=(0, 1023))
    assert np.abs(clip.read()[..., 0] - GREY / 2).max() < 0.6
    with pytest.warns(dyntex.DyntexWarning, match="does not apply"):
        assert np.array_equal(open_clips(GREY, value_range=(0, 100)).read()[..., 0], GREY)
    assert parse_value_range("-20.5:1e3") == (-20.5, 1000)
    for wrong in ("12", "5:5", "a:b", "0:inf", (1, 2, 3), 4095):
        with pytest.raises(dyntex.DyntexError, match="LOW:HIGH"):
            parse_value_range(wrong)


def test_the_clips_of_a_series_share_one_range(tmp_path):
    np.save(tmp_path / "night.npy", in_bits(12, GREY // 5))
    np.save(tmp_path / "day.npy", in_bits(12))
    with pytest.warns(dyntex.DyntexWarning, match="0:4095"):
        series = open_clips([tmp_path / "night.npy", tmp_path / "day.npy"])
    assert np.array_equal(series.read()[..., 0], np.concatenate([GREY // 5, GREY]))


def test_frames_far_outside_the_range_are_reported():
    values = np.concatenate([in_bits(10)] * 5)
    values[3] *= 4
    with pytest.warns(dyntex.DyntexWarning, match="far outside 0:1023"):
        open_clips(values, model_range=(0, 1023)).read()


@pytest.mark.parametrize("raw", [True, False])
def test_a_pipe_takes_the_models_range_and_never_guesses(raw):
    def received(rule):
        intake = Intake(io.BytesIO(values.tobytes() if raw else encoded(values)))
        pixels = RawReader(intake, (48, 32), "gray16le", rule)
        reader = open_pipe(intake, "raw" if raw else None, pixels, Framing(deep=True, range_rule=rule))
        return np.stack([np.atleast_3d(frame.pixels)[..., 0] for frame in reader])

    values = in_bits(12)
    values[0] = 0
    frames = received(RangeRule(model=(0, 4095)))
    assert not frames[0].any() and np.abs(frames[1:] - GREY[1:]).max() < 0.05
    with pytest.warns(dyntex.DyntexWarning, match="give --value-range 0:4095"):
        assert np.allclose(received(RangeRule()), values / 257, atol=1e-3)
