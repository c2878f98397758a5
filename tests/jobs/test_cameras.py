"""What real cameras and links do: clocks that jump, senders that restart, and streams without a container."""

import io
import json
import subprocess
import sys
import time
import warnings
from itertools import groupby

import av
import numpy as np
import pytest

import dyntex
from cases import mostly_slow
from footage import block_luma, ffmpeg, psnr, read_video, rms, shrunk, write_video

H264 = ("-c:v", "libx264", "-qp", "5", "-pix_fmt", "yuv420p")


class Trickle(io.RawIOBase):
    """Bytes that come a few at a time."""

    def __init__(self, data, most):
        self._data = io.BytesIO(data)
        self._most = most

    def read(self, size):
        return self._data.read(min(size, self._most))


def restored(source, model, **options):
    done = dyntex.restore(source, model, out := io.BytesIO(), filter="kalman", **options)
    return done, np.frombuffer(out.getvalue(), np.uint8).reshape(-1, model.height, model.width, 3)


def sent(frames, model, **options):
    dyntex.degrade(io.BytesIO(frames.tobytes()), model, out := io.BytesIO(), noise=0, input_format="raw", **options)
    return out.getvalue()


def transport(frames, fps, first_second, folder):
    path = write_video(folder / "part.ts", frames, *H264, "-bf", "0", "-output_ts_offset", first_second, fps=fps)
    return path.read_bytes()


