"""A stored source for `restore`: a video file, a folder of a recorder's segments, or a folder of images."""

from collections.abc import Generator, Iterable, Iterator
from fractions import Fraction
from itertools import islice, repeat
from pathlib import Path

import numpy as np

from ..._support.errors import warn
from ..._support.files import PathLike
from ..._support.ranges import format_ranges, resolve_missing, resolve_range
from ..._support.threads import prefetch
from ...video.reading.clip import Clip
from ...video.reading.decode import decode_sound
from ...video.reading.folders import list_segments
from ...video.reading.probe import probe
from ...video.reading.series import check_rates, probe_segments
from ...video.writing.encode import FileSound
from ...video.writing.sound import Soundtrack
from .outages import describe_outage
from .received import LOST, ReadOptions, ReceivedFrame, drop_requested
from .segment import VideoSegment


class FileSource:
    """Iterating over this yields a `ReceivedFrame` for each frame of the output.

    The source's frames are numbered through all of its segments, and lost frames have numbers too.

    Attributes:
        bounds: The (start, stop) that the caller asked for. A stop of None is the end.
        span: The numbers of the source's frames that are used.
        total: The number of frames that are used.
        fps: The output's frame rate: the caller's, or else the longest segment's, or else the model's.
        tags: The metadata of the first segment.
        has_audio: Whether there is sound to carry over.
        dropped: The number of frames that came too late to show, which for a stored source is 0.
    """

    dropped = 0

    def __init__(self, path: PathLike, model_fps: Fraction, options: ReadOptions) -> None:
        self.bounds = options.frames
        self._images = Clip(path, options.frames) if Path(path).is_dir() and not list_segments(Path(path)) else None
        infos = [] if self._images else probe_segments(Path(path)) if Path(path).is_dir() else [probe(path)]
        self._segments = [VideoSegment(info) for info in infos]
        self._starts = self._segment_starts()
        timed = [segment for segment in self._segments if segment.info.is_timed]
        own_fps = max(timed, key=lambda segment: segment.length).fps if timed else model_fps
        self.fps = options.fps or own_fps
        check_rates({str(segment.info.path): segment.fps for segment in timed}, own_fps)
        self.tags = infos[0].tags if infos else {}
        self.has_audio = any(info.has_audio for info in infos)
        if self.has_audio and self.fps != own_fps:
            warn("the input's audio is left out, since --fps changes the speed of the picture")
            self.has_audio = False
        if self._images:
            self.span = self._images.span
        else:
            self.span = resolve_range(options.frames, self._starts[-1], "frames", str(path))
        self.total = len(self.span)
        self._missing = resolve_missing(options.missing, self.span, str(path))
        self._soundtrack: Soundtrack | None = None

    def _segment_starts(self) -> list[int]:
        """Return the number of each segment's first frame, followed by the length of the whole source."""
        starts = [0]
        for number, segment in enumerate(self._segments):
            starts[-1] += segment.frames_lost_since(self._segments[number - 1]) if number else 0
            starts.append(starts[-1] + segment.length)
        return starts

    def sound(self) -> FileSound | Soundtrack:
        """Return the sound for the output. Call this before iterating.

        The encoder reads a single file's sound by itself. The sound of several segments is joined in a `Soundtrack`,
        which fills as the frames are read.
        """
        if len(self._segments) > 1:
            self._soundtrack = Soundtrack()
            return self._soundtrack
        info = self._segments[0].info
        seconds = None if self.bounds[1] is None else float(self.total / self.fps)
        return FileSound(info.path, info.first_second + float(self.span.start / self.fps), seconds)

    def how_to_resume(self, frames_done: int) -> str:
        """Return advice that ends in the options with which a second job restores the frames after the first few.

        `--missing` counts from the first frame that is used, so its ranges are shifted back by `frames_done`.
        """
        options = f"go on with --frames {format_ranges([(self.span.start + frames_done, self.bounds[1])])}"
        still_missing = [
            (max(start - frames_done, 0), None if stop is None else stop - frames_done)
            for start, stop in self._missing
            if stop is None or stop > frames_done
        ]
        if still_missing:
            return f"{options} --missing {format_ranges(still_missing)}"
        return f"no missing frames are left, so leave that option out and {options}" if self._missing else options

    def __iter__(self) -> Iterator[ReceivedFrame]:
        return drop_requested(prefetch(self._frames_in_span()), self._missing)

    def _frames_in_span(self) -> Generator[ReceivedFrame, None, None]:
        """Yield the frames of `span`, with a gap wherever frames were lost between two segments."""
        if self._images:
            yield from map(ReceivedFrame, self._images.images())
            return
        first, stop = self.bounds
        next_number = first
        for number, (segment, start) in enumerate(zip(self._segments, self._starts, strict=False)):
            if (
                number
                and start in self.span
                and (outage := describe_outage(self._segments[number - 1].info, segment.info))
            ):
                warn(outage)
            yield from repeat(ReceivedFrame(None, LOST), min(start, self.span.stop) - next_number)
            next_number = max(next_number, start + segment.length)
            if first < start + segment.length and start < self.span.stop:
                own_stop = None if stop is None else stop - start
                frames = self._collecting_sound(segment, start, segment.frames(own_stop))
                yield from islice(frames, max(first - start, 0), own_stop)

    def _collecting_sound(
        self, segment: VideoSegment, start: int, frames: Iterable[ReceivedFrame]
    ) -> Iterator[ReceivedFrame]:
        """Yield the same frames, and before each one add the segment's sound up to that frame's end to the soundtrack.

        `start` is the number of the segment's first frame in the source.
        """
        if self._soundtrack is None:
            yield from frames
            return
        info = segment.info
        to_output_time = float((start - self.span.start) / self.fps) - info.first_second  # seconds to add
        sound = decode_sound(info)
        decoded_until = -np.inf  # seconds, on the segment's clock
        for count, frame in enumerate(frames, 1):
            while decoded_until < info.first_second + count / self.fps and (piece := next(sound, None)):
                decoded_until = (piece.time or 0) + piece.samples / piece.rate
                if decoded_until + to_output_time > 0:
                    self._soundtrack.hear(piece, to_output_time)
            yield frame
