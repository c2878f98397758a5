"""A recorder's archive as input, and a recording in segments as output."""

import io
import re
import warnings

import av
import numpy as np
import pytest
from PIL import Image

import dyntex
from cases import mostly_slow
from dyntex.restoration.pipeline import Pipeline
from dyntex.video.reading.decode import Decoder
from footage import ffmpeg, header, live, psnr, read_video, write_video


def raw(source, model, **options):
    dyntex.restore(source, model, output := io.BytesIO(), **{"noise": 2} | options)
    return np.frombuffer(output.getvalue(), np.uint8).reshape(-1, 64, 96, 3)


def segments(folder, frames, length):
    folder.mkdir()
    for start in range(0, len(frames), length):
        write_video(folder / f"part{start}.mkv", frames[start : start + length], fps=24)
    return folder


def test_a_folder_of_segments_or_images_is_one_stream(model, levels, tmp_path):
    expected = live(model, levels[:12], realism=0)
    got = raw(segments(tmp_path / "parts", levels[:12], 4), model, realism=0)
    assert np.abs(got - expected).max() <= 1
    (tmp_path / "images").mkdir()
    for number, frame in enumerate(levels[:12]):
        Image.fromarray(frame).save(tmp_path / "images" / f"{number}.png")
    assert np.abs(raw(tmp_path / "images", model, realism=0) - expected).max() <= 1
    assert (
        np.abs(raw(tmp_path / "parts", model, frames="5:10", realism=0) - live(model, levels[5:10], realism=0)).max()
        <= 1
    )


@pytest.mark.slow
def test_every_command_that_takes_a_clip_takes_a_folder(model, scene, tmp_path):
    folder = segments(tmp_path / "parts", scene[300:330], 10)
    assert dyntex.degrade(folder, model, tmp_path / "low.mkv") == 30
    assert dyntex.evaluate(folder, model)["frames"] == [0, 30]
    assert dyntex.video_experiment("prediction", model, tmp_path / "real", clip=folder, filters="kalman")["steps"] == 30


def test_a_file_with_no_rate_takes_the_models_or_the_one_given(model, scene, tmp_path):
    low = write_video(tmp_path / "low.mjpeg", scene[300:310], "-c:v", "mjpeg", "-f", "mjpeg")
    for fps, expected in ((None, 24), (10, 10)):
        dyntex.restore(low, model, tmp_path / "out.mp4", fps=fps, force=True, frames=":2")
        assert f" {expected} fps" in header(tmp_path / "out.mp4")


@mostly_slow(("sound", "count"), [(True, 45), (False, 100), (True, 100)])
def test_segments_hold_every_frame_once_and_are_named_by_time(sound, count, model, levels, tmp_path):
    low = write_video(tmp_path / "low.mkv", levels[:count], fps=20)
    audio = ["-f", "lavfi", "-i", "sine=440:d=5", "-c:a", "pcm_s16le"] * sound
    stream = ffmpeg("-i", low, *audio, "-c:v", "copy", "-f", "matroska", "-")
    dyntex.restore(io.BytesIO(stream), model, tmp_path / "rec" / "cam.mp4", segment=2, noise=2, crf=1, realism=0)
    files = sorted((tmp_path / "rec").iterdir())
    assert all(re.fullmatch(r"cam-\d{8}T\d{6}Z\.mp4", file.name) for file in files)
    parts = [read_video(file, 96, 64) for file in files]
    assert [len(part) for part in parts] == ([40, 40, 20] if count == 100 else [40, 5])
    assert psnr(np.concatenate(parts), raw(low, model, realism=0)) > 40
    for file, part in zip(files * sound, parts, strict=False):
        with av.open(str(file)) as container:
            seconds = sum(piece.samples / piece.rate for piece in container.decode(audio=0))
        assert seconds == pytest.approx(len(part) / 20, abs=0.08)


def dated(second):
    return ["-metadata", f"creation_time=2026-01-31T12:{second // 60:02}:{second % 60:02}Z"]


