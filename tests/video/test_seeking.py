"""A late range of frames is reached from a key frame, and is the same as when the whole file is decoded."""

import numpy as np
import pytest

from dyntex.video.reading import decode
from dyntex.video.reading.clip import Clip
from footage import ffmpeg, waves, write_video

pytestmark = pytest.mark.filterwarnings("ignore::dyntex.DyntexWarning")

FRAMES = 400
H264 = ["-c:v", "libx264", "-preset", "veryfast", "-pix_fmt", "yuv420p", "-g", "20"]
OPEN_GOP = [*H264, "-x264-params", "open-gop=1:bframes=3:b-adapt=0:scenecut=0"]
INTERLACED = ["-vf", "setfield=tff", "-flags", "+ilme+ildct", "-c:v", "mpeg2video", "-bf", "2", "-g", "15"]
QUICK = {"open.mp4": OPEN_GOP, "interlaced.ts": INTERLACED, "bare.h264": OPEN_GOP}
OTHERS = {
    "closed.mp4": H264,
    "open.mkv": OPEN_GOP,
    "open.ts": OPEN_GOP,
    "no index.mkv": [*H264, "-live", "1"],
    "fragments.mp4": [*H264, "-movflags", "frag_keyframe+empty_moov"],
    "uneven.mkv": ["-vf", "setpts='(N+9*gte(N,50)+3*gte(N,310))/30/TB'", "-fps_mode", "vfr", *H264],
    "hevc.mp4": ["-c:v", "libx265", "-preset", "ultrafast", "-x265-params", "keyint=20:log-level=none"],
    "vp9.webm": ["-c:v", "libvpx-vp9", "-g", "20", "-cpu-used", "8", "-pix_fmt", "yuv420p"],
    "av1.mkv": ["-c:v", "libaom-av1", "-g", "20", "-cpu-used", "8", "-usage", "realtime", "-pix_fmt", "yuv420p"],
    "mpeg4.avi": ["-c:v", "mpeg4", "-bf", "2", "-q:v", "2"],
    "h264.avi": H264,
    "jpeg.avi": ["-c:v", "mjpeg"],
    "bare.mjpeg": ["-c:v", "mjpeg"],
    "ffv1.mkv": ["-c:v", "ffv1"],
    "raw.y4m": ["-pix_fmt", "yuv420p"],
    "a.flv": H264,
}


@pytest.fixture(scope="module")
def frames():
    return waves(FRAMES, 64, 64)


@pytest.fixture
def decoded_packets(monkeypatch):
    packets = []
    original = decode.Decoder.decode
    monkeypatch.setattr(decode.Decoder, "decode", lambda self, packet: packets.append(1) or original(self, packet))
    return packets


def check(path, decoded_packets, seeks=True):
    whole = Clip(path).read()
    count = len(whole)
    for start, stop in ((count - 47, count - 40), (count - 29, count - 27), (count - 3, None), (130, 135)):
        decoded_packets.clear()
        clip = Clip(path, (start, stop))
        assert np.array_equal(clip.read(), whole[start:stop]), start
        assert clip.span == range(start, stop or count)
        assert not seeks or len(decoded_packets) < 200


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)])
def test_a_late_range_is_exact_and_skips_most_of_the_file(name, frames, tmp_path, decoded_packets):
    check(write_video(tmp_path / name, frames, *(QUICK | OTHERS)[name]), decoded_packets)


@pytest.mark.slow
def test_files_that_start_between_key_frames_or_restart_their_clock(frames, tmp_path, decoded_packets):
    stream = write_video(tmp_path / "whole.ts", frames, *OPEN_GOP).read_bytes()
    (tmp_path / "joined late.ts").write_bytes(stream[188 * 25 :])
    (tmp_path / "twice.ts").write_bytes(stream + stream)
    ffmpeg("-ss", "0.3", "-i", write_video(tmp_path / "a.mp4", frames, *H264), "-c", "copy", tmp_path / "edited.mp4")
    for name in ("joined late.ts", "edited.mp4", "twice.ts"):
        check(tmp_path / name, decoded_packets, seeks=name != "twice.ts")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("refresh.mp4", [*H264, "-x264-params", "intra-refresh=1"]),
        ("a.gif", ["-r", "30"]),
        ("a.mpg", ["-c:v", "mpeg2video", "-bf", "2"]),
        ("one key.mp4", [*H264, "-g", "1000"]),
    ],
)
def test_files_that_may_not_allow_a_seek_are_exact_too(name, options, frames, tmp_path, decoded_packets):
    check(write_video(tmp_path / name, frames, *options), decoded_packets, seeks=False)


@pytest.mark.slow
def test_real_awkward_clips(clips):
    for path in sorted((clips / "awkward").iterdir()):
        whole = Clip(path).read((64, 48))
        for start in (1, len(whole) // 2, len(whole) - 2):
            assert np.array_equal(Clip(path, (start, start + 2)).read((64, 48)), whole[start : start + 2]), path
