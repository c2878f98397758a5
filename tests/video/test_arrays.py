"""Clips that are arrays, tensors, iterables, .npy files and TIFF stacks."""

import os
import tracemalloc

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

import dyntex
from dyntex.video.reading.images import read_image
from dyntex.video.reading.series import open_clips
from footage import ffmpeg, waves

pytestmark = pytest.mark.filterwarnings("error::dyntex.DyntexWarning")

RGB = waves(10, 40, 24)
GREY = RGB[..., 1]
GREY_AS_RGB = RGB[..., [1, 1, 1]]
FIRST = RGB.transpose(0, 3, 1, 2)

FORMS = {
    "uint8": (lambda: RGB, RGB),
    "channels first": (lambda: FIRST, RGB),
    "alpha": (lambda: np.concatenate([RGB, RGB[..., :1]], -1), RGB),
    "0 to 1": (lambda: RGB / 255, RGB),
    "0 to 255": (lambda: RGB.astype(np.float32), RGB),
    "int64": (lambda: RGB.astype(np.int64), RGB),
    "big-endian": (lambda: (257 * RGB.astype(np.uint16)).astype(">u2"), RGB),
    "grey": (lambda: GREY, GREY_AS_RGB),
    "grey last": (lambda: GREY[..., None], GREY_AS_RGB),
    "grey first": (lambda: GREY[:, None], GREY_AS_RGB),
    "tensor with a gradient": (lambda: torch.tensor(FIRST / 255, requires_grad=True), RGB),
    "bfloat16": (lambda: torch.tensor(FIRST, dtype=torch.bfloat16), RGB),
    "list of frames": (lambda: list(RGB), RGB),
    "list of grey frames": (lambda: list(GREY), GREY_AS_RGB),
    "grey batches, the last of one frame": (lambda: [GREY[:9], GREY[9:]], GREY_AS_RGB),
    "generator of images": (lambda: map(Image.fromarray, RGB), RGB),
    "data loader with labels": (
        lambda: torch.utils.data.DataLoader(
            torch.utils.data.TensorDataset(torch.tensor(FIRST / 255), torch.arange(10)), batch_size=4
        ),
        RGB,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_array_gives_the_same_frames_every_time(form):
    make, expected = FORMS[form]
    clip = open_clips(make(), "2:9")
    assert clip.source_size == (40, 24) and not clip.has_rate
    for _ in range(2):
        frames = clip.read()
        assert frames.dtype == np.uint8 and np.array_equal(frames, expected[2:9])
    assert np.array_equal(clip.read((24, 24)), expected[2:9, :, 8:32])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (RGB[0], "could be one RGB frame"),
        (np.zeros((5, 3, 8, 3)), "first or last"),
        (np.zeros((5, 8, 8, 2)), r"must have the shape .* got \(5, 8, 8, 2\)"),
        (np.zeros((5, 8)), "must have the shape"),
        (RGB[:0], "empty"),
        ([], "empty"),
        (RGB * 1j, "real numbers"),
        ([RGB[0], RGB[1, :10]], "differ"),
        ([1, 2], "must be a frame"),
        (torch.zeros(4, 8, 8, device="meta"), "holds data"),
        (None, "got NoneType"),
        ({"a": RGB}, "numbers"),
    ],
)
def test_what_is_no_clip_is_refused_clearly(source, message):
    with pytest.raises(dyntex.DyntexError, match=message):
        open_clips(source)


def test_a_stream_of_floats_keeps_its_noise_and_its_missing_frames():
    noisy = GREY + 60 * np.random.default_rng(0).standard_normal(GREY.shape)
    noisy[3] = np.nan
    frames = list(open_clips(noisy, count_lost=True).frames())
    assert [frame is None for frame in frames] == [number == 3 for number in range(10)]
    assert frames[0].min() < 0 and np.allclose(frames[0][..., 0], noisy[0], atol=1e-4)


def pillow_stack(path, frames, **options):
    images = [Image.fromarray(frame) for frame in frames]
    images[0].save(path, save_all=True, append_images=images[1:], **options)