@pytest.mark.parametrize(
    ("names", "options", "frames", "warning"),
    [
        (("a.ts", "b.ts"), (["-output_ts_offset", 10], ["-output_ts_offset", 610.5]), 10, r"jump by \+600.1 s"),
        (("a.ts", "b.ts"), (["-output_ts_offset", 600], ["-output_ts_offset", 10]), 10, "jump by -590.4 s"),
        (("a.ts", "b.ts"), (["-output_ts_offset", 10], ["-output_ts_offset", 11]), 15, None),
        (("a.mp4", "b.mp4"), (dated(0), dated(600)), 10, "outage of about 600 s"),
        (("a.mp4", "b.mp4"), (dated(0), dated(1)), 10, None),
        (("2026-01-31_23-55-00.mp4", "2026-02-01_00-05-00.mp4"), ([], []), 10, "outage of about 600 s"),
        (("a.ts", "b.ts"), ([], []), 10, None),
    ],
)
def test_an_outage_between_segments_is_filled_or_announced(names, options, frames, warning, model, levels, tmp_path):
    for name, more in zip(names, options, strict=True):
        write_video(tmp_path / name, levels[:5], "-c:v", "libx264", "-qp", "0", *more, fps=10)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dyntex.DyntexWarning)
        assert len(raw(tmp_path, model, filter="kalman")) == frames
    messages = [str(one.message) for one in caught if one.category is dyntex.DyntexWarning]
    assert len(messages) == bool(warning)
    assert all(re.search(warning, message) and names[1] in message for message in messages)


@pytest.mark.filterwarnings("ignore:.*damaged")
def test_frames_that_fail_to_decode_at_a_segments_end_keep_their_numbers(model, scene, tmp_path):
    for name in ("1.mkv", "2.mkv"):
        write_video(tmp_path / name, scene[:4], "-c:v", "png")
    data = (tmp_path / "1.mkv").read_bytes()
    (tmp_path / "1.mkv").write_bytes(b"JUNK".join(data.rsplit(b"IHDR", 2)))
    done = dyntex.restore(tmp_path, model, io.BytesIO(), filter="kalman")
    assert (done.frames, done.gaps) == (8, [(2, 4)])


def test_both_ends_announce_an_absent_segment_and_the_sender_any_outage(model, scene, tmp_path):
    (numbered := tmp_path / "numbered").mkdir()
    for number in (1, 2, 4):
        write_video(numbered / f"{number}.mkv", scene[:2])
    for job in (dyntex.degrade, dyntex.restore):
        with pytest.warns(dyntex.DyntexWarning, match=r"1 of the segments between .*2\.mkv and 4\.mkv"):
            job(numbered, model, io.BytesIO())
    for name, second in (("a.mkv", 0), ("b.mkv", 60)):
        write_video(tmp_path / name, scene[:2], "-c:v", "ffv1", "-output_ts_offset", second, fps=10)
    with pytest.warns(dyntex.DyntexWarning, match=r"jump by \+59.9 s"):
        assert dyntex.degrade(tmp_path, model, io.BytesIO()) == 4


@mostly_slow("frames", [(385, 395), (350, 365), (358, 363)])
def test_a_late_range_is_sought_and_gives_the_same_frames(frames, model, scene, tmp_path, monkeypatch):
    holes = ["-vf", "select='not(between(n,355,359))'", "-fps_mode", "passthrough"]
    low = write_video(tmp_path / "low.mp4", scene[:, ::4, ::4], *holes, "-c:v", "libx264", "-g", "20", "-bf", "2")
    seen, step = [], Pipeline.step
    monkeypatch.setattr(Pipeline, "step", lambda self, y, *more: (seen.append(y), step(self, y, *more))[1])
    packets, decode = [], Decoder.decode
    monkeypatch.setattr(Decoder, "decode", lambda self, packet: (packets.append(0), decode(self, packet))[1])
    raw(low, model, frames=frames, filter="kalman")
    stored = list(read_video(low, 24, 16))
    expected = [*stored[:355], *[None] * 5, *stored[355:]][slice(*frames)]
    assert [y is None for y in seen] == [y is None for y in expected] and len(packets) < 200
    assert max(np.abs(y - true).max() for y, true in zip(seen, expected, strict=True) if y is not None) <= 1


def test_a_filter_with_a_horizon_is_planned_at_the_streams_rate(model, levels, tmp_path, monkeypatch):
    rates, plan = [], Pipeline.plan
    monkeypatch.setattr(Pipeline, "plan", lambda self, ys: (rates.append(self.fps), plan(self, ys))[1])
    assert len(raw(write_video(tmp_path / "low.mkv", levels[:4], fps=5), model, filter="pkf-terminal")) == 4
    assert rates == [5]
