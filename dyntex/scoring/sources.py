"""Open the videos that `score` and `compare` are given, check that they match, and read them frame by frame.

Nothing is cropped, scaled or padded to make videos match, because that would hide a misalignment in the scores.

The *truth* is the reference video, and a *result* is the video that one method made. The *observation* is the degraded
video that the methods were given, such as the small stream that `dyntex degrade` writes. Its *scale* is the side of the
square of true pixels that each of its values averages. *Tags* are a video file's metadata. A *lost* frame is one that
is absent from a numbered sequence of images, is unreadable, or is all NaN.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.names import SCALES
from .._support.ranges import RangeLike, in_ranges, parse_ranges
from ..texture.camera import stream_shape
from ..video.reading.arrays import is_array, to_numpy
from ..video.reading.depth import ValueRangeLike
from ..video.reading.series import AnyClip, ClipLike, is_video, open_clips, paths_in
from ..video.tags import GAPS_TAG
from .scores import Scorer

# Video files are decoded this many frames at a time, on a thread. Every file holds two such batches in memory.
_DECODED_AT_ONCE = 2


class NamedVideo:
    """A video that is called `name` in every error about it, as in "the result 'mine'".

    Args:
        source: Anything that `open_clips` takes.
        name: The words by which errors call it.
        frames: The range of its frames to use.
        value_range: The stored values of black and white, if the user gave them.
        like: The truth. Samples of more than 8 bits are scaled as the truth's are, if they lie in its range.
    """

    def __init__(
        self,
        source: ClipLike,
        name: str,
        frames: RangeLike = None,
        value_range: ValueRangeLike = None,
        like: "NamedVideo | None" = None,
    ) -> None:
        self.name = name
        self._is_video_file = bool(paths_in(source)) and all(map(is_video, paths_in(source)))
        with self._naming_errors():
            self.clip: AnyClip = open_clips(
                source,
                frames,
                value_range=value_range,
                model_range=None if like is None else like.clip.value_range,
                count_lost=True,
                name=name,
            )

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except DyntexError as error:
            if self.name in str(error):
                raise
            raise DyntexError(f"{self.name}: {error}") from error

    @property
    def size(self) -> tuple[int, int]:
        """The (width, height) of the frames."""
        return self.clip.source_size

    def __len__(self) -> int:
        return len(self.clip.span)

    def frames_or_gaps(self) -> Iterator[Tensor | None]:
        """Yield RGB (height, width, 3) in grey levels, as uint8 or unrounded float32, or None for a lost frame."""
        with self._naming_errors():
            if self._is_video_file:
                for batch in self.clip.batches(batch=_DECODED_AT_ONCE):
                    yield from torch.from_numpy(batch)
            else:
                for frame in self.clip.frames():
                    yield None if frame is None else torch.from_numpy(frame)

    def frames(self) -> Iterator[Tensor]:
        """Yield frames to be scored. Floats are clipped to what a screen shows, and every value must be finite."""
        for number, frame in enumerate(self.frames_or_gaps()):
            if frame is None or (frame.is_floating_point() and not frame.isfinite().all()):
                raise DyntexError(f"frame {number} of {self.name} is absent, unreadable, or holds NaN or infinity")
            yield frame.clamp(0, 255)

    def count_exactly(self) -> int:
        """Decode a video file to learn its length, since a few of its packets may give no frame."""
        return sum(1 for _ in self.frames_or_gaps()) if self._is_video_file else len(self)


def _length_error(name: str, length: int | str, true_length: int | str) -> DyntexError:
    return DyntexError(f"{name} has {length} frames, but the truth has {true_length}; they must match frame by frame")


def open_truth(source: ClipLike, frames: RangeLike = None, value_range: ValueRangeLike = None) -> NamedVideo:
    """Open the video that the others are scored against."""
    truth = NamedVideo(source, "the truth", frames, value_range)
    if min(truth.size) < Scorer.SMALLEST_SIDE:
        raise DyntexError(
            "the truth is {}x{}, but scores need {} pixels a side".format(*truth.size, Scorer.SMALLEST_SIDE)
        )
    return truth


def open_result(source: ClipLike, name: str, truth: NamedVideo) -> NamedVideo:
    """Open a video that is to be scored, and refuse it unless it has the truth's size and length."""
    result = NamedVideo(source, name, like=truth)
    if result.size != truth.size:
        raise DyntexError("{} is {}x{}, but the truth is {}x{}".format(name, *result.size, *truth.size))
    _check_length(result, truth)
    return result


