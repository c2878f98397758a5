"""Where restored frames go: a pipe, a finished file, or a live recording in one file or in many."""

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
from ..._support.files import commit_file, make_parent, partial_name
from ...video import tags
from ...video.writing import encode
from ...video.writing.sound import Dubber, Muxer, Soundtrack
from .record import RestorationRecord

Write = Callable[[np.ndarray, float | None], None]  # a frame, and its timestamp in the stream


def to_pipe(output: IO[bytes]) -> Write:
    def write(rgb: np.ndarray, second: float | None) -> None:
        output.write(rgb.tobytes())
        output.flush()

    return write


class _Open(NamedTuple):
    """An encoder at work."""

    write: encode.Write
    muxer: Muxer | None  # before it, if sound has to be joined to the frames
    stack: ExitStack


class _Encoders:
    """Frames go to the newest file. An earlier one stays open until its sound has arrived."""

    def __init__(self, encoding: encode.Encoding, soundtrack: Soundtrack | None) -> None:
        self._encoding = replace(encoding, muxed=soundtrack is not None)
        self._dubber = None if soundtrack is None else Dubber(soundtrack, encoding.fps)
        self._open: deque[_Open] = deque()

    def start(self, file: Path, path: Path) -> None:
        make_parent(path)
        with ExitStack() as stack:
            write = stack.enter_context(encode.into(file, path, self._encoding))
            muxer = None
            if self._dubber is not None:
                muxer = stack.enter_context(closing(Muxer(write, self._encoding.size, self._encoding.fps)))
                stack.callback(self._dubber.settle, muxer)
            self._open.append(_Open(write, muxer, stack.pop_all()))

    def write(self, planes: np.ndarray, second: float | None) -> None:
        write, muxer, _ = self._open[-1]
        if self._dubber is None or muxer is None:
            write(planes)
        else:
            self._dubber.write(muxer, planes, second)
        while len(self._open) > 1 and not self._awaits_sound(self._open[0]):
            self._open.popleft().stack.close()

    def _awaits_sound(self, earlier: _Open) -> bool:
        return self._dubber is not None and earlier.muxer is not None and self._dubber.owes(earlier.muxer)

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """All files are finished after the block, the earliest first."""
        with ExitStack() as stack:
            try:
                yield
            finally:
                for one in reversed(self._open):
                    stack.push(one.stack)


def _unused(path: Path, suffix: str) -> Path:
    """The path with that after its stem, and a number too if need be."""
    names = (path.with_stem(path.stem + suffix + f"_{number}" * (number > 1)) for number in count(1))
    return next(name for name in names if not name.exists())


@contextmanager
def to_recording(
    path: Path,
    encoding: encode.Encoding,
    soundtrack: Soundtrack | None,
    segment_seconds: float | None,
    record: RestorationRecord,
) -> Iterator[Write]:
    """Segments are named by the time of their first frame: when the recording began, plus what it holds so far."""
    encoders = _Encoders(replace(encoding, recording=True, tags=encoding.tags | tags.of_restored(None)), soundtrack)
    began = datetime.now(UTC)
    frames = segments = 0

    def write(planes: np.ndarray, second: float | None) -> None:
        nonlocal frames, segments
        if segment_seconds is not None and frames >= round(segments * segment_seconds * encoding.fps):
            file = _unused(path, f"-{began + timedelta(seconds=segments * segment_seconds):%Y%m%dT%H%M%SZ}")
            encoders.start(file, file)
            record.log("segment", file=str(file), frame=frames, time=round(float(frames / encoding.fps), 3))
            segments += 1
        elif not frames:
            encoders.start(path, path)
        encoders.write(planes, second)
        frames += 1

    with encoders.finishing():
        yield write


@contextmanager
def to_file(
    path: Path,
    encoding: encode.Encoding,
    soundtrack: Soundtrack | None,
    record: RestorationRecord,
    rest: Callable[[], tuple[int, int | None] | None],
    advice: Callable[[int], str],
) -> Iterator[Write]:
    """`rest` gives the source's frames that are left if the job was stopped. The file's name then says so.

    The invented frames are known only at the end, and a file that has any is then copied once, to list them.
    """
    encoders = _Encoders(replace(encoding, sheltered=True, tags=encoding.tags | tags.of_restored([])), soundtrack)
    draft = partial_name(path)
    seconds = (float(frame / encoding.fps) for frame in count())
    try:
        with encoders.finishing():
            encoders.start(draft, path)
            yield lambda planes, _: encoders.write(planes, next(seconds))
        left = rest()
        target = path if left is None else _unused(path, f".partial-{left[0] - record.frames}-{left[0]}")
        if (record.gaps or left) and encode.holds_sound_and_tags(path):
            cut = float(record.frames / encoding.fps) if left and encoding.sound else None
            encode.copy(draft, target, tags.of_restored(record.gaps), cut)
        else:
            commit_file(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    if left is not None:
        warn(f"stopped after {record.frames} frames, which are in {target}; {advice(record.frames)}")
