"""The order of a folder's files, the files that it lacks, and the files that are not footage."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import dyntex
from dyntex.video import tags
from dyntex.video.reading.folders import files_of, list_segments
from dyntex.video.reading.numbering import read_numbering
from dyntex.video.reading.series import open_clips
from footage import ffmpeg, waves, write_video


def numbering_of(stems):
    shuffled = np.random.default_rng(0).permutation(stems)
    found = read_numbering([Path(f"{stem}.png") for stem in shuffled])
    assert [file.stem for file in found.files] == list(stems)
    return found


def without(numbers, *lost):
    return [number for number in numbers if number not in lost]


JITTERED = 1_700_000_000_000 + np.rint(np.arange(40) * 100 / 3 + np.random.default_rng(1).uniform(-2, 2, 40)).astype(
    int
)
# Each case gives the names in playing order, and how many files are absent before which of them.
CASES = {
    "unpadded": ([f"f{n}" for n in range(8, 13)], {}),
    "a hole": ([f"{n:04}" for n in [*range(15), *range(25, 40)]], {15: 10}),
    "a stride": ([f"f{n:04}" for n in range(0, 200, 5)], {}),
    "a stride and a hole": ([f"f{n}" for n in without(range(0, 200, 5), 50, 55)], {10: 2}),
    "a stride with odd ends": ([f"f{n}" for n in [1, *range(10, 200, 10), 195]], {}),
    "most frames lost": ([str(n) for n in (0, 1, 3, 5, 6, 8, 10)], {2: 1, 3: 1, 5: 1, 6: 1}),
    "decimals": ([f"t{n / 4}" for n in range(44)], {}),
    "short decimals and a hole": ([f"t{n / 4:g}s" for n in without(range(12), 6)], {6: 1}),
    "fixed decimals": ([f"t{n / 30:.3f}" for n in range(70)], {}),
    "signs": ([f"t{n / 2}" for n in range(-5, 5)], {}),
    "a hyphen that is no sign": ([f"frame-{n}" for n in range(12)], {}),
    "a counter after a point": ([f"shot1.{n}" for n in range(1, 25)], {}),
    "roll-over": ([f"img{n % 10000:04}" for n in range(9990, 10010)], {}),
    "roll-over to 1": ([f"IMG_{n:04}" for n in [*range(9990, 10000), *range(1, 9)]], {}),
    "roll-over and a hole": ([f"{n % 10000:04}" for n in without(range(9990, 10010), 10004)], {14: 1}),
    "roll-over of 16 bits": ([str(n % 65536) for n in range(65530, 65545)], {}),
    "roll-over after a time": ([f"{1000 + 7 * n}_{n % 1000:03}" for n in range(995, 1005)], {}),
    "a full counter with a hole": ([f"{n:03}" for n in [*range(500), *range(530, 1000)]], {500: 30}),
    "a clock": ([f"cam1_20240131_{n}" for n in (125957, 125958, 125959, 130000, 130001, 130003, 130004)], {5: 1}),
    "a clock in one number": ([f"2024013{n}" for n in ("0235958", "0235959", "1000000", "1000001")], {}),
    "a clock in parts": (["12-00-57", "12-00-58", "12-00-59", "12-01-00", "12-01-01"], {}),
    "a clock with milliseconds": ([f"1200{58 + n // 4}{n % 4 * 250:03}" for n in range(8)] + ["120100000"], {}),
    "jittered times": ([str(n) for n in np.delete(JITTERED, [20, 21])], {20: 2}),
    "a time and a counter": ([f"{n}_{JITTERED[n]}" for n in without(range(20), 7)], {7: 1}),
    "a counter and a measurement": ([f"f{n}_{20 + n * 7 % 23 / 100:.2f}" for n in without(range(20), 7)], {7: 1}),
    "a counter and a checksum": ([f"f{n}_{n * 40503 % 65536:04x}" for n in without(range(20), 7)], {7: 1}),
    "a counter within each second": ([f"20240131_12000{s}_{n:03}" for s in range(3) for n in range(25)], {}),
    "a counter beside a time": ([f"20240131_12000{n // 4}_{500 + n}" for n in without(range(20), 7)], {7: 1}),
    "three counters": ([f"01_{take:02}_{n:02}" for take in (1, 2) for n in range(5)], {}),
    "a counter that passes the years": ([f"cam_01_02_{n}" for n in range(2080, 2110)], {}),
    "exponents": ([f"t{n * 2.5:.2e}" for n in range(1, 30)], {}),
    "a decimal comma": ([f"t{n / 4:g}".replace(".", ",") for n in range(12)], {}),
    "p for the point": ([f"t{n / 4:g}".replace(".", "p") for n in range(12)], {}),
    "two takes": ([f"take{take}_{n}" for take in (1, 2) for n in range(5)], {}),
    "a stray file": (["background", "f1", "f2", "f4", "f5"], {3: 1}),
}


@pytest.mark.parametrize("case", CASES)
def test_order_and_absent_files(case):
    stems, absent = CASES[case]
    found = numbering_of(stems)
    assert {place: count for place, count in enumerate(found.absent_before) if count} == absent
    assert not found.order_doubts and not found.timing_doubts


@pytest.mark.parametrize(
    ("stems", "doubt"),
    [
        ([f"{n:04}" for n in [*range(9980, 9995), *range(3, 20)]], "roll over"),
        (["02-01-2024", "03-01-2024", "01-02-2024"], "day or the month first"),
        (["235958", "235959", "000000", "000001"], "cross midnight"),
        (["23-59-58", "23-59-59", "00-00-00", "00-00-01"], "cross midnight"),
        (["left1", "left2", "right1", "right2"], "separate clips"),
        (["t0.05", "t0.1000", "t0.1500"], "fractions or a counter"),
        ([str(n * 5 // 2) for n in range(30)], "unevenly"),
        ([str(n) for n in [*range(10), *range(50000, 50010)]], "new start"),
    ],
)
def test_ambiguous_names_are_reported(stems, doubt):
    found = numbering_of(stems)
    assert doubt in " ".join(found.order_doubts + found.timing_doubts)
    assert doubt in ("roll over", "day or the month first") or not any(found.absent_before)


@pytest.mark.parametrize(
    "form",
    [
        "cam2_%Y-%m-%d_%H-%M-%S",
        "%Y%m%d_%H%M%S",
        "%Y%m%dT%H%M%S_cam1",
        "%d-%m-%Y_%H.%M.%S",
        "%m.%d.%Y %H%M%S",
        "%d%b%Y_%H%M%S",
        "Shot %Y-%m-%d at %I.%M.%S %p",
        "%Y-%m-%d %H.%M.%S.%f",
        "%Y%m%d_%H%M%S_%f",
    ],
)
def test_a_hole_across_new_year_is_counted_however_the_time_is_written(form):
    for seconds in (0.25, 1) if "%f" in form else (1, 60):
        times = [datetime(2025, 1, 1) + timedelta(seconds=seconds * n) for n in [*range(-20, -5), *range(5, 20)]]
        found = numbering_of([f"{time:{form}}" for time in times])
        assert found.absent_before == [0] * 15 + [10] + [0] * 14
        assert not found.order_doubts and not found.timing_doubts


@pytest.mark.filterwarnings("error::dyntex.DyntexWarning")
def test_stacks_of_unequal_length_that_are_named_by_their_first_frame_lose_nothing(tmp_path):
    frames = waves(20, 16, 16)
    for start, stop in ((0, 4), (4, 8), (8, 16), (16, 20)):
        tifffile.imwrite(tmp_path / f"run_{start}.tif", frames[start:stop], photometric="rgb")
    assert np.array_equal(list(open_clips(tmp_path, count_lost=True).frames()), frames)


@pytest.mark.parametrize("mark", ["DYNTEX=1", f"comment={tags.RENDERED_TAGS['comment']}"])
@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.tif", tifffile.imwrite)])
def test_our_own_video_does_not_hide_a_single_stack(name, save, mark, tmp_path):
    frames = waves(6, 16, 16)
    save(tmp_path / name, frames)
    write_video(tmp_path / "out.mkv", frames[:2], "-c:v", "ffv1", "-metadata", mark)
    assert np.array_equal(open_clips(tmp_path).read(), frames) and files_of(tmp_path) == [tmp_path / name]


def test_absent_and_unreadable_images_are_lost_frames_of_a_stream_and_breaks_in_training(tmp_path):
    frames = waves(20, 16, 16)
    for number in without(range(20), 5, 6, 7):
        Image.fromarray(frames[number]).save(tmp_path / f"{number:04}.png")
    with pytest.warns(dyntex.DyntexWarning, match="lacks 3 files, first before 0008.png"):
        clip = open_clips(tmp_path, "2:")
    assert clip.joins == [3] and np.array_equal(clip.read(), frames[without(range(2, 20), 5, 6, 7)])
    (tmp_path / "0012.png").write_bytes(b"damaged")
    with pytest.warns(dyntex.DyntexWarning, match="lost"):
        stream = open_clips(tmp_path, "6:", count_lost=True)
        received = list(stream.frames())
    assert stream.span == range(6, 20)
    for number, frame in enumerate(received, 6):
        assert frame is None if number in (6, 7, 12) else np.array_equal(frame, frames[number])


def test_our_own_outputs_are_not_a_folders_footage(tmp_path):
    camera = write_video(tmp_path / "1.mkv", waves(4, 16, 16), "-c:v", "libx264")
    restored = ["-metadata", f"comment={tags.of_restored([])['comment']}"]
    for name, marks in {
        "out.mp4": restored,
        "out.partial-0-2.mkv": restored,
        "low.mkv": ["-metadata", "DYNTEX=1"],
    }.items():
        ffmpeg("-i", camera, "-c", "copy", *marks, tmp_path / name)
    assert list_segments(tmp_path) == files_of(tmp_path) == [camera]
    camera.unlink()
    assert list_segments(tmp_path) == [tmp_path / "low.mkv"]
    (tmp_path / "low.mkv").unlink()
    assert len(list_segments(tmp_path)) == 2  # A folder of nothing but results can still be read.
    Image.new("RGB", (16, 16)).save(tmp_path / "1.png")
    assert not list_segments(tmp_path) and files_of(tmp_path) == [tmp_path / "1.png"]
