"""Restoring a file or a live stream, into a file or a pipe."""

import os
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from .._support.devices import DeviceLike
from .._support.errors import DyntexError, listen_to_warnings, one_of, real_number, warn
from .._support.files import PathLike, check_output
from .._support.names import (
    DEFAULT_CATCH_UP,
    DEFAULT_CRF,
    DEFAULT_FILLER_LIMIT,
    INPUT_FORMATS,
    LIVE_FILTERS,
    PIXEL_FORMATS,
)
from .._support.progress import bar
from .._support.ranges import Range, RangeLike, RangesLike, check_fps, parse_range, parse_ranges
from .._support.settings import guard_settings_no_grad
from .._support.signals import defer_signals
from ..filters.named import check_filter_name
from ..model.scene import Scene
from ..model.texture_model import ModelLike, model_file, open_scene
from ..restoration.pipeline import Pipeline
from ..restoration.settings import Settings
from ..video import tags
from ..video.reading.folders import files_of
from ..video.reading.intake import Intake
from ..video.timing.filler import Expected, GuessLimit
from ..video.writing import encode, label
from ..video.writing.sound import Soundtrack
from .receiver import outputs
from .receiver.archive import ArchiveSource
from .receiver.arrivals import LATE, Arrival, Reading, without_filler
from .receiver.record import Record
from .receiver.sources import PipeSource
from .stills import StillWatcher

Source = ArchiveSource | PipeSource

_CLOSING_SECONDS = 2


@dataclass(frozen=True)
class Restored:
    frames: int
    gaps: list[tuple[int, int]]  # the invented frames
    noise: float  # as given, or the last estimate
    filler: list[tuple[int, int]] = field(default_factory=list)  # those gaps that a recorder had filled
    dropped: int = 0  # frames that came too late to show, in real time
    fit: float = 1.0  # the share of the picture that the model and the still explained at the end


class _Shown(NamedTuple):
    pixels: np.ndarray  # RGB for a pipe, and 4:2:0 planes for a file
    arrival: Arrival


@guard_settings_no_grad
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
    frames: RangeLike = None,
    filler_limit: float = DEFAULT_FILLER_LIMIT,
    mark_gaps: bool = False,
    log: PathLike | None = None,
    segment: float | None = None,
) -> Restored:
    """Restore a low-resolution video to one of full size, with the same length, rate and sound. See `Restorer`.

    `source` is a file, a folder of segments or images, or a binary stream. A stream holds a container, or raw
    `pixel_format` frames at `fps`, where an all-zero frame is a missing one. With `realtime`, frames then come out by
    the clock. A file that is made from a stream is a recording, which `segment` cuts every so many seconds.
    A stopping signal finishes a file with the frames so far, and only then reaches the caller.
    `output` may be a binary stream too, which gets raw rgb24, flushed frame by frame.

    `still` is a file with a full-size snapshot of the scene, which is read again whenever it changes. A recorder's
    flat or frozen frames are taken for a gap for up to `filler_limit` seconds, or with `keep_filler` never.
    `mark_gaps` labels each invented frame, and `log` names a file for events, in JSON Lines.
    """
    settings = Settings(filter, noise, catch_up, seed, realism)
    encode.check_crf(crf)
    reading = Reading(
        frames=parse_range(frames),
        missing=parse_ranges(missing),
        filler_seconds=real_number("filler_limit", filler_limit, 0, 1e9) * (not keep_filler),
        fps=None if fps is None else check_fps(fps),
        pixel_format=one_of("pixel_format", pixel_format, PIXEL_FORMATS),
        input_format=None if input_format is None else one_of("input_format", input_format, INPUT_FORMATS),
        realtime=realtime,
        recording=isinstance(output, str | os.PathLike),
    )
    path = source if isinstance(source, str | os.PathLike) else None
    _check_combination(path, settings, reading, segment)
    inputs = [*files_of(path), model_file(model), still]
    if isinstance(output, str | os.PathLike):
        output = encode.check_video_output(output, force or segment is not None, inputs)
    log_path = _check_log(log, output, force, inputs)

    with ExitStack() as stack:
        record = Record(None if log_path is None else stack.enter_context(log_path.open("w", encoding="utf-8")))
        stack.enter_context(listen_to_warnings(lambda message: record.log("warning", message=message)))
        if not isinstance(source, str | os.PathLike):
            intake = Intake(source)
            if isinstance(output, Path):
                stack.enter_context(defer_signals(intake.stop))
        scene = open_scene(model, device)
        pipeline = scene.pipeline(settings)
        opened: Source
        if path is None:
            opened = stack.enter_context(closing(PipeSource(intake, scene.texture, reading)))
            stack.callback(intake.stop)
        else:
            opened = ArchiveSource(path, scene.texture.fps, reading)
        record.start(opened.fps, endless=path is None, source=path and os.fsdecode(path), filter=filter)
        watcher = None
        if still is not None:
            watcher = StillWatcher(still, scene, pipeline, lambda: record.log("still", file=os.fsdecode(still)))
            stack.callback(watcher.close)

        sound = _sound(opened, output)
        shown = _restored(_arrivals(opened, scene, pipeline, reading), pipeline, watcher, isinstance(output, Path))
        if isinstance(opened, PipeSource) and reading.recording:
            shown = _without_the_wait_for_the_end(shown, opened.fps)
        if first := next(shown, None):  # an earlier file stands until there is something to record
            job = _Writing(opened, scene.texture.size, record, pipeline, mark_gaps)
            job.write(chain([first], shown), output, crf, sound, segment)
        if isinstance(opened, PipeSource):
            opened.check_end(record.frames)
    return Restored(record.frames, record.gaps, pipeline.noise, record.filler, opened.dropped, pipeline.fit)


