import os
import warnings

import numpy as np
import pytest
from PIL import Image

import dyntex
from dyntex.video.reading.clip import Clip
from footage import LUMA, backdrop, ffmpeg, rms, waves, write_video

H264 = ["-c:v", "libx264", "-crf", "8"]
EXACT = "flags=accurate_rnd+full_chroma_int"


@pytest.fixture(scope="module")
def frames():
    """Wider than high, and strongly coloured so that a wrong matrix shows."""
    return (waves(16, 160, 96) * [1.25, 0.6, 0.4]).clip(0, 255).astype(np.uint8)


def read(path, size=(96, 96), span=None):
    return np.concatenate(list(Clip(path, span).batches(size))).astype(float)


def tagged(matrix, levels, pixels="yuv420p"):
    convert = f"scale=out_color_matrix={matrix}:out_range={levels}:{EXACT},format={pixels}"
    return ["-vf", convert, "-colorspace", "bt709" if matrix == "bt709" else "smpte170m", "-color_range", levels, *H264]


def hdr(transfer):
    source = "format=gbrp,zscale=tin=bt709:pin=bt709:min=gbr:rin=full"
    return ["-vf", f"{source}:t={transfer}:p=bt2020:m=bt2020nc:r=tv:npl=100,format=yuv420p10le", *H264]


WAYS = {
    "601.mp4": tagged("bt601", "tv"),
    "709.mp4": tagged("bt709", "tv"),
    "601 full.mkv": tagged("bt601", "pc"),
    "709 full.mp4": tagged("bt709", "pc"),
    "10bit.mp4": tagged("bt709", "tv", "yuv420p10le"),
    "pq.mp4": hdr("smpte2084"),
    "hlg.mp4": hdr("arib-std-b67"),
    "alpha.mov": ["-vf", "format=rgba,colorchannelmixer=aa=0.3", "-c:v", "png"],
    "wide pixels.mp4": ["-vf", "scale=80:96,setsar=2", *H264],
    "tall pixels.mkv": ["-vf", "scale=160:48,setsar=1/2", *H264],
    "odd.webm": ["-vf", "scale=321:193,setsar=1", "-c:v", "libvpx-vp9", "-lossless", "1", "-cpu-used", "8"],
    "interlaced.ts": ["-vf", "setfield=tff", "-flags", "+ilme+ildct", "-c:v", "mpeg2video", "-q:v", "1"],
    "no duration.h264": ["-pix_fmt", "yuv420p", *H264],
    "live.mkv": ["-live", "1", *H264],
    "jpeg.avi": ["-c:v", "mjpeg", "-q:v", "1"],
}