def with_thumbnail(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(RGB[0, ::4, ::4], subfiletype=1)
        tiff.write(RGB)


DEEP = 257 * RGB.astype(np.uint16)
STACKS = {
    "rgb.tif": (lambda path: tifffile.imwrite(path, RGB), RGB),
    "planar.TIFF": (lambda path: tifffile.imwrite(path, FIRST, photometric="rgb", planarconfig="separate"), RGB),
    "deep.tif": (lambda path: tifffile.imwrite(path, DEEP, bigtiff=True, byteorder=">", compression="zlib"), RGB),
    "float64.tif": (lambda path: tifffile.imwrite(path, GREY / 255), GREY_AS_RGB),
    "imagej.tif": (lambda path: tifffile.imwrite(path, GREY, imagej=True, metadata={"axes": "TYX"}), GREY_AS_RGB),
    "one block.tif": (lambda path: tifffile.imwrite(path, DEEP[..., 1], imagej=True, truncate=True), GREY_AS_RGB),
    "ome.tif": (lambda path: tifffile.imwrite(path, RGB, ome=True, metadata={"axes": "TYXS"}), RGB),
    "lzw.tif": (lambda path: pillow_stack(path, RGB, compression="tiff_lzw"), RGB),
    "deep lzw.tif": (lambda path: pillow_stack(path, DEEP[..., 1], compression="tiff_lzw"), GREY_AS_RGB),
    "thumbnail.tif": (with_thumbnail, RGB),
    "rgb.npy": (lambda path: np.save(path, RGB), RGB),
    "fortran.npy": (lambda path: np.save(path, np.asfortranarray(FIRST / 255)), RGB),
}


@pytest.mark.parametrize("name", STACKS)
def test_every_frame_of_a_stack_is_read(name, tmp_path):
    write, expected = STACKS[name]
    write(tmp_path / name)
    assert np.array_equal(open_clips(tmp_path / name).read(), expected)
    assert np.array_equal(open_clips(tmp_path / name, "7:9").read(), expected[7:9])


@pytest.mark.parametrize("suffix", [".tif", ".npy"])
def test_a_folder_of_stacks_is_one_clip(suffix, tmp_path):
    save = np.save if suffix == ".npy" else tifffile.imwrite
    for number, part in enumerate([RGB[:4], RGB[4], RGB[5:]], 9):
        save(tmp_path / f"part{number}{suffix}", part)
    assert np.array_equal(open_clips(tmp_path).read(), RGB)
    assert np.array_equal(open_clips(tmp_path, "3:6").read(), RGB[3:6])


@pytest.mark.parametrize("name", ["large.tif", "large.npy"])
def test_a_stack_is_not_held_in_memory(name, tmp_path):
    stack = np.broadcast_to(GREY[0].repeat(4, 0).repeat(4, 1), (400, 96, 160))
    (np.save if name.endswith("npy") else tifffile.imwrite)(tmp_path / name, stack)
    open_clips(tmp_path / name)  # The imports are not counted.
    tracemalloc.start()
    count = sum(len(batch) for batch in open_clips(tmp_path / name).batches(batch=2))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 400 and peak < stack.size / 4


def test_stacks_that_are_no_clip_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "hyper.tif", GREY.reshape(5, 2, 24, 40), imagej=True, metadata={"axes": "TCYX"})
    np.save(tmp_path / "pickle.npy", np.array([{}]), allow_pickle=True)
    np.save(tmp_path / "cut.npy", RGB)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-100])
    (tmp_path / "text.tif").write_text("no image")
    messages = {"hyper.tif": "5 frames, 2 channels", "pickle.npy": "of numbers", "cut.npy": "cut off"}
    for name, message in (messages | {"text.tif": "not a readable image", "absent.npy": "no such file"}).items():
        with pytest.raises(dyntex.DyntexError, match=message):
            open_clips(tmp_path / name)


@pytest.mark.parametrize("write", [pillow_stack, tifffile.imwrite])
def test_a_stack_that_is_cut_off_is_never_taken_as_whole(write, tmp_path, capfd):
    write(tmp_path / "a.tif", GREY)
    os.truncate(tmp_path / "a.tif", (tmp_path / "a.tif").stat().st_size * 2 // 3)
    with pytest.warns(dyntex.DyntexWarning, match="cut off|not a readable"):
        frames = open_clips(tmp_path / "a.tif").read()
    assert np.array_equal(frames, GREY_AS_RGB[: len(frames)]) and not capfd.readouterr().err


@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_orientation_is_applied_once_in_every_format(orientation, tmp_path):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(RGB[0]).save(tmp_path / "a.png", exif=exif)
    with Image.open(tmp_path / "a.png") as image:
        upright = np.asarray(ImageOps.exif_transpose(image))
    assert np.array_equal(upright, RGB[0]) == (orientation == 1)
    assert np.array_equal(read_image(tmp_path / "a.png"), upright)
    for compression in ("raw", "tiff_lzw"):
        for frame, expected in ((RGB[0], upright), (DEEP[0, ..., 1], upright[..., [1, 1, 1]])):
            pillow_stack(tmp_path / "a.tif", [frame] * 3, tiffinfo={274: orientation}, compression=compression)
            assert np.array_equal(open_clips(tmp_path / "a.tif").read(), [expected] * 3)
    assert np.array_equal(read_image(tmp_path / "a.tif"), expected)


@pytest.mark.parametrize("name", ["a.png", "a.ppm", "a.tif"])
def test_deep_colour_keeps_its_low_bits(name, tmp_path):
    twelve_bits = np.rint(RGB[0] * (4095 / 255)).astype("<u2")
    source = ["-f", "rawvideo", "-pix_fmt", "rgb48le", "-s", "40x24", "-i", "-"]
    ffmpeg(*source, *["-compression_algo", "lzw"] * (name == "a.tif"), tmp_path / name, data=twelve_bits.tobytes())
    with pytest.warns(dyntex.DyntexWarning, match="0:4095"):
        assert np.array_equal(open_clips(tmp_path).read(), RGB[:1])