def _check_combination(path: PathLike | None, settings: Settings, reading: Reading, segment: float | None) -> None:
    if path is None:
        check_filter_name(settings.filter, LIVE_FILTERS)
    elif reading.realtime or reading.input_format is not None or segment is not None:
        raise DyntexError(f"--realtime, --input-format and --segment are for a pipe (-), but {path} is a file")
    if segment is not None and real_number("segment", segment, 1, 1e9) and not reading.recording:
        raise DyntexError("--segment cuts a recording into files, so the output must be a file name")


def _check_log(
    log: PathLike | None, output: Path | IO[bytes], force: bool, inputs: list[PathLike | None]
) -> Path | None:
    if log is None:
        return None
    if isinstance(output, Path) and Path(log).resolve() == output.resolve():
        raise DyntexError(f"the log and the video cannot both be written to {output}")
    return check_output(log, force, inputs)


def _sound(source: Source, output: Path | IO[bytes]) -> encode.FileSound | Soundtrack | None:
    if source.has_audio and isinstance(output, Path) and encode.holds_sound_and_tags(output):
        return source.sound()
    if source.has_audio:
        warn(f"the input's audio is left out: {'a GIF holds' if isinstance(output, Path) else 'raw frames hold'} none")
    return None


def _arrivals(source: Source, scene: Scene, pipeline: Pipeline, reading: Reading) -> Iterable[Arrival]:
    arrivals: Iterable[Arrival] = source
    if reading.filler_seconds:
        expected = Expected(float(scene.texture.mean_observation.std(correction=0)), scene.textured.numpy())
        limit = GuessLimit(reading.filler_seconds, source.fps)
        arrivals = without_filler(source, expected, limit, patient=isinstance(source, ArchiveSource))
    if pipeline.needs_horizon:
        arrivals = list(arrivals)
        pipeline.foresee(arrival.pixels for arrival in arrivals)
    pipeline.set_rate(source.fps)
    return arrivals


def _restored(
    arrivals: Iterable[Arrival], pipeline: Pipeline, watcher: StillWatcher | None, as_planes: bool
) -> Iterator[_Shown]:
    pixels = None
    for arrival in arrivals:
        if watcher is not None:
            watcher.pass_on()
        if pixels is None or not arrival.repeat:
            pixels = pipeline.step(arrival.pixels, as_planes).cpu().numpy()
        yield _Shown(pixels, arrival._replace(pixels=None))


def _without_the_wait_for_the_end(frames: Iterator[_Shown], fps: Fraction) -> Iterator[_Shown]:
    """A sender takes a moment to close its pipe. What was invented meanwhile is no part of a recording."""
    held: deque[_Shown] = deque()
    for frame in frames:
        waiting = frame.arrival.cause == LATE or (frame.arrival.repeat and bool(held))
        held.append(frame)
        while len(held) > waiting * _CLOSING_SECONDS * fps:
            yield held.popleft()


@dataclass(frozen=True)
class _Writing:
    """Counts, labels and writes restored frames."""

    source: Source
    size: tuple[int, int]
    record: Record
    pipeline: Pipeline
    mark_gaps: bool
    stopping: threading.Event = field(default_factory=threading.Event)

    def write(
        self,
        frames: Iterable[_Shown],
        output: Path | IO[bytes],
        crf: int,
        sound: encode.FileSound | Soundtrack | None,
        segment: float | None,
    ) -> None:
        soundtrack = sound if isinstance(sound, Soundtrack) else None
        file_sound = sound if isinstance(sound, encode.FileSound) else None
        encoding = encode.Encoding(self.size, self.source.fps, crf, tags.carried(self.source.tags), file_sound)
        with ExitStack() as stack:
            if not isinstance(output, Path):
                write = outputs.to_pipe(output)
            elif isinstance(self.source, PipeSource):
                write = stack.enter_context(outputs.to_recording(output, encoding, soundtrack, segment, self.record))
            else:
                stack.enter_context(defer_signals(self.stopping.set))
                write = stack.enter_context(outputs.to_file(output, encoding, soundtrack, self.record, self._rest))
            progress = stack.enter_context(bar("Restoring", self.source.total))
            for frame in frames:
                write(self._counted(frame), frame.arrival.second)
                progress.update()
                if self.stopping.is_set():
                    break
            self.record.finish(self.pipeline.fit)

    def _counted(self, frame: _Shown) -> np.ndarray:
        if self.record.wants_fit:
            self.record.log("fit", fit=round(self.pipeline.fit, 3))
        seconds = self.record.add(frame.arrival)
        if seconds is None or not self.mark_gaps:
            return frame.pixels
        text = f"INVENTED +{seconds:.1f} s"
        is_rgb = frame.pixels.ndim == 3
        return label.on_rgb(frame.pixels, text) if is_rgb else label.on_planes(frame.pixels, self.size, text)

    def _rest(self) -> Range | None:
        """The frames of a file that a stop has left undone."""
        assert isinstance(self.source, ArchiveSource)
        span = self.source.span
        if not self.stopping.is_set() or self.record.frames >= len(span):
            return None
        return span.start + self.record.frames, self.source.bounds[1]
