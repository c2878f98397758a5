"""The training frames as they are learned: in one light, and with the excluded regions blank."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._support.progress import bar
from .._support.tensors import checksum
from ..video.reading.series import AnyClip, Series
from .lighting import CommonLight
from .regions import Region, blanked

_BATCH_BYTES = 100e6  # each batch costs a pass over all the loadings, so small frames come in larger batches
_BATCH_FRAMES = (16, 128)


def batch_frames(values: int) -> int:
    fewest, most = _BATCH_FRAMES
    return min(max(int(_BATCH_BYTES // values), fewest), most)


def checksums(frames: np.ndarray) -> list[int]:
    return [checksum(frame) for frame in frames]


class Footage:
    """To be read several times. After the first, `checksums` are those of the frames as the clip has them."""

    def __init__(self, clip: AnyClip, size: tuple[int, int], excluded: Sequence[Region], keep: bool) -> None:
        self._clip = clip
        self._size = size
        self._excluded = excluded
        self._keep = keep
        self._kept: list[np.ndarray] = []
        self._light = CommonLight(self._with_joins(), clip.name) if isinstance(clip, Series) else None
        self.checksums: list[int] = []

    def _decoded(self) -> Iterator[np.ndarray]:
        width, height = self._size
        return self._clip.batches(self._size, batch_frames(3 * width * height))

    def _with_joins(self) -> Iterator[tuple[np.ndarray, bool]]:
        with bar("Comparing the clips", len(self._clip.span)) as progress:
            count = 0
            for batch in self._decoded():
                yield batch, count in self._clip.joins[-1:]
                count += len(batch)
                progress.update(len(batch))

    def _prepared(self) -> Iterator[np.ndarray]:
        count = 0
        for batch in self._decoded():
            if count == len(self.checksums):
                self.checksums += checksums(batch)
            yield blanked(batch if self._light is None else self._light.apply(batch, count), self._excluded)
            count += len(batch)

    def batches(self, label: str) -> Iterator[np.ndarray]:
        """uint8 (frames, height, width, 3), under a progress bar."""
        read = []
        with bar(label, len(self._clip.span)) as progress:
            for batch in self._kept or self._prepared():
                if self._keep:
                    read.append(batch)
                yield batch
                progress.update(len(batch))
        self._kept = read
