"""The one way to open any clip, `open_clips`, and the `Series` that reads several clips as one.

A view is the part of the scene that a camera shows. Segments are the video files into which a recorder splits one
recording. A value range is the pair of stored values that are black and white. A file is cut off if it ends before it
should, as when its recorder was killed.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..._support.errors import DyntexError, warn
from ..._support.files import PathLike
from ..._support.ranges import Range, RangeLike, parse_range, resolve_range
from ..geometry import Size, may_show_whole
from .clip import Clip, is_sequence_path, joined, short_name_of
from .depth import RangeRule, Scaler, ValueRange, ValueRangeLike, parse_value_range
from .folders import list_segments
from .numbering import read_numbering
from .probe import VideoInfo, probe

# A clip is a path, a list of paths, an array, a tensor, or an iterable of frames or batches.
ClipLike: TypeAlias = PathLike | np.ndarray | Iterable[Any]

# Frame rates within this ratio count as the same. A smaller ratio would warn of short segments, whose mean rate is
# rough, and a larger one would take 25 frames/s for 30.
_SAME_RATE_RATIO = 1.15


def check_rates(rates: Mapping[str, Fraction], common: Fraction) -> None:
    """Warn of the first clip whose own frame rate is far from the common rate at which all are read."""
    if odd := [name for name, fps in rates.items() if max(fps / common, common / fps) > _SAME_RATE_RATIO]:
        warn(f"{odd[0]} has {float(rates[odd[0]]):.4g} frames/s, and is taken as if it had {float(common):.4g}")


class Series:
    """Several clips of one view, read one after another, with the attributes and methods of a `Clip`.

    Frames are numbered through all the clips. The frame rate is the longest clip's, and the size is the first clip's.
    `joins` lists the frames that start another clip, and is filled while the frames are read.
    """

    comment = None

    def __init__(self, clips: Sequence[Clip], name: str, short_name: str, frames: RangeLike) -> None:
        """Check that the clips can show one view, and select `frames` of them."""
        longest = max(clips, key=lambda clip: len(clip.span))
        self.name = name
        self.short_name = short_name
        self.fps = longest.fps
        self.has_rate = longest.has_rate
        self.source_size = clips[0].source_size
        self.tags = clips[0].tags
        self.infos = [info for clip in clips for info in clip.infos]
        self.joins: list[int] = []
        self._clips = [(clip, len(clip.span)) for clip in clips]
        for clip in clips:
            if not may_show_whole(clip.source_size, self.source_size):
                sizes = ("{}x{}".format(*one.source_size) for one in (clip, clips[0]))
                raise DyntexError(
                    f"{clip.name} is {next(sizes)}, but {clips[0].name} is {next(sizes)}; all clips must show one view"
                )
        check_rates({clip.name: clip.fps for clip in clips}, self.fps)
        self.select(parse_range(frames))

    def select(self, bounds: Range) -> None:
        """Use the frames (start, stop) from now on. A stop of None means the end of the last clip."""
        self._selected = self.span = resolve_range(bounds, sum(count for _, count in self._clips), "frames", self.name)

    @property
    def value_range(self) -> ValueRange | None:
        """The value range of the first clip that has one. Clips with the same type of sample share their range."""
        return next(filter(None, (clip.value_range for clip, _ in self._clips)), None)

    def _selected_clips(self) -> Iterator[Clip]:
        """Yield each clip that holds selected frames, with just those frames selected in it."""
        first = 0
        for clip, count in self._clips:
            start = max(self._selected.start - first, 0)
            stop = self._selected.stop - first
            first += count
            if start < min(stop, count):
                clip.select((start, stop if stop < count else None))
                yield clip

    def frames(self, size: Size | None = None, view: Size | None = None) -> Iterator[np.ndarray | None]:
        """Yield frames as `Clip.frames` does. Without a `size`, each clip's frames keep their own."""
        for clip in self._selected_clips():
            yield from clip.frames(size, view or self.source_size)

    def batches(self, size: Size | None = None, batch: int = 16, view: Size | None = None) -> Iterator[np.ndarray]:
        """Yield batches as `Clip.batches` does. None crosses a join, which is listed before the batch after it."""
        self.joins = []
        count = 0
        for clip in self._selected_clips():
            self.joins += [count] * bool(count)
            for frames in clip.batches(size or self.source_size, batch, view or self.source_size):
                count += len(frames)
                yield frames
        self.span = range(self._selected.start, self._selected.start + count)

    def read(self, size: Size | None = None, view: Size | None = None) -> np.ndarray:
        """Return all the selected frames in one array, as `batches` would yield them."""
        return joined(self.batches(size, view=view), len(self.span))