@pytest.mark.parametrize("name", WAYS)
def test_every_way_of_saving_gives_the_same_frames(name, frames, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        got = read(write_video(tmp_path / name, frames, *WAYS[name]))
    expected = frames[:, :, 32:128]
    assert got.shape == expected.shape
    difference = got.mean(0) - expected.mean(0)
    assert rms(difference) < 3 and np.abs(difference.mean((0, 1))).max() < 1.2


def test_hdr_with_missing_tags_or_odd_sides(frames, tmp_path):
    tagged_whole = write_video(tmp_path / "whole.mkv", frames, *hdr("smpte2084"))
    untag = "setparams=color_primaries=unknown:colorspace=unknown"
    ffmpeg("-i", tagged_whole, "-vf", untag, "-c:v", "ffv1", tmp_path / "untagged.mkv")
    assert (read(tmp_path / "untagged.mkv") == read(tagged_whole)).all()
    odd = waves(4, 161, 127) // 2 + 30
    convert = hdr("arib-std-b67")[1].replace("yuv420p10le", "yuv444p10le,scale,format=yuv420p10le")
    got = read(write_video(tmp_path / "odd.mkv", odd, "-vf", convert, "-c:v", "ffv1"), (161, 127))
    assert rms(got - odd) < 2


def test_a_title_is_not_taken_for_a_tag(frames, tmp_path):
    title = "title=color_trc:smpte2084 top first (attached pic) moov atom not found"
    assert (
        read(write_video(tmp_path / "t.mkv", frames, "-metadata", title, "-c:v", "ffv1"), (160, 96)) == frames
    ).all()


@pytest.mark.filterwarnings("error::dyntex.DyntexWarning")
def test_whole_files_with_odd_endings_are_whole(frames, tmp_path):
    source = write_video(tmp_path / "a.mkv", frames)
    (tmp_path / "piped.avi").write_bytes(ffmpeg("-i", source, "-c:v", "mjpeg", "-f", "avi", "-"))
    assert len(read(tmp_path / "piped.avi")) == 16
    for stray in (b"\n", b"\x47", bytes(100)):
        (tmp_path / "stray.ts").write_bytes(ffmpeg("-i", source, *H264, "-f", "mpegts", "-") + stray)
        assert len(read(tmp_path / "stray.ts")) == 16


def test_hdr_highlights_roll_off_and_do_not_clip(tmp_path):
    ramp = np.broadcast_to(np.linspace(128, 190, 96).astype(np.uint8), (2, 96, 96))  # PQ: 100 to 950 nits
    tags = "format=yuv420p10le,setparams=color_trc=smpte2084:color_primaries=bt2020:colorspace=bt2020nc"
    row = read(write_video(tmp_path / "bright.mp4", ramp, "-vf", tags, *H264))[0, 40, ::19, 1]
    assert (np.diff(row) > 0).all()


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_rotation_is_undone(degrees, frames, tmp_path):
    stored = write_video(tmp_path / "stored.mov", np.rot90(frames, -degrees // 90, (1, 2)), "-c:v", "png")
    ffmpeg("-display_rotation", degrees, "-i", stored, "-c", "copy", tmp_path / "turned.mov")
    assert Clip(tmp_path / "turned.mov").source_size == (160, 96)
    assert (read(tmp_path / "turned.mov") == frames[:, :, 32:128]).all()


def test_grey_and_ranges(frames, tmp_path):
    grey = (frames @ LUMA).astype(np.uint8)
    assert (read(write_video(tmp_path / "grey.mkv", grey), (160, 96), "3:11") == grey[3:11, ..., None]).all()


def test_fields_are_not_left_combed(tmp_path):
    bar = np.zeros((16, 96, 96), np.uint8)
    for k in range(16):
        bar[k, :, 5 * k : 5 * k + 16] = 255
    path = write_video(tmp_path / "i.mkv", bar, "-vf", "tinterlace=interleave_top,setfield=tff", "-c:v", "ffv1")
    got = read(path)
    assert len(got) == 8 and np.abs(np.diff(got, axis=1)).mean() < 2  # combed, it would be 26


def test_variable_rate_gives_each_stored_frame_once_and_a_warning(frames, tmp_path):
    uneven = ["-vf", "setpts='(N+4*gte(N,5)+2*gte(N,9))/30/TB'", "-fps_mode", "vfr", "-c:v", "ffv1"]
    path = write_video(tmp_path / "vfr.mkv", frames, *uneven)
    with pytest.warns(dyntex.DyntexWarning, match="uneven"):
        assert (read(path, (160, 96)) == frames).all()


def test_the_larger_stream_is_read_and_never_the_cover(frames, tmp_path):
    small, large = (
        write_video(tmp_path / "s.mp4", frames[:5, :32, :32], *H264),
        write_video(tmp_path / "l.mp4", frames, *H264),
    )
    Image.new("RGB", (400, 400)).save(tmp_path / "cover.png")
    inputs = ["-i", small, "-f", "lavfi", "-i", "sine=d=2", "-i", large, "-i", tmp_path / "cover.png"]
    maps = [word for index in range(4) for word in ("-map", index)]
    ffmpeg(*inputs, *maps, "-c:v", "copy", "-disposition:v:2", "attached_pic", tmp_path / "all.mp4")
    assert (read(tmp_path / "all.mp4") == read(large)).all()
    ffmpeg("-i", tmp_path / "all.mp4", "-map", "0:1", "-map", "0:3", "-c", "copy", tmp_path / "song.mp4")
    with pytest.raises(dyntex.DyntexError, match="no video stream, only audio"):
        Clip(tmp_path / "song.mp4")


@pytest.mark.parametrize(
    "name", ["a b.mkv", "été.mkv", "100%d.mkv", "http:x.mkv", 'it\'s "x".mkv', "-i.mkv", "a\nb.mkv"]
)
def test_awkward_names(name, frames, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.rename(write_video(tmp_path / "plain.mkv", frames), name)
    assert (read(name, (160, 96)) == frames).all()


def test_only_local_self_contained_videos_are_opened(frames, tmp_path):
    write_video(tmp_path / "real.ts", frames, *H264)
    lists = {
        "list.m3u8": "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nreal.ts\n#EXT-X-ENDLIST\n",
        "list.mp4": "ffconcat version 1.0\nfile real.ts\n",
        "notes.txt": "ffmpeg would draw this text as a video\n" * 100,
    }
    for name, text in lists.items():
        (tmp_path / name).write_text(text)
        with pytest.raises(dyntex.DyntexError, match="not a video"):
            Clip(tmp_path / name)
    with pytest.raises(dyntex.DyntexError, match="only local files"):
        Clip(f"file://{tmp_path}/real.ts")


CONTAINERS = {
    "indexed first.mp4": [*H264, "-movflags", "+faststart"],
    "indexed last.mp4": H264,
    "fragments.mp4": [*H264, "-g", "10", "-movflags", "frag_keyframe+empty_moov"],
    "a.mkv": H264,
    "a.ts": H264,
    "a.avi": ["-c:v", "mjpeg"],
    "a.flv": [*H264, "-pix_fmt", "yuv420p"],
    "a.gif": ["-r", "30"],
    "a.y4m": ["-pix_fmt", "yuv420p"],
    "a.h264": H264,
}


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.filterwarnings("error::dyntex.DyntexWarning")
@pytest.mark.filterwarnings("ignore:.*uneven")
def test_a_cut_off_video_is_never_taken_as_whole(name, tmp_path):
    path = write_video(tmp_path / name, waves(60, 96, 96), *CONTAINERS[name])
    assert len(read(path)) == 60
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 7 // 10])
    with pytest.raises((dyntex.DyntexError, dyntex.DyntexWarning), match="cut off"):
        read(path)
    if name != "indexed last.mp4":
        assert len(read(path, span="0:10")) == 10


def test_image_folders(frames, tmp_path):
    for index, frame in enumerate(frames[:12]):
        suffix = [".png", ".PNG", ".Tif", ".bmp"][index % 4]
        Image.fromarray(frame).save(tmp_path / f"{'fF'[index % 2]}rame{index}{suffix}")
    (tmp_path / "notes.txt").write_text("x")
    (tmp_path / "._frame3.png").write_text("x")
    assert (read(tmp_path, (160, 96)) == frames[:12]).all()
    assert rms(read(tmp_path, (48, 48)) - frames[:12, :, 32:128].reshape(12, 48, 2, 48, 2, 3).mean((2, 4))) < 1
    Image.fromarray(frames[0, :50]).save(tmp_path / "frame12.png")
    with pytest.raises(dyntex.DyntexError, match=r"frame12\.png is 160x50, but .* 160x96"):
        read(tmp_path)


def test_deep_rotated_and_broken_images(tmp_path):
    picture = backdrop(48, 32).round().astype(np.uint8)
    Image.fromarray(picture[..., 0].astype(np.uint16) * 257).save(tmp_path / "1.png")
    deep = (picture.astype("<u2") * 257).tobytes()
    for name in ("2.png", "3.tiff"):
        ffmpeg("-f", "rawvideo", "-pix_fmt", "rgb48le", "-s", "48x32", "-i", "-", tmp_path / name, data=deep)
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(picture)).save(tmp_path / "4.png", exif=exif)
    got = read(tmp_path, (48, 32))
    assert (got[0] == picture[..., :1]).all() and (got[1:] == picture).all()
    (tmp_path / "5.png").write_bytes(b"not a picture")
    with pytest.warns(dyntex.DyntexWarning, match=r"5\.png is not a readable image"):
        assert len(read(tmp_path, (48, 32))) == 4


def test_metadata_that_is_not_utf8_does_no_harm(scene, tmp_path):
    tags = ["-metadata", "comment=QQQQ", "-metadata:s:v", "title=QQQQ"]
    path = write_video(tmp_path / "a.mkv", scene[:5], *tags, "-c:v", "ffv1", "-write_crc32", "0")
    path.write_bytes(path.read_bytes().replace(b"QQQQ", b"caf\xe9"))
    clip = Clip(path)
    assert clip.comment.startswith("caf") and (next(clip.batches((96, 64))) == scene[:5]).all()
