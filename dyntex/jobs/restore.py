"""Restoring a file or a live stream, into a file or a pipe."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import IO, NamedTuple

from torch import Tensor

from .._support.devices import DeviceLike
from .._support.errors import DyntexError, one_of, warn
from .._support.files import PathLike
from .._support.names import DEFAULT_CATCH_UP, DEFAULT_CRF, INPUT_FORMATS, LIVE_FILTERS, PIXEL_FORMATS
from .._support.progress import bar
from .._support.ranges import RangesLike, check_fps, parse_ranges
from .._support.settings import isolated_job
from .._support.signals import deferred
from ..filters.named import check_filter_name
from ..model.texture_model import ModelLike, model_file, open_scene
from ..restoration.pipeline import Pipeline, Settings
from ..restoration.sources import Arrival, FileSource, PipeSource, Reading
from ..video.colour import planes_of
from ..video.reading.intake import Intake
from ..video.reading.pipes import ContainerReader, RawReader
from ..video.writing import encode
from ..video.writing.sound import LiveSound, Soundtrack
from .stills import StillWatcher

_CLOSING_SECONDS = 2


@dataclass(frozen=True)
class Restored:
    frames: int
    gaps: list[tuple[int, int]]
    noise: float  # as given, or the last estimate
    filler: list[tuple[int, int]] = field(default_factory=list)  # those gaps that a recorder had filled
    dropped: int = 0  # frames that came too late to show, in real time
    fit: float = 1.0  # the share of the picture that the model and the still explained at the end


class _Shown(NamedTuple):
    rgb: Tensor
    second: float | None  # in the stream's time
    overdue: bool


_Write = Callable[[_Shown], None]


@isolated_job
def restore(
    source: PathLike | IO[bytes],
    model: ModelLike,
    output: PathLike | IO[bytes],
    *,
    filter: str = "natural",
    noise: float | None = None,
    missing: RangesLike = None,
    catch_up: int = DEFAULT_CATCH_UP,
    crf: int = DEFAULT_CRF,
    pixel_format: str = "gray",
    seed: int = 0,
    device: DeviceLike | None = None,
    force: bool = False,
    realism: float | None = None,
    realtime: bool = False,
    input_format: str | None = None,
    fps: float | Fraction | None = None,
    keep_filler: bool = False,
    still: PathLike | None = None,
) -> Restored:
    """Restore a low-resolution video to one of full size, with the same length, rate and sound. See `Restorer`.

    `source` may be a binary stream: a container, or raw `pixel_format` frames at `fps`, where an all-zero frame is
    a missing one. With `realtime`, frames then come out by the clock. A file that is made from a stream is a
    recording: a stopping signal finishes it, and only then reaches the caller.
    `output` may be a binary stream too, which gets raw rgb24, flushed frame by frame.
    `still` is a file with a full-size snapshot of the scene, which is read again whenever it changes.
    """
    settings = Settings(filter, noise, catch_up, seed, realism)
    encode.check_crf(crf)
    reading = Reading(
        missing=parse_ranges(missing),
        keep_filler=keep_filler,
        pixel_format=one_of("pixel_format", pixel_format, PIXEL_FORMATS),
        input_format=None if input_format is None else one_of("input_format", input_format, INPUT_FORMATS),
        fps=None if fps is None else check_fps(fps),
        realtime=realtime,
        recording=isinstance(output, str | os.PathLike),
    )
    path = source if isinstance(source, str | os.PathLike) else None
    if path is None:
        check_filter_name(filter, LIVE_FILTERS)
    elif realtime or input_format is not None or fps is not None:
        raise DyntexError(f"--realtime, --input-format and --fps are for a pipe (-), but {path} is a file")
    if isinstance(output, str | os.PathLike):
        output = encode.check_video_output(output, force, [path, model_file(model), still])

    with ExitStack() as stack:
        if not isinstance(source, str | os.PathLike):
            intake = Intake(source)
            if isinstance(output, Path):
                stack.enter_context(deferred(intake.stop))
        scene = open_scene(model, device)
        pipeline = scene.pipeline(settings)
        watcher = (
            None if still is None else stack.enter_context(closing(StillWatcher(still, scene, pipeline.background)))
        )
        opened: FileSource | PipeSource
        if path is None:
            opened = PipeSource(intake, scene.texture, reading)
            stack.callback(opened.close)
            stack.callback(intake.stop)
            arrivals = iter(opened)
        else:
            opened = FileSource(path, scene.texture, reading)
            arrivals = map(Arrival, pipeline.foreseen(arrival.pixels for arrival in opened))
        frames = _restored(arrivals, pipeline, watcher)
        if isinstance(opened, PipeSource) and reading.recording:
            frames = _without_the_wait_for_the_end(frames, opened)
        soundtrack = _listen(opened, output)
        first = next(frames, None)  # an earlier file stands until there is something to record
        if first is not None:
            encoding = encode.Encoding(scene.texture.size, opened.fps, crf)
            write = _writer(stack, output, encoding, opened, soundtrack)
            progress = stack.enter_context(bar("Restoring", opened.total))
            for frame in chain([first], frames):
                write(frame)
                progress.update()
        if isinstance(opened, PipeSource):
            _check_end(opened, recording=isinstance(output, Path))
    return Restored(opened.count, opened.gaps, pipeline.noise, opened.filler, opened.dropped, pipeline.fit)


def _restored(arrivals: Iterator[Arrival], pipeline: Pipeline, watcher: StillWatcher | None) -> Iterator[_Shown]:
    for arrival in arrivals:
        if watcher is not None:
            watcher.pass_on()
        if not arrival.repeat:
            rgb = pipeline.step(arrival.pixels)
        yield _Shown(rgb, arrival.second, arrival.overdue)


def _without_the_wait_for_the_end(frames: Iterator[_Shown], source: PipeSource) -> Iterator[_Shown]:
    """A sender takes a moment to close its pipe. What was invented meanwhile is no part of a recording."""
    held: deque[_Shown] = deque()
    for frame in frames:
        held.append(frame)
        while len(held) > frame.overdue * _CLOSING_SECONDS * source.fps:
            yield held.popleft()
    source.forget(len(held))


def _listen(source: FileSource | PipeSource, output: Path | IO[bytes]) -> Soundtrack | None:
    """Start to collect a live stream's sound, or warn that the output cannot hold any."""
    if not (source.info.has_audio if isinstance(source, FileSource) else source.reader.has_audio):
        return None
    if not (isinstance(output, Path) and encode.holds_sound(output)):
        warn(f"the input's audio is left out: {'a GIF holds' if isinstance(output, Path) else 'raw frames hold'} none")
    elif isinstance(source, PipeSource) and isinstance(source.reader, ContainerReader):
        soundtrack = Soundtrack()
        source.reader.on_audio = soundtrack.hear
        return soundtrack
    return None


