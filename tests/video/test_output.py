"""Writing videos, .npy files and folders of images, with their tags, also when the disk is full."""

import json
import os
import sys
import tracemalloc
from contextlib import contextmanager
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from PIL import Image

import dyntex
from dyntex.video import tags
from dyntex.video.reading.series import open_clips
from dyntex.video.tag_file import tag_file_of
from dyntex.video.writing import encode
from dyntex.video.writing.encode import Encoding
from dyntex.video.writing.output import check_target, open_output
from dyntex.video.writing.sound import Soundtrack
from dyntex.video.writing.write_video import write_video
from footage import header, psnr, read_video, waves

pytestmark = pytest.mark.filterwarnings("error::dyntex.DyntexWarning")

RGB = waves(6, 48, 32)
GAPS = [(start, start + 1) for start in range(0, 200, 2)]  # Their list is longer than one block of a GIF's comment.


@pytest.mark.parametrize("name", ["a.npy", "new/frames/"])
def test_lossless_outputs_read_back_exactly(name, tmp_path):
    output = f"{tmp_path}/{name}"
    write_video(torch.tensor(RGB / 255).permute(0, 3, 1, 2), output)
    if name == "a.npy":
        assert np.array_equal(np.load(output), RGB) and os.listdir(tmp_path) == [name]
    else:
        assert sorted(os.listdir(output)) == [f"{number:06}.png" for number in range(6)]
        assert np.array_equal(Image.open(f"{output}000005.png"), RGB[5])
    with pytest.raises(dyntex.DyntexError, match="--force"):
        write_video(RGB, output)
    with pytest.raises(dyntex.DyntexError, match="is an input"):
        write_video(output, output, force=True)
    write_video(iter(RGB[:2, ..., 0]), output, force=True)
    assert np.array_equal(open_clips(output).read(), RGB[:2, ..., [0, 0, 0]])


def test_a_video_has_the_frames_and_the_rate(tmp_path):
    write_video((frame / 255 for frame in RGB), tmp_path / "a.mp4", fps=24, crf=5)
    assert psnr(read_video(tmp_path / "a.mp4", 48, 32), RGB) > 38
    write_video(tmp_path / "a.mp4", tmp_path / "b.mkv")
    assert "24 fps" in header(tmp_path / "b.mkv")


def test_an_odd_size_is_kept_with_a_warning(tmp_path):
    with pytest.warns(dyntex.DyntexWarning, match="47x31 .* 4:4:4"):
        write_video(RGB[:, 1:, 1:], tmp_path / "a.mp4")
    assert "47x31" in header(tmp_path / "a.mp4")
    write_video(RGB[:, 1:, 1:], tmp_path / "a.npy")


def test_a_long_iterable_is_not_held_in_memory(tmp_path):
    tracemalloc.start()
    write_video((RGB[0].copy() for _ in range(1000)), tmp_path / "a.npy")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert np.load(tmp_path / "a.npy").shape == (1000, 32, 48, 3) and peak < 100 * RGB[0].size


@pytest.mark.parametrize("name", ["a.npy", "frames/", "a.mp4"])
def test_a_failed_job_leaves_nothing_and_shows_its_own_error(name, tmp_path):
    def frames():
        yield from RGB
        raise FileNotFoundError("the user's own")

    with pytest.raises(FileNotFoundError, match="the user's own"):
        write_video(frames(), f"{tmp_path}/new/{name}")
    assert not os.listdir(tmp_path)


def test_outputs_that_are_refused(tmp_path):
    (tmp_path / "holiday.jpg").touch()
    refused = {"a.avi": r"\.npy, or in /", "": "holds holiday.jpg", "holiday.jpg/": "is a file"}
    for name, message in refused.items():
        with pytest.raises(dyntex.DyntexError, match=message):
            write_video(RGB, f"{tmp_path}/{name}", force=True)
    assert os.listdir(tmp_path) == ["holiday.jpg"]


