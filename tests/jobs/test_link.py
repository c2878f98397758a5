"""Both ends of a link, and recordings. Real processes talk over local pipes."""

import io
import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import dyntex
from cases import mostly_slow
from footage import FFMPEG, block_luma, ffmpeg, live, psnr, read_video, rms, step_sizes, write_video

COMMAND = [sys.executable, "-m", "dyntex"]
FRAME_BYTES = 96 * 64 * 3


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def frames_in(path):
    done = subprocess.run(
        [FFMPEG, "-v", "quiet", "-i", path, "-fps_mode", "passthrough", "-f", "rawvideo", "-pix_fmt", "rgb24", "-"],
        capture_output=True,
    )
    return len(done.stdout) // FRAME_BYTES


@mostly_slow("format", ["matroska", "mpegts", "nut"], quick=[1])
@mostly_slow("stated", [False, True])
def test_a_container_on_a_pipe_gives_its_gaps(format, stated, levels, model, tmp_path):
    holes = ["-vf", "select='not(between(n,20,49))'", "-fps_mode", "passthrough"]
    path = write_video(tmp_path / "low", levels, *holes, "-c:v", "libx264", "-qp", "0", "-f", format, fps=20)
    out = io.BytesIO()
    done = dyntex.restore(
        io.BytesIO(path.read_bytes()), model, out, noise=2, realism=0, input_format=format if stated else None
    )
    assert (done.frames, done.gaps) == (100, [(20, 50)])
    assert psnr(np.frombuffer(out.getvalue(), np.uint8), live(model, levels, range(20, 50), realism=0).ravel()) > 45


def test_a_pipe_that_is_not_what_was_stated_is_refused_and_an_earlier_file_stands(levels, model, tmp_path):
    (tmp_path / "out.mp4").write_text("earlier")
    for data, format in ((levels.tobytes(), "matroska"), (b"", None), (b"12", "raw")):
        with pytest.raises(dyntex.DyntexError, match=r"not a matroska stream|ended after 0 frames"):
            dyntex.restore(io.BytesIO(data), model, tmp_path / "out.mp4", input_format=format, force=True)
    assert (tmp_path / "out.mp4").read_text() == "earlier"


@mostly_slow("bitrate", [None, 30], quick=[1])
@mostly_slow("container", [False, True])
def test_the_sender_needs_only_the_geometry(bitrate, container, model, scene, tmp_path):
    (tmp_path / "scene.json").write_text(json.dumps(model.info()))
    frames = scene[300:]
    data = write_video(tmp_path / "camera.mkv", frames, fps=24).read_bytes() if container else frames.tobytes()
    sent = io.BytesIO()
    assert (
        dyntex.degrade(
            io.BytesIO(data), tmp_path / "scene.json", sent, noise=0, missing="0:3,40:60,95:", bitrate=bitrate
        )
        == 100
    )
    (tmp_path / "sent.mkv").write_bytes(sent.getvalue())
    seen = read_video(tmp_path / "sent.mkv", 6, 4, "gray16le")[1:-1]  # the ends stand in for missing frames
    assert rms(seen - block_luma(frames)[np.r_[3:40, 60:95]]) < (1.5 if bitrate else 0.003)
    for source in (tmp_path / "sent.mkv", io.BytesIO(sent.getvalue())):
        done = dyntex.restore(source, model, io.BytesIO(), filter="kalman")
        assert (done.frames, done.gaps) == (100, [(0, 3), (40, 60), (95, 100)])


