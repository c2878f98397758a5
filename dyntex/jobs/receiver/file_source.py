"""A stored source for `restore`: video files with timestamps, or a sequence of frames, such as images or an array.

Each video file is called a segment, since recorders cut their video into consecutive files. A gap is a run of frames
without an observation. Its frames are lost if the source lacks them, marked if the sender (`dyntex degrade`) left them
out on purpose, and requested if the caller lists them in `missing`. A break between two segments becomes a gap if their
timestamps show a plausible length for it. Any other break is called an outage, and gets only a warning.

Samples of more than 8 bits are scaled to grey levels. The `range_rule` holds the stored values of black and white that
the user has `given`, and those of the `model`. Where neither applies, the `Scaler` finds them from a few frames.
"""

from collections.abc import Generator, Iterable, Iterator
from fractions import Fraction
from functools import partial
from itertools import repeat
from pathlib import Path

import numpy as np

from ..._support.errors import warn
from ..._support.files import PathLike
from ..._support.ranges import format_ranges, resolve_missing, resolve_range
from ..._support.threads import prefetch
from ...video.reading.decode import sample_frames
from ...video.reading.depth import Scaler
from ...video.reading.probe import VideoInfo, probe
from ...video.reading.series import AnyClip, ClipLike, check_rates, is_video, open_clips, paths_in, probe_segments
from ...video.writing.encode import FileSound
from ...video.writing.sound import Soundtrack
from ..outages import describe_outages
from .received import LOST, ReadOptions, ReceivedFrame, drop_requested
from .segment import MarkedGaps, VideoSegment
from .sound_clock import clock_jumps, sound_on_steady_clock


def _probe_videos(paths: list[PathLike]) -> list[VideoInfo]:
    """Probe each path, which is a video file or a folder of them."""
    return [info for path in paths for info in (probe_segments(Path(path)) if Path(path).is_dir() else [probe(path)])]


class FileSource:
    """Iterating over this yields a `ReceivedFrame` for each frame of the output.

    The source's frames are numbered through all of its segments, and lost frames have numbers too.

    Attributes:
        bounds: The (start, stop) that the caller asked for. A stop of None is the end.
        span: The numbers of the source's frames that are used.
        total: The number of frames that are used.
        fps: The output's frame rate: the caller's, or the longest segment's or the sequence's own, or else the model's.
        tags: The metadata of the first segment.
        has_audio: Whether there is sound to carry over.
        dropped: The number of frames that came too late to show, which for a stored source is 0.
    """

    dropped = 0

    def __init__(self, source: ClipLike, model_fps: Fraction, options: ReadOptions) -> None:
        self.bounds = options.frames
        paths = paths_in(source)
        rule = options.range_rule
        self._sequence: AnyClip | None = None  # This is None if the source consists of segments.
        if paths and all(map(is_video, paths)):
            name, infos = str(paths[0]), _probe_videos(paths)
        else:
            self._sequence = open_clips(
                source, options.frames, value_range=rule.given, model_range=rule.model, count_lost=True
            )
            name, infos = self._sequence.name, []
        self._scaler = Scaler(rule, name)  # All segments share it, so that they are scaled alike.
        self._scaler.samplers += [partial(sample_frames, info) for info in infos]
        self._segments = [VideoSegment(info) for info in infos]
        self._starts = self._segment_starts()
        with_rate = [segment for segment in self._segments if segment.info.is_timed]
        own_fps = max(with_rate, key=lambda segment: segment.length).fps if with_rate else model_fps
        if self._sequence and self._sequence.has_rate:
            own_fps = self._sequence.fps
        self.fps = options.fps or own_fps
        check_rates({str(segment.info.path): segment.fps for segment in with_rate}, own_fps)
        self.tags = self._sequence.tags if self._sequence else infos[0].tags
        self.has_audio = any(info.has_audio for info in infos)
        if self.has_audio and self.fps != own_fps:
            warn("the input's audio is left out, since --fps changes the speed of the picture")
            self.has_audio = False
        if self._sequence:
            self.span = self._sequence.span
        else:
            self.span = resolve_range(options.frames, self._starts[-1], "frames", name)
        self.total = len(self.span)
        self._missing = resolve_missing(options.missing, self.span, name)
        self._soundtrack: Soundtrack | None = None

    def _segment_starts(self) -> list[int]:
        """Return the number of each segment's first frame, followed by the length of the whole source."""
        starts = [0]
        for number, segment in enumerate(self._segments):
            starts[-1] += segment.frames_lost_since(self._segments[number - 1]) if number else 0
            starts.append(starts[-1] + segment.length)
        return starts

    def sound(self) -> FileSound | Soundtrack:
        """Return the sound for the output. Call this only if `has_audio` is true, and before iterating.

        The encoder reads a single file's sound by itself. That needs one steady clock. So the sound of several
        segments, or of a file whose clock jumps, is joined in a `Soundtrack`, which fills as the frames are read.
        """
        if len(self._segments) > 1 or clock_jumps(self._segments[0].info):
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
        if self._sequence:
            marked = MarkedGaps(self.tags, self._sequence.name)
            for number, pixels in enumerate(self._sequence.frames(), self.span.start):
                yield ReceivedFrame(None, LOST) if pixels is None else marked.received(pixels, number)
            return
        first, stop = self.bounds
        next_number = first
        outages = describe_outages([segment.info for segment in self._segments], fills_gaps=True)
        for segment, start, outage in zip(self._segments, self._starts, outages, strict=False):
            if outage and start in self.span:
                warn(outage)
            yield from repeat(ReceivedFrame(None, LOST), min(start, self.span.stop) - next_number)
            next_number = max(next_number, start)
            if first < start + segment.length and start < self.span.stop:
                skipped = max(first - start, 0)
                frames = segment.frames(skipped, None if stop is None else stop - start, self._scaler)
                # Frames that fail to decode at a segment's end are not counted, and so join the gap before the next
                # segment. After the last segment, the output simply ends that much sooner.
                for frame in self._collecting_sound(segment, start, skipped, frames):
                    next_number += 1
                    yield frame

    def _collecting_sound(
        self, segment: VideoSegment, start: int, skipped: int, frames: Iterable[ReceivedFrame]
    ) -> Iterator[ReceivedFrame]:
        """Yield the same frames, and before each one add the segment's sound up to that frame's end to the soundtrack.

        `start` is the number of the segment's first frame in the source, and `frames` begins `skipped` frames after it.
        """
        if self._soundtrack is None:
            yield from frames
            return
        segment_time = float((start - self.span.start) / self.fps)  # The segment starts at this second of the output.
        sound = sound_on_steady_clock(segment.info)
        decoded_until = -np.inf  # seconds from the segment's first frame
        for count, frame in enumerate(frames, skipped + 1):
            while decoded_until < count / self.fps and (decoded := next(sound, None)):
                decoded_until = decoded.end
                if segment_time + decoded.end > 0:
                    # The second argument, added to the piece's timestamp, gives its time in the output.
                    self._soundtrack.hear(decoded.piece, segment_time + decoded.shift)
            yield frame