AnyClip: TypeAlias = Clip | Series


def probe_segments(folder: Path) -> list[VideoInfo]:
    """Probe a folder's videos. Those that are cut off are left out, since a recorder may still be writing one."""
    files = list_segments(folder)
    for doubt in read_numbering(files).order_doubts:
        warn(f"in {folder}, {doubt}")
    found = []
    for file in files:
        try:
            info = probe(file)
        except DyntexError as error:
            warn(f"{error}; it is left out")
            continue
        if info.cut_off:
            warn(f"{file} is cut off; it is left out")
        else:
            found.append(info)
    if not found:
        raise DyntexError(f"{folder} holds no video that can be read")
    return found


def paths_in(source: object) -> list[PathLike]:
    """List the paths that a clip names. There are none in an array or in an iterable of frames."""
    parts = source if isinstance(source, list | tuple) else [source]
    return [part for part in parts if isinstance(part, str | os.PathLike)]


def is_video(source: object) -> bool:
    """Return whether a clip is one video file or one folder of videos, which have timestamps and may have sound."""
    if not isinstance(source, str | os.PathLike):
        return False
    return not is_sequence_path(Path(source)) or bool(list_segments(Path(source)))


def open_clips(
    source: ClipLike,
    frames: RangeLike = None,
    *,
    value_range: ValueRangeLike = None,
    model_range: Sequence[float] | None = None,
    training: bool = False,
    count_lost: bool = False,
    name: str | None = None,
) -> AnyClip:
    """Open any clip for reading.

    Args:
        source: A video file, a TIFF stack, a .npy file, a folder of videos or of images, or a list of those; or an
            array, a tensor, or an iterable of frames or batches.
        frames: The range "A:B" of frames to select. The default is all of them.
        value_range: The stored values "LOW:HIGH" of black and white, if the user gave them; see `depth.py`.
        model_range: The value range of the model for which the clip is read, if it has one.
        training: Whether a model is to be trained on the clip, so that a narrow range of values is stretched.
        count_lost: Whether the lost frames of an image sequence keep their numbers; see `Clip.frames`.
        name: What messages call a source that has no path.

    Returns:
        A `Clip`, or a `Series` if there are several. Both are read in the same way.
    """
    parse_range(frames)  # A mistyped range is refused before an iterable is used up.
    rule = RangeRule(parse_value_range(value_range), parse_value_range(model_range), training)
    paths = paths_in(source)
    parts: list[Any] = list(source) if paths and isinstance(source, list | tuple) else [source]
    name = name or "the array"
    more = f" and {len(parts) - 1} more" * (len(parts) > 1)
    scaler = Scaler(rule, f"{paths[0]}{more}" if paths else name)
    segments = [paths_in([part]) and list_segments(Path(part)) for part in parts]
    opened: AnyClip
    if len(parts) == 1 and not segments[0]:
        opened = Clip(parts[0], frames, scaler=scaler, count_lost=count_lost, name=name)
    else:
        clips = []
        for part, has_segments in zip(parts, segments, strict=True):
            if has_segments:
                clips += [Clip(info.path, info=info, scaler=scaler) for info in probe_segments(Path(part))]
            else:
                clips.append(Clip(part, scaler=scaler, count_lost=count_lost, name=name))
        opened = Series(clips, f"{Path(paths[0])}{more}", short_name_of(Path(paths[0])) + more, frames)
    if opened.value_range is None and rule.given is not None:
        warn(f"{opened.name} holds grey levels already, so the value range does not apply to it")
    return opened