@pytest.mark.slow
@pytest.mark.parametrize("bitrate", [20, 80])
def test_the_bit_rate_is_kept(bitrate, rippled_model, rippled):
    sent = io.BytesIO()
    dyntex.degrade(io.BytesIO(rippled.tobytes()), rippled_model, sent, scale=4, colour=True, bitrate=bitrate)
    assert 8 * len(sent.getvalue()) / 10 / 1000 == pytest.approx(bitrate, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--bitrate", "50"], ["--bitrate", "50", "--scale", "auto"]])
def test_each_frame_crosses_the_link_before_the_next_is_taken(options, model_file, scene):
    common = ["-", "--model", model_file, "-o", "-", "-q"]
    with (
        subprocess.Popen(
            [*COMMAND, "degrade", *common, *options], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        ) as sender,
        subprocess.Popen(
            [*COMMAND, "restore", *common, "--input-format", "matroska"], stdin=sender.stdout, stdout=subprocess.PIPE
        ) as receiver,
    ):
        watchdog = threading.Timer(60, lambda: (sender.kill(), receiver.kill()))
        watchdog.start()
        for frame in scene[300:310]:
            sender.stdin.write(frame.tobytes())
            sender.stdin.flush()
            assert len(receiver.stdout.read(FRAME_BYTES)) == FRAME_BYTES
        sender.stdin.close()
        watchdog.cancel()
    assert sender.returncode == receiver.returncode == 0


@pytest.mark.slow
def test_a_stalled_pipe_still_gives_frames_by_the_clock(model, levels):
    reading, writing = os.pipe()
    shown = []

    class Screen(io.RawIOBase):
        def write(self, data):
            shown.append(np.frombuffer(data, np.uint8))
            if len(shown) == 50:
                time.sleep(0.2)  # frames are then repeated, which does not end the gap

    def camera():
        with open(writing, "wb", buffering=0) as pipe:
            pipe.write(levels[0].tobytes())
            wait_until(lambda: shown)
            start = time.monotonic()
            for tick in [*range(1, 15), *range(95, 100)]:
                time.sleep(max(0, start + tick / 20 - time.monotonic()))
                pipe.write(levels[tick].tobytes())

    threading.Thread(target=camera, daemon=True).start()
    with open(reading, "rb") as pipe:
        done = dyntex.restore(pipe, model, Screen(), realtime=True, fps=20)
    assert abs(max(stop - start for start, stop in done.gaps) - 80) <= 3 and abs(len(shown) - 100) <= 3
    assert np.median(step_sizes(shown[20:90])) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "name"),
    [("SIGINT", "a.mp4"), ("SIGTERM", "a.mkv"), ("SIGHUP", "a.webm"), ("SIGKILL", "a.mp4"), ("SIGKILL", "a.mkv")],
)
def test_a_recording_outlives_its_ending(ending, name, levels, model_file, tmp_path):
    command = [*COMMAND, "restore", "-", "--model", model_file, "-o", tmp_path / name, "--realism", "0"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True) as process:
        process.stdin.write(levels.tobytes() + b"torn")
        process.stdin.flush()
        wait_until(lambda: frames_in(tmp_path / name) >= 100 - 2 * 24)  # playable while it is still being written
        os.killpg(process.pid, getattr(signal, ending))  # as a terminal does
        log = process.stderr.read().decode()
        process.wait(60)
    wait_until(lambda: frames_in(tmp_path / name) >= (100 - 2 * 24 if ending == "SIGKILL" else 100))
    assert ending == "SIGKILL" or (process.returncode == 0 and ": 100 frames" in log)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.slow
def test_a_torn_last_frame_finishes_the_recording(levels, model, tmp_path):
    with pytest.warns(dyntex.DyntexWarning, match="after 19 frames and 20 bytes"):
        dyntex.restore(io.BytesIO(levels[:20].tobytes()[:-4]), model, tmp_path / "raw.mp4", fps=10)
    assert frames_in(tmp_path / "raw.mp4") == 19
    whole = ffmpeg("-i", write_video(tmp_path / "low.mkv", levels), "-c", "copy", "-f", "matroska", "-")
    done = dyntex.restore(io.BytesIO(whole[: len(whole) * 2 // 3]), model, tmp_path / "cut.mp4", realism=0)
    assert 50 < done.frames == frames_in(tmp_path / "cut.mp4") < 70


def test_a_recording_by_the_clock_keeps_the_frames_that_came_during_start_up(levels, model, tmp_path):
    done = dyntex.restore(io.BytesIO(levels[:6].tobytes()), model, tmp_path / "a.npy", realtime=True, fps=0.2)
    assert (done.frames, done.gaps, done.dropped) == (6, [], 0) and len(np.load(tmp_path / "a.npy")) == 6


def test_a_program_gets_its_signal_once_the_recording_is_safe(levels, model, tmp_path):
    class Interrupted(io.BytesIO):
        def read1(self, size):
            if self.tell():
                signal.raise_signal(signal.SIGINT)
            return super().read1(10 * 24)

    with pytest.raises(KeyboardInterrupt):
        dyntex.restore(Interrupted(levels.tobytes()), model, tmp_path / "a.mp4")
    assert frames_in(tmp_path / "a.mp4") == 20 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
