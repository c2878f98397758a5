import io

import numpy as np
import pytest

import dyntex
from cases import mostly_slow
from footage import ffmpeg, live, psnr, read_video, write_video

FORMATS = {"a.mp4": "mp41", "a.MOV": "qt", "a.mkv": "matroska", "a.WebM": "webm", "a.gif": "GIF89a"}


@pytest.fixture(scope="module")
def levels(observed):
    return observed[:75].round().astype(np.uint8)


@mostly_slow("name", FORMATS, quick=(0, 4))
@mostly_slow("piped", [False, True])
def test_the_suffix_sets_the_format(name, piped, levels, model, tmp_path):
    source = io.BytesIO(levels[:12].tobytes()) if piped else write_video(tmp_path / "low.mkv", levels[:12])
    dyntex.restore(source, model, tmp_path / name, noise=2, realism=0, crf=8)
    assert FORMATS[name].encode() in (tmp_path / name).read_bytes()[:64]
    assert psnr(read_video(tmp_path / name, 96, 64), live(model, levels[:12], realism=0)) > 36


def with_beeps(levels, path):
    """The video starts at 0.5 s and loses its second second. Frames 10 and 60 come with a beep."""
    beeps = "aevalsrc='sin(6000*t)*(between(t,0.9,1)+between(t,2.9,3))':d=3.5:s=48000"
    video = write_video(path.with_name("silent.mkv"), levels, fps=25)
    holes = [
        "-vf",
        "select='not(between(n,25,49))',settb=1/1000,setpts=PTS+500",
        "-enc_time_base:v",
        "1/1000",
        "-fps_mode",
        "passthrough",
    ]
    codecs = ["-c:v", "libx264", "-qp", "0", "-c:a", "mp2" if path.suffix == ".ts" else "pcm_s16le"]
    ffmpeg("-i", video, "-f", "lavfi", "-i", beeps, *holes, *codecs, path)
    return path


@mostly_slow(
    ("source", "piped", "output"),
    [("a.mkv", False, "o.mp4"), ("a.ts", False, "o.webm"), ("a.mkv", True, "o.mp4"), ("a.ts", True, "o.mkv")],
    quick=[3],
)
def test_sound_is_carried_over_in_step(source, piped, output, levels, model, tmp_path):
    path = with_beeps(levels, tmp_path / source)
    done = dyntex.restore(io.BytesIO(path.read_bytes()) if piped else path, model, tmp_path / output, realism=0)
    assert (done.frames, done.gaps) == (75, [(25, 50)]) and len(read_video(tmp_path / output, 96, 64)) == 75
    sound = ffmpeg("-i", tmp_path / output, "-af", "aresample=8000:first_pts=0", "-ac", "1", "-f", "f32le", "-")
    loud = np.flatnonzero(np.abs(np.frombuffer(sound, np.float32)) > 0.3) / 8000
    assert [loud[0], loud[loud > 1][0]] == pytest.approx([10 / 25, 60 / 25], abs=0.03)


def test_sound_is_never_dropped_without_a_word(levels, model, tmp_path):
    path = with_beeps(levels, tmp_path / "a.mkv")
    for output in (tmp_path / "o.gif", io.BytesIO()):
        with pytest.warns(dyntex.DyntexWarning, match="audio is left out"):
            dyntex.restore(path, model, output, realism=0, frames=":3")


def test_an_8_bit_stream_keeps_its_levels(levels, model, tmp_path):
    levels = levels[:20]
    out = io.BytesIO()
    dyntex.restore(write_video(tmp_path / "low.mkv", levels), model, out, noise=2, realism=0)
    difference = np.frombuffer(out.getvalue(), np.uint8) - live(model, levels, realism=0).ravel()
    assert abs(difference.mean()) < 0.02


def beep_times(path):
    """Return the seconds at which the beeps of a file start, and the length of its sound."""
    sound = ffmpeg("-i", path, "-af", "aresample=8000:first_pts=0", "-ac", "1", "-f", "f32le", "-")
    samples = np.frombuffer(sound, np.float32)
    loud = np.flatnonzero(np.abs(samples) > 0.3) / 8000
    return loud[np.diff(loud, prepend=-1) > 0.2].tolist(), len(samples) / 8000


@pytest.mark.filterwarnings("ignore:the timestamps jump", "ignore:.*damaged")
@mostly_slow(
    ("starts", "frames", "beeps"),
    [
        ((0, 600), None, [0.5, 3]),
        ((10, 10), None, [0.5, 3]),
        ((600, 0), None, [0.5, 3]),
        ((0, 600), "25:", [0.5]),
        ((10, 13), None, [0.5, 4]),
    ],
)
def test_sound_stays_in_step_across_a_jump_of_the_clock(starts, frames, beeps, levels, model, tmp_path):
    """Two parts of 2 s, with beeps after 0.5 s and 1 s. Only the last case has a plausible jump, which is a gap."""
    parts = []
    for start, beep in zip(starts, (0.5, 1), strict=True):
        sound = ["-f", "lavfi", "-i", f"aevalsrc='sin(6000*t)*between(t,{beep},{beep + 0.1})':d=2:s=48000"]
        codecs = ["-c:v", "libx264", "-qp", "0", "-c:a", "mp2", "-output_ts_offset", start]
        parts.append(write_video(tmp_path / "part.ts", levels[:20], *sound, *codecs, fps=10).read_bytes())
    (tmp_path / "all.ts").write_bytes(b"".join(parts))
    done = dyntex.restore(tmp_path / "all.ts", model, tmp_path / "out.mp4", filter="kalman", frames=frames)
    found, seconds = beep_times(tmp_path / "out.mp4")
    assert found == pytest.approx(beeps, abs=0.05) and seconds == pytest.approx(done.frames / 10, abs=0.1)
