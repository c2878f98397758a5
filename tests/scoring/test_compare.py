"""`score` and `compare` measure what independent code does, for videos in any form, and write what they promise."""

import csv
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.ndimage import zoom
from skimage.metrics import structural_similarity

import dyntex
from dyntex.cli import run
from dyntex.scoring.batches import ComparedBatch, Lineup, PlanarFrames, RgbFrames
from dyntex.scoring.excerpts import Excerpts, SliceLine, filmstrip_frames
from dyntex.scoring.side_by_side import file_stems
from dyntex.video.colour import planes_of
from footage import LUMA, block_luma, psnr, read_video, rms, step_sizes, write_video

AWKWARD_NAME = "_ours $x^ & 5% | <b>"


@pytest.fixture(scope="module")
def truth(scene):
    return scene[:12, :, :64]


@pytest.fixture(scope="module")
def noisy_copy(truth):
    return (truth + np.random.default_rng(0).normal(0, 6, truth.shape)).clip(0, 255).round().astype(np.uint8)


def octave_strengths(levels):
    found = []
    for _ in range(5):
        count, side, _ = levels.shape
        halved = levels.reshape(count, side // 2, 2, side // 2, 2).mean((2, 4))
        found.append(rms(levels - zoom(halved, (1, 2, 2), order=1, mode="nearest", grid_mode=True)))
        levels = halved
    return np.array(found)


def test_the_scores_are_those_of_independent_code(truth, noisy_copy):
    shown, true = noisy_copy @ LUMA, truth @ LUMA
    similarities = [structural_similarity(a, b, data_range=255) for a, b in zip(shown, true, strict=True)]
    expected = {
        "psnr": psnr(noisy_copy, truth),
        "ssim": np.mean(similarities),
        "motion": step_sizes(noisy_copy).sum() / step_sizes(truth).sum(),
        "detail": octave_strengths(shown - shown.mean(0)) / octave_strengths(true - true.mean(0)),
        "flicker": octave_strengths(np.diff(shown, axis=0)) / octave_strengths(np.diff(true, axis=0)),
    }
    scores = dyntex.score(noisy_copy, truth)
    merged_from_groups = dyntex.compare(truth, {"a": noisy_copy}, missing="3:8")["methods"]["a"]
    for key, value in expected.items():
        assert scores[key] == pytest.approx(value, rel=1e-4), key
        assert merged_from_groups[key] == pytest.approx(value, rel=1e-4), key
    assert scores["per_frame"]["ssim"] == pytest.approx(similarities, abs=1e-5)
    assert scores["per_frame"]["psnr"] == pytest.approx(list(map(psnr, noisy_copy, truth)), abs=1e-4)
    assert merged_from_groups["missing"]["psnr"] == pytest.approx(psnr(noisy_copy[3:8], truth[3:8]), abs=1e-4)


def test_every_form_of_a_video_gives_the_same_score(truth, noisy_copy, tmp_path):
    np.save(tmp_path / "a.npy", noisy_copy)
    dyntex.write_video(noisy_copy, f"{tmp_path}/frames/")
    forms = [
        torch.from_numpy(noisy_copy).permute(0, 3, 1, 2) / 255,
        noisy_copy.astype(float),
        iter(noisy_copy),
        tmp_path / "a.npy",
        tmp_path / "frames",
        write_video(tmp_path / "a.mkv", noisy_copy),
    ]
    result = dyntex.compare(truth, {str(number): form for number, form in enumerate(forms)})
    assert [one["psnr"] for one in result["methods"].values()] == pytest.approx([psnr(noisy_copy, truth)] * 6, abs=1e-3)


def test_floats_are_not_rounded_and_a_single_still_frame_has_scores():
    grey = np.full((1, 16, 16), 100, np.uint8)
    scores = dyntex.score(grey + 0.25, grey)
    assert scores["per_frame"]["mse"] == [0.0625] and scores["motion"] is scores["detail"] is None


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frames: frames[:9], "the result 'theirs' has 9 frames, but the truth has 12"),
        (lambda frames: np.concatenate([frames, frames]), "the result 'theirs' has 24 frames, but the truth has 12"),
        (lambda frames: frames[:, :32], "the result 'theirs' is 64x32, but the truth is 64x64"),
        (lambda frames: np.where(np.arange(12)[:, None, None, None] == 5, np.nan, frames), "frame 5 of the result 'th"),
        (lambda frames: "absent.mp4", "the result 'theirs': absent.mp4: no such file"),
        (lambda frames: None, "the result 'theirs'"),
    ],
)
def test_a_result_that_does_not_match_is_named_and_nothing_is_left(spoil, message, truth, tmp_path):
    with pytest.raises(dyntex.DyntexError, match=message):
        dyntex.compare(truth, {"ours": truth, "theirs": spoil(truth)}, tmp_path / "out", video=False)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filmstrip": "3,12"}, "from 0 to 11, got 12"),
        ({"slice_at": "x=64"}, "from 0 to 63, got 64"),
        ({"slice_at": 5}, "such as x=120"),
        ({"observation": np.zeros((11, 8, 8))}, "the observation has 11 frames"),
        ({"observation": np.zeros((12, 7))}, "flat rows of 7 values"),
        ({"results": []}, "must be a dict"),
        ({"results": {}}, "is empty"),
    ],
)
def test_bad_options_are_refused(options, message, truth):
    with pytest.raises(dyntex.DyntexError, match=message):
        dyntex.compare(truth, **{"results": {"a": truth}} | options)


