"""The three places to which restored frames go: a pipe, an ordinary file, and a live recording.

An ordinary file is written as a hidden draft, and takes its name only when it is complete. A recording is made from a
live stream. It is written in place, and may be cut into consecutive files, called segments. For each place there is a
`WriteFrame` function.

The record counts the frames, and lists as gaps those that were invented for lack of an observation. A file's metadata
tags repeat that list. A `Target` is an output path that has been checked, and an `Encoding` holds the size, the rate,
the quality and the tags. A sheltered encoder does not receive Ctrl-C, so that it can finish its file. A `Soundtrack`
holds the source's decoded sound, and a muxer joins it to the frames in one NUT stream for the encoder.

NUT is ffmpeg's own container. The *interleaver* pairs each frame with its stretch of the soundtrack, and *owes* a muxer
sound for as long as one of that muxer's frames waits for it. *Planes* are a frame in the encoder's format, YUV 4:2:0.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ..._support.errors import warn
from ..._support.files import make_parent
from ...video import tags
from ...video.writing import encode
from ...video.writing.output import Target, open_output
from ...video.writing.sound import NutMuxer, SoundInterleaver, Soundtrack
from .file_source import FileSource
from .record import RestorationRecord

# The arguments are a frame's uint8 pixels, and its timestamp in the input stream in seconds, or None if it has none.
WriteFrame = Callable[[np.ndarray, float | None], None]


def to_pipe(output: IO[bytes]) -> WriteFrame:
    """Return a function that writes each frame as raw rgb24, and flushes it so that a player shows it at once."""

    def write(rgb: np.ndarray, second: float | None) -> None:
        output.write(rgb.tobytes())
        output.flush()

    return write


@contextmanager
def to_file(
    target: Target,
    encoding: encode.Encoding,
    soundtrack: Soundtrack | None,
    record: RestorationRecord,
    source: FileSource,
    was_stopped: Callable[[], bool],
) -> Iterator[WriteFrame]:
    """Write an ordinary file, whose tags list the invented frames of `record` when the block ends.

    If a signal has stopped the job before the end of `source`, the frames so far are kept under a name such as
    `out.partial-0-1200.mp4`, which gives their numbers in the source. A warning then says how to restore the rest.
    """
    with open_output(
        target, replace(encoding, sheltered=True, tags=encoding.tags | tags.of_draft()), soundtrack
    ) as out:
        yield lambda pixels, _: out.write(pixels)
        out.tags.update(tags.of_restored(record.gaps))
        if was_stopped() and record.frames < source.total:
            first = source.span.start
            out.stop_early(_unused_name(target.path, f".partial-{first}-{first + record.frames}"))
    record.output_path = out.target.path
    if out.stopped_early:
        advice = source.how_to_resume(record.frames)
        warn(f"stopped after {record.frames} frames, which are in {out.target.path}; {advice}")


@contextmanager
def to_recording(
    target: Target,
    encoding: encode.Encoding,
    soundtrack: Soundtrack | None,
    record: RestorationRecord,
    segment_seconds: float | None,
) -> Iterator[WriteFrame]:
    """Write a live recording in place, as one file or as a new file every `segment_seconds`.

    A segment is named by the UTC time of its first frame, which is taken to be the time at which the recording began
    plus the duration of the frames so far. No existing file is ever replaced by a segment.
    """
    encoding = replace(encoding, recording=True, tags=encoding.tags | tags.of_restored(None))
    files = _RecordingFiles(encoding, soundtrack)
    began = datetime.now(UTC)
    frames = segments = 0

    def write(pixels: np.ndarray, second: float | None) -> None:
        nonlocal frames, segments
        if segment_seconds is not None and frames >= round(segments * segment_seconds * encoding.fps):
            starts_at = began + timedelta(seconds=segments * segment_seconds)
            path = _unused_name(target.path, f"-{starts_at:%Y%m%dT%H%M%SZ}")
            files.start(target._replace(path=path))
            record.log("segment", file=str(path), frame=frames, time=round(float(frames / encoding.fps), 3))
            segments += 1
        elif not frames:
            files.start(target)
            record.output_path = target.path
        files.write(pixels, second)
        frames += 1

    with files.finishing():
        yield write


class _OpenFile(NamedTuple):
    """A file of a recording that is still being written.

    Attributes:
        write: It stores one frame.
        muxer: It joins the sound to the frames on their way to the encoder. It is None if there is no sound.
        closer: Closing this finishes the file.
    """

    write: WriteFrame
    muxer: NutMuxer | None
    closer: ExitStack


class _RecordingFiles:
    """The open files of a recording. Frames go to the newest one.

    A frame's sound may arrive up to a second after the frame. So a segment stays open beside its successor until all
    its frames have their sound.
    """

    def __init__(self, encoding: encode.Encoding, soundtrack: Soundtrack | None) -> None:
        self._encoding = encoding
        self._interleaver = None if soundtrack is None else SoundInterleaver(soundtrack, encoding.fps)
        self._files: deque[_OpenFile] = deque()

    def start(self, target: Target) -> None:
        """Open a new file, which gets all later frames."""
        encoding, interleaver = self._encoding, self._interleaver
        with ExitStack() as stack:
            if interleaver is None:
                out = stack.enter_context(open_output(target, encoding))
                self._files.append(_OpenFile(lambda pixels, _: out.write(pixels), None, stack.pop_all()))
                return
            make_parent(target.path)
            to_encoder = stack.enter_context(encode.into(target.path, target.path, replace(encoding, muxed=True)))
            muxer = stack.enter_context(closing(NutMuxer(to_encoder, encoding.size, encoding.fps)))
            # Before the muxer closes, `settle` writes the sound that it is still owed, without waiting for more.
            stack.callback(interleaver.settle, muxer)
            self._files.append(
                _OpenFile(lambda planes, second: interleaver.write(muxer, planes, second), muxer, stack.pop_all())
            )

    def write(self, pixels: np.ndarray, second: float | None) -> None:
        """Write a frame to the newest file, and finish the earlier files that are complete."""
        self._files[-1].write(pixels, second)
        while len(self._files) > 1 and not self._awaits_sound(self._files[0]):
            self._files.popleft().closer.close()

    def _awaits_sound(self, file: _OpenFile) -> bool:
        """Return whether a frame of this file still lacks its sound, so that the file must stay open."""
        return self._interleaver is not None and file.muxer is not None and self._interleaver.owes(file.muxer)

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """Finish all open files after the block, the earliest first. Each sees the block's error, if it has one."""
        with ExitStack() as stack:
            try:
                yield
            finally:
                for file in reversed(self._files):
                    stack.push(file.closer)


def _unused_name(path: Path, addition: str) -> Path:
    """Return the path with `addition` before its suffix, and also with a number if such a file exists already."""
    path = path if path.name not in ("", "..") else path.resolve()
    names = (path.with_stem(path.stem + addition + f"_{number}" * (number > 1)) for number in count(1))
    return next(name for name in names if not name.exists())