def _writer(
    stack: ExitStack,
    output: Path | IO[bytes],
    encoding: encode.Encoding,
    source: FileSource | PipeSource,
    soundtrack: Soundtrack | None,
) -> _Write:
    if not isinstance(output, Path):

        def write_raw(frame: _Shown) -> None:
            output.write(frame.rgb.cpu().numpy().tobytes())
            output.flush()

        return write_raw
    if isinstance(source, PipeSource):
        encoding = replace(encoding, recording=True, muxed=soundtrack is not None)
    elif source.info.has_audio and encode.holds_sound(output):
        encoding = replace(encoding, sound=encode.FileSound(source.info.path, source.info.first_second))
    write = stack.enter_context(encode.video(output, encoding))
    if soundtrack is None:
        return lambda frame: write(planes_of(frame.rgb[None]).numpy())
    sound = LiveSound(write, soundtrack, encoding.size, encoding.fps)
    stack.callback(sound.close)
    return lambda frame: sound.write(planes_of(frame.rgb[None]).numpy(), frame.second)


def _check_end(source: PipeSource, recording: bool) -> None:
    reader = source.reader
    if isinstance(reader, RawReader) and (reader.torn_bytes or not source.count):
        # With no file to lose, a torn frame stays an error: it may be the only sign of a wrong size.
        if not (recording and source.count):
            raise DyntexError(reader.describe_end())
        warn(f"{reader.describe_end()}; every whole frame is kept")
    if not source.count:
        raise DyntexError("the input ended before its first frame")
    if source.dropped > max(source.count, 30):
        warn(f"{source.dropped} frames came faster than the clock and were dropped; --realtime is for a live source")
