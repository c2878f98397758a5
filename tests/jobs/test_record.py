"""A restored file says what it is: tags and labels."""

import io

import av
import numpy as np

import dyntex
from cases import mostly_slow
from dyntex.video.tags import carried
from footage import read_video, write_video

HOSTILE = "a=b; $(x) 'q' \"d\" \\ %{pts}\nline"


def tags(path):
    with av.open(str(path)) as container:
        return {name.lower(): value for name, value in container.metadata.items()}


@mostly_slow("suffix", ["mov", "mp4", "mkv", "webm"])
def test_tags_list_the_invented_frames_and_cross_both_ends_as_text(suffix, model, scene, tmp_path):
    given = {"title": HOSTILE, "location": "+48.8577+002.2950/", "creation_time": "2020-01-02T03:04:05.000000Z"}
    options = [word for name, value in given.items() for word in ("-metadata", f"{name}={value}")]
    clip = write_video(tmp_path / "clip.mkv", scene[300:340], "-c:v", "ffv1", *options)
    dyntex.degrade(clip, model, tmp_path / "low.mkv", missing="17:21,30:35")
    dyntex.restore(tmp_path / "low.mkv", model, tmp_path / f"out.{suffix}", filter="kalman")
    found = tags(tmp_path / f"out.{suffix}")
    assert "dyntex" in found["comment"] and found["description"].endswith("17:21,30:35")
    # QuickTime holds the time in its header and as a tag, and newer libav reports both, joined by a semicolon.
    (found["creation_time"],) = set(found["creation_time"].split(";"))
    assert given.items() <= found.items()
    assert len(read_video(tmp_path / f"out.{suffix}", 96, 64)) == 40


def test_a_time_that_a_file_holds_twice_is_carried_over_once():
    time = "2020-01-02T03:04:05.000000Z"
    assert carried({"CREATION_TIME": f"{time};{time}", "TITLE": "a;a"}) == {"creation_time": time, "title": "a;a"}


@mostly_slow("to_file", [True, False])
def test_only_invented_frames_are_labelled_and_the_label_counts_up(to_file, model, levels, tmp_path):
    def restored(**options):
        output = tmp_path / "out.mkv" if to_file else io.BytesIO()
        dyntex.restore(io.BytesIO(levels[:40].tobytes()), model, output, missing="10:30", crf=1, force=True, **options)
        if to_file:
            return read_video(output, 96, 64)
        return np.frombuffer(output.getvalue(), np.uint8).reshape(-1, 64, 96, 3).astype(float)

    marked = restored(mark_gaps=True)
    changed = np.abs(marked - restored()).max(-1) > 40
    assert np.flatnonzero(changed.any((1, 2))).tolist() == list(range(10, 30))
    assert not changed[:, 32:].any() and np.abs(marked[10, :10] - marked[29, :10]).max() > 100


def test_the_restorer_says_whether_it_invented_the_last_frame(model, observed):
    restorer = dyntex.Restorer(model)
    steps = [observed[0], None, np.full((4, 6), np.nan), observed[3]]
    assert [(restorer.step(y), restorer.invented)[1] for y in steps] == [False, True, True, False]