@mostly_slow("piped", [False, True], quick=[1])
@mostly_slow(
    "parts",
    [
        [(60, 600), (60, 0)],  # a restart
        [(50, 100), (1, 85), (69, 105.1)],  # one frame is stamped early
        [(50, 100), (1, 125), (69, 105.1)],  # or late
        [(60, 0), (60, 7200)],  # the clock is set
    ],
)
def test_an_implausible_jump_is_a_new_start(parts, piped, model, scene, tmp_path):
    ends = np.cumsum([count for count, _ in parts])
    data = b"".join(
        transport(scene[end - count : end], 10, second, tmp_path)
        for end, (count, second) in zip(ends, parts, strict=True)
    )
    (tmp_path / "all.ts").write_bytes(data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        done, frames = restored(io.BytesIO(data) if piped else tmp_path / "all.ts", model)
        assert dyntex.degrade(io.BytesIO(data) if piped else tmp_path / "all.ts", model, io.BytesIO()) == 120
    assert (done.frames, done.gaps) == (120, []) and psnr(frames, scene[:120]) > 35
    assert sum("new start" in str(warning.message) for warning in caught) == 2


@pytest.mark.slow
@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.filterwarnings("ignore::dyntex.DyntexWarning")
def test_a_rate_that_doubles_at_dawn_keeps_the_duration(piped, model, scene, tmp_path):
    small = shrunk(scene[:180], 8).astype(np.uint8)
    data = transport(small[:60:2], 15, 10, tmp_path) + transport(small[60:], 30, 12, tmp_path)
    (tmp_path / "all.ts").write_bytes(data)
    dyntex.restore(io.BytesIO(data) if piped else tmp_path / "all.ts", model, tmp_path / "out.mkv", filter="kalman")
    with av.open(tmp_path / "out.mkv") as container:
        assert max(frame.time for frame in container.decode(video=0)) == pytest.approx(6, abs=0.2)


@mostly_slow(("torn", "most"), [(0, 2**20), (0, 7), (30, 50)], quick=[2])
@pytest.mark.filterwarnings("ignore::dyntex.DyntexWarning")
def test_a_second_stream_follows_the_first(torn, most, model, scene):
    first = sent(scene[280:340], model)
    second = sent(scene[340:400], model, scale=4, colour=True, bitrate=200)
    done, frames = restored(Trickle(first[: len(first) - torn] + second, most), model)
    assert done.frames == 120 - bool(torn) and not done.gaps
    assert psnr(frames[-30:], scene[370:]) > psnr(frames[:30], scene[280:310]) + 3


@pytest.mark.parametrize(
    ("options", "joined_at"),
    [
        ((*H264, "-f", "h264"), 0),
        ((*H264, "-g", "10", "-f", "h264"), 0.3),
        (("-c:v", "libx265", "-x265-params", "log-level=none:qp=8", "-pix_fmt", "yuv420p", "-f", "hevc"), 0),
        (("-c:v", "mjpeg", "-q:v", "2", "-f", "mjpeg"), 0.3),
        ((*H264, "-g", "10", "-f", "mpegts"), 0.3),
    ],
)
@pytest.mark.filterwarnings("ignore:the input was damaged")
def test_compressed_bytes_are_never_taken_for_pixels(options, joined_at, model, scene, tmp_path):
    data = write_video(tmp_path / "camera", scene[:60], *options).read_bytes()
    count = dyntex.degrade(Trickle(data[int(joined_at * len(data)) :], 700), model, tmp_path / "low.mkv", noise=0)
    assert 60 - 100 * joined_at <= count <= 60 - 50 * joined_at
    assert rms(read_video(tmp_path / "low.mkv", 6, 4, "gray16le") - block_luma(scene[60 - count : 60])) < 1.5


def test_what_is_neither_known_nor_like_pixels_is_refused(model, scene):
    junk = np.random.default_rng(0).bytes(scene[:3].size)
    for job in (dyntex.degrade, dyntex.restore):
        with pytest.raises(dyntex.DyntexError, match="looks compressed"):
            job(io.BytesIO(junk), model, io.BytesIO())
    assert dyntex.degrade(io.BytesIO(junk), model, io.BytesIO(), input_format="raw") == 3
    assert dyntex.degrade(io.BytesIO(b"\x47" * len(junk)), model, io.BytesIO()) == 3


@pytest.mark.slow
def test_auto_keeps_its_budget_changes_scale_and_has_a_key_frame_in_every_ten_seconds(rippled_model, rippled):
    busy = np.kron(
        np.random.default_rng(0).integers(0, 255, (100, 64, 64, 1), np.uint8), np.ones((1, 2, 2, 3), np.uint8)
    )
    data = sent(np.concatenate([busy, rippled[:1].repeat(300, 0)]), rippled_model, scale="auto", bitrate=20, fps=10)
    with av.open(io.BytesIO(data)) as container:
        packets = [(packet.size, packet.is_keyframe, packet.decode()) for packet in container.demux()]
    sizes, keys, frames = zip(*packets[:-1], strict=True)
    assert len(sizes) > 380 and np.convolve(sizes, np.ones(100)).max() * 8 < 1.1 * 20e3 * 10
    assert np.diff([*np.flatnonzero(keys), len(keys)]).max() <= 100
    widths = [width for width, _ in groupby(frame.width for some in frames for frame in some)]
    assert min(widths) < widths[-1] == 128


@pytest.mark.slow
@pytest.mark.parametrize(("share", "width"), [(0.05, 128), (0.8, 64)])
def test_auto_sends_a_scene_with_little_texture_at_full_size(share, width, rippled_model, rippled, tmp_path):
    (tmp_path / "scene.json").write_text(json.dumps(rippled_model.info() | {"texture_share": share}))
    data = sent(rippled[:1].repeat(30, 0), tmp_path / "scene.json", scale="auto", bitrate=5, fps=30)
    with av.open(io.BytesIO(data)) as container:
        assert {frame.width for frame in container.decode()} == {width}


@pytest.mark.slow
def test_more_bits_give_a_better_picture(rippled_model, rippled):
    streams = [sent(rippled[240:], rippled_model, scale="auto", bitrate=rate) for rate in (15, 60, 240)]
    scores = [psnr(restored(io.BytesIO(data), rippled_model)[1][30:], rippled[270:]) for data in streams]
    assert (np.diff(scores) > 0.3).all()
    with pytest.raises(dyntex.DyntexError, match="needs --bitrate"):
        sent(rippled[:2], rippled_model, scale="auto")


def test_the_sender_runs_where_the_heavy_libraries_are_not(model, clip, tmp_path):
    (tmp_path / "scene.json").write_text(json.dumps(model.info()))
    absent = ["torch", "scipy", "sklearn", "matplotlib", "imageio_ffmpeg", "psutil", "threadpoolctl"]
    program = f"import sys; sys.modules.update(dict.fromkeys({absent})); from dyntex.cli import main; main()"
    arguments = ["degrade", "-", "--model", tmp_path / "scene.json", "--scale", "auto", "--bitrate", "40", "-o", "-"]
    camera = ffmpeg("-i", clip, "-frames:v", "20", "-c:v", "rawvideo", "-f", "nut", "-")
    done = subprocess.run([sys.executable, "-c", program, *arguments], input=camera, capture_output=True)
    assert done.returncode == 0 and b"Svt" not in done.stderr, done.stderr
    assert restored(io.BytesIO(done.stdout), model)[0].frames == 20


@pytest.mark.slow
def test_a_recording_keeps_what_came_during_start_up_and_ends_with_the_last_frame(model, observed, tmp_path):
    class Closing(Trickle):
        def read(self, size):
            data = super().read(size)
            time.sleep(0 if data else 0.7)
            return data

    camera = Closing(observed.round().astype(np.uint8).tobytes(), 2**20)
    done = dyntex.restore(camera, model, tmp_path / "out.mp4", realtime=True)
    assert (done.frames, done.gaps, done.dropped) == (100, [], 0) and len(
        read_video(tmp_path / "out.mp4", 96, 64)
    ) == 100


@pytest.mark.slow
def test_evaluate_compares_the_link_with_codecs(model, clip, tmp_path):
    result = dyntex.evaluate(clip, model, frames="300:324", bitrate=30, video=tmp_path / "out.mp4")
    link = result["link"]
    assert [point["asked"] for point in link["dyntex"]] == [15, 30, 60]
    assert link["dyntex"][1]["kilobits_per_second"] == pytest.approx(30, rel=0.35)
    assert link["dyntex"][1]["psnr"] == pytest.approx(result["methods"]["dyntex"]["observed"]["psnr"], abs=0.01)
    assert link["dyntex"][1]["codec"]["name"] in link["codecs"] and (tmp_path / "out-link.png").exists()