def _check_length(video: NamedVideo, truth: NamedVideo) -> None:
    """Refuse a video whose length is not the truth's. Files are decoded only if their stated lengths differ."""
    if len(video) != len(truth) and (length := video.count_exactly()) != (true_length := truth.count_exactly()):
        raise _length_error(video.name, length, true_length)


def in_step(truth: NamedVideo, others: Sequence[tuple[str, Iterator[Any]]]) -> Iterator[tuple[Tensor, list[Any]]]:
    """Yield each true frame with the next item of each named iterator. One that ends early or late is an error."""
    ended = object()
    count = 0
    for count, frame in enumerate(truth.frames(), 1):
        items = [next(frames, ended) for _, frames in others]
        for (name, _), item in zip(others, items, strict=True):
            if item is ended:
                raise _length_error(name, count - 1, len(truth))
        yield frame, items
    for name, frames in others:
        if more := sum(1 for _ in frames):
            raise _length_error(name, count + more, count)


def _as_pictures(source: Any, truth: NamedVideo) -> Any:
    """Bring observations in memory into a form that `open_clips` takes. Any other source is returned as it is.

    In a list, None becomes a frame of NaN. Flat rows, as `TextureModel.observe` returns them, get back the shape that
    their length implies.
    """
    if isinstance(source, list | tuple) and any(item is None for item in source):
        first = next((item for item in source if item is not None), np.zeros((2, 2)))
        gap = np.full(to_numpy(first, "the observation").shape, np.nan)
        source = np.stack([gap if item is None else to_numpy(item, "the observation") for item in source])
    if not is_array(source) or len(source.shape) != 2:
        return source
    width, height = truth.size
    shapes = [(*stream_shape((height, width), scale), *channels) for channels in ((), (3,)) for scale in SCALES]
    for shape in shapes:
        if math.prod(shape) == source.shape[1]:
            return source.reshape(len(source), *shape)
    raise DyntexError(
        f"the observation has flat rows of {source.shape[1]} values, which is no scale of the {width}x{height} truth; "
        "reshape it to (frames, rows, columns) or (frames, rows, columns, 3)"
    )


class ObservedStream:
    """The observation that `compare` shows. It may have any size, and gaps.

    A gap is a frame that is None or all NaN, a hole in the numbering of images, or a range that `dyntex degrade` listed
    in its stream's tags.

    Attributes:
        gaps: The ranges [start, stop) of missing frames that the tags list.
    """

    name = "the observation"

    def __init__(self, source: Any, truth: NamedVideo) -> None:
        self._video = NamedVideo(_as_pictures(source, truth), self.name, like=truth)
        self._count = len(truth)
        listed = parse_ranges(self._video.clip.tags.get(GAPS_TAG) or None)
        self.gaps = [(start, self._count if stop is None else stop) for start, stop in listed]
        # A lossless stream stores a black frame for each missing one. A compressed stream stores one only if the
        # missing frame is its first or its last.
        self._stores_gaps = len(self._video) != sum(map(self._is_stored_when_compressed, range(self._count)))
        if self._stores_gaps:
            _check_length(self._video, truth)

    def _is_stored_when_compressed(self, number: int) -> bool:
        """Return whether a compressed stream holds this frame, as it does outside the gaps and at both ends."""
        return not in_ranges(self.gaps, number) or number in (0, self._count - 1)

    def __iter__(self) -> Iterator[Tensor | None]:
        number = 0
        for frame in self._video.frames_or_gaps():
            while not (self._stores_gaps or self._is_stored_when_compressed(number)):
                yield None
                number += 1
            yield None if in_ranges(self.gaps, number) else frame
            number += 1