@pytest.fixture(scope="module")
def compared(truth, noisy_copy, tmp_path_factory):
    """A full comparison, with flat observations of which frames 4 to 7 are missing."""
    folder = tmp_path_factory.mktemp("compare")
    y = block_luma(truth).reshape(12, -1)
    y[4:8] = np.nan
    results = {AWKWARD_NAME: noisy_copy, "dark": truth // 2}
    return folder, dyntex.compare(truth, results, folder, observation=y, filmstrip=[2, 5], fps=12)


def test_the_video_shows_each_result_in_its_place(compared, truth):
    folder, result = compared
    video = read_video(folder / "comparison.mp4", 512, 596)
    assert len(video) == 12 and result["missing"] == [[4, 8]]

    def panel(row, column):
        """Return a panel's lower half, which has no caption, at the truth's size."""
        pixels = video[:, 56 + 284 * row :][:, 128:256, 256 * column :][:, :, :256]
        return pixels.reshape(12, 32, 4, 64, 4, 3).mean((2, 4))

    assert rms(panel(0, 0) - truth[:, 32:]) < 4 and rms(panel(1, 1) - truth[:, 32:] // 2) < 4
    assert rms(panel(0, 1)[0, 8::16, 8::16, 1] - block_luma(truth)[0, 2:]) < 2 and panel(0, 1)[5, -1].max() < 30


def test_the_tables_hold_the_scores_and_escape_the_names(compared, truth, noisy_copy):
    folder, result = compared
    assert json.loads((folder / "metrics.json").read_text()) == result and result["version"] == dyntex.__version__
    rows = list(csv.DictReader((folder / "table.csv").read_text().splitlines()))
    in_gap = psnr(noisy_copy[4:8], truth[4:8])
    assert (rows[2]["method"], rows[2]["frames"]) == (AWKWARD_NAME, "missing")
    assert float(rows[2]["psnr"]) == pytest.approx(in_gap)
    assert rf"| \_ours \$x^ & 5% \| \<b> | missing | {in_gap:.2f} |" in (folder / "table.md").read_text()
    assert r"\_ours \$x\textasciicircum{} \& 5\% " in (folder / "table.tex").read_text()
    frames = list(csv.DictReader((folder / "frames.csv").read_text().splitlines()))
    assert len(frames) == 24 and frames[5]["observed"] == "0"
    assert float(frames[5]["psnr"]) == pytest.approx(psnr(noisy_copy[5], truth[5]))


def test_the_figures_are_fit_for_print(compared):
    folder, _ = compared
    for name in ("filmstrip", "slice", "scores"):
        pdf = (folder / f"{name}.pdf").read_bytes()
        assert b"/FontFile2" in pdf and b"/Type3" not in pdf
        assert Image.open(folder / f"{name}.png").convert("RGB").getpixel((0, 0)) == (255, 255, 255)


def test_a_notebook_shows_the_video_and_the_table(compared):
    html = compared[1]._repr_html_()
    assert '<video src="data:video/mp4;base64,' in html and "<th>dark</th>" in html and "<b>" not in html


def test_earlier_results_and_inputs_are_kept(compared, truth):
    folder, _ = compared
    with pytest.raises(dyntex.DyntexError, match="exists; use --force"):
        dyntex.compare(truth, {"a": truth}, folder)
    with pytest.raises(dyntex.DyntexError, match="is an input"):
        dyntex.compare(truth, {"a": folder / "comparison.mp4"}, folder, force=True)


@pytest.mark.parametrize("line", [SliceLine("x", 20), SliceLine("y", 40)])
def test_the_excerpts_are_the_videos_own_pixels(line, truth):
    excerpts = Excerpts(Lineup("", {"a": "A"}, (64, 64), 12, 30), [7, 2], line)
    y = torch.from_numpy(block_luma(truth))
    for span in (slice(0, 5), slice(5, 12)):
        pixels = torch.from_numpy(truth[span])
        results = {"a": PlanarFrames(planes_of(pixels), (64, 64))}
        excerpts.add(ComparedBatch(RgbFrames(pixels), results, [True] * len(pixels), list(y[span])))
    true_row, observed_row, planar_row = excerpts.rows()
    expected = (truth[:, :, 20] if line.axis == "x" else truth[:, 40]).swapaxes(0, 1)
    blocks = (y[:, :, 1] if line.axis == "x" else y[:, 2]).T.numpy()
    assert (true_row.space_time == expected).all() and (np.stack(true_row.pictures) == truth[[7, 2]]).all()
    assert np.abs(observed_row.space_time[::16, :, 0] - blocks).max() <= 0.5
    assert rms(planar_row.space_time - expected.astype(float)) < 3


def test_the_default_filmstrip_shows_the_first_gap():
    assert filmstrip_frames(None, 256, [(128, 256)]) == [64, 127, 136, 160, 200, 255]
    assert filmstrip_frames(None, 1024, [(0, 513)]) == [510, 511, 512, 513, 514, 640]
    assert filmstrip_frames(None, 2, [(0, 1)]) == filmstrip_frames(None, 2) == [0, 1]


def test_names_become_safe_and_distinct_files():
    assert list(file_stems(["../a", "A", "Truth", "pkf-terminal", "?"]).values()) == [
        "a", "A-2", "Truth-2", "pkf-terminal", "result"
    ]  # fmt: skip


@pytest.mark.parametrize("bitrate", [None, 100])
def test_the_command_takes_files_and_the_gaps_of_a_degraded_stream(bitrate, clip, model, scene, tmp_path, capsys):
    dyntex.degrade(clip, model, tmp_path / "low.mkv", frames="300:312", missing="0:2,5:8", scale=2, bitrate=bitrate)
    np.save(tmp_path / "r=1.npy", scene[301:313])
    arguments = [f"lag=1={tmp_path}/r=1.npy", f"{tmp_path}/r=1.npy", f"--observation={tmp_path}/low.mkv"]
    assert run(["compare", str(clip), *arguments, "--frames=300:312", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert list(result["methods"]) == ["lag=1", "r=1"] and result["missing"] == [[0, 2], [5, 8]]
    assert result["methods"]["r=1"]["psnr"] == pytest.approx(psnr(scene[301:313], scene[300:312]), abs=1e-3)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
def test_memory_does_not_grow_with_the_length(tmp_path):
    # The peak of getrusage will not do, because a child inherits its parent's.
    program = (
        "import dyntex, sys; dyntex.compare(sys.argv[1], {'a': sys.argv[1]}, sys.argv[1] + '.out');"
        "print(1024 * int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]))"
    )
    frames = np.random.default_rng(0).integers(0, 256, (100, 64, 256, 3), np.uint8)
    peaks = []
    for repeats in (11, 26):  # Up to 1024 frames, the space-time slice and its figure still grow.
        np.save(path := tmp_path / f"{repeats}.npy", np.tile(frames, (repeats, 1, 1, 1)))
        peaks.append(int(subprocess.run([sys.executable, "-c", program, path], capture_output=True, check=True).stdout))
    assert peaks[1] - peaks[0] < 0.5 * 15 * frames.nbytes
