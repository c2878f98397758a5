"""Several clips, or a folder of a recorder's segments, read as one."""

import os
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from ..._support.errors import DyntexError, warn
from ..._support.files import PathLike
from ..._support.ranges import Range, RangeLike, parse_range, within
from ..geometry import Size, may_show_whole
from .clip import Clip
from .folders import list_segments
from .probe import VideoInfo, probe

_SAME_RATE = 1.15  # a ratio of frame rates; the mean rate of a short segment is rough


def check_rates(rates: Mapping[str, Fraction], common: Fraction) -> None:
    """Warn of the first clip whose rate is far from the one that all are given."""
    if odd := [name for name, fps in rates.items() if max(fps / common, common / fps) > _SAME_RATE]:
        warn(f"{odd[0]} has {float(rates[odd[0]]):.4g} frames/s, and is taken as if it had {float(common):.4g}")


class Series:
    """Frames are numbered through all the clips. `joins` are those of `span`, counted from 0, that start a new one."""

    comment = None

    def __init__(self, clips: Sequence[Clip], name: str, short_name: str, frames: RangeLike) -> None:
        longest = max(clips, key=lambda clip: len(clip.span))
        self.name = name
        self.short_name = short_name
        self.fps = longest.fps
        self.source_size = clips[0].source_size
        self.tags = clips[0].tags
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
        self._wanted = self.span = within(bounds, sum(count for _, count in self._clips), "frames", self.name)

    def batches(self, size: tuple[int, int], batch: int = 16, view: Size | None = None) -> Iterator[np.ndarray]:
        """As `Clip.batches`. No batch crosses a join, and a join is listed before the batch that follows it."""
        self.joins = []
        first = read = 0
        for clip, count in self._clips:
            start = max(self._wanted.start - first, 0)
            stop = self._wanted.stop - first
            first += count
            if start < min(stop, count):
                self.joins += [read] * bool(read)
                clip.select((start, stop if stop < count else None))
                for frames in clip.batches(size, batch, view or self.source_size):
                    read += len(frames)
                    yield frames
        self.span = range(self._wanted.start, self._wanted.start + read)


def probe_segments(folder: Path) -> list[VideoInfo]:
    """Those that can be read whole. A recorder may still be writing its last one."""
    found = []
    for file in list_segments(folder):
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


def _clips_of(path: Path) -> list[Clip]:
    return [Clip(info.path, info=info) for info in probe_segments(path)] if list_segments(path) else [Clip(path)]


def open_clips(paths: PathLike | Sequence[PathLike], frames: RangeLike = None) -> Clip | Series:
    """Each path is a video file, a folder of images, or a folder of videos."""
    given = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
    if len(given) == 1 and not list_segments(given[0]):
        return Clip(paths if isinstance(paths, str | os.PathLike) else paths[0], frames)
    clips = [clip for path in given for clip in _clips_of(path)]
    more = f" and {len(given) - 1} more" * (len(given) > 1)
    short_name = os.fsencode(given[0].absolute().name).decode(errors="replace")
    return Series(clips, f"{given[0]}{more}", short_name + more, frames)