def restore_into(output, recording=False, soundtrack=None, frames=RGB):
    target = check_target(output, force=True)
    first_tags = {"title": "pier"} | (tags.of_restored(None) if recording else tags.of_draft())
    encoding = Encoding(frames.shape[2:0:-1], Fraction(30), tags=first_tags, recording=recording)
    with open_output(target, encoding, soundtrack) as opened:
        for frame in frames:
            opened.write(frame)
        opened.tags.update(tags.of_restored(GAPS))
    return target


def stored_tags(target):
    if tag_file_of(target.path).exists():
        return json.loads(tag_file_of(target.path).read_text())["tags"]
    if target.path.suffix == ".gif":
        with Image.open(target.path) as image:
            return dict(line.split(": ", 1) for line in image.info["comment"].decode().splitlines())
    with av.open(target.path) as container:
        return {key.lower(): value for key, value in container.metadata.items()}


@pytest.mark.parametrize("name", ["a.mp4", "a.mov", "a.mkv", "a.webm", "a.gif", "a.npy", "frames/"])
@pytest.mark.parametrize("recording", [False, True])
def test_every_output_says_which_frames_are_invented(name, recording, tmp_path):
    target = restore_into(f"{tmp_path}/{name}", recording)
    assert stored_tags(target).items() >= (tags.of_restored(None if recording else GAPS) | {"title": "pier"}).items()
    assert len(open_clips(target.path).read()) == 6
    write_video(RGB, f"{tmp_path}/{name}", force=True)
    assert not tag_file_of(target.path).exists()


@pytest.mark.parametrize("name", ["a.npy", "frames/"])
def test_a_tag_file_is_read_with_its_frames(name, tmp_path):
    with open_output(check_target(f"{tmp_path}/{name}", False), Encoding((48, 32), Fraction(30000, 1001))) as opened:
        opened.write(RGB)
        opened.tags[tags.GAPS_TAG] = "2:4"
    clip = open_clips(tmp_path / name)
    assert (clip.fps, clip.has_rate, clip.tags) == (Fraction(30000, 1001), True, {tags.GAPS_TAG: "2:4"})


def test_another_file_with_the_tag_files_name_is_left_alone(tmp_path):
    (tmp_path / "a.npy.json").write_text('{"fps": 5, "lens": "wide"}')
    with pytest.warns(dyntex.DyntexWarning, match="File exists.* Invented frames: 0:1"):
        restore_into(tmp_path / "a.npy")
    assert "wide" in (tmp_path / "a.npy.json").read_text() and not open_clips(tmp_path / "a.npy").has_rate


@contextmanager
def files_limited_to(size):
    """Within the block, a process that is started cannot make a file larger than this."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    original = encode.ffmpeg.subprocess.Popen

    def limited(command, **options):
        setting = f"import os, resource as r, sys; r.setrlimit(r.RLIMIT_FSIZE, ({size}, {limits[1]}))"
        return original(
            [sys.executable, "-S", "-c", f"{setting}; os.execv(sys.argv[1], sys.argv[1:])", *command], **options
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(encode.ffmpeg.subprocess, "Popen", limited)
        yield


def test_a_finished_video_is_kept_if_its_closing_copy_fails(tmp_path, monkeypatch):
    copy = encode.copy

    def copy_onto_a_full_disk(*arguments):
        with files_limited_to(100):
            copy(*arguments)

    monkeypatch.setattr(encode, "copy", copy_onto_a_full_disk)
    with pytest.warns(dyntex.DyntexWarning, match="complete but for its final tags .*File too large.* 0:1,2:3"):
        target = restore_into(tmp_path / "a.mp4")
    assert sorted(os.listdir(tmp_path)) == ["a.mp4", "a.mp4.json"]
    assert len(read_video(target.path, 48, 32)) == 6 and "not listed in this file" in header(target.path)
    assert stored_tags(target)["description"] == tags.of_restored(GAPS)["description"]


def test_a_recording_with_sound_names_the_full_disk(tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (400, 64, 96, 3), np.uint8)
    with files_limited_to(20_000), pytest.raises(dyntex.DyntexError, match=r"a\.mkv failed: File too large"):
        restore_into(tmp_path / "a.mkv", recording=True, soundtrack=Soundtrack(), frames=noise)
    assert (tmp_path / "a.mkv").stat().st_size == 20_000
