"""The frames that training learns from, which it reads several times.

They are the clip's frames at the model's size. Several clips are brought to one lighting, and excluded regions are
blank.

An *excluded region* is a rectangle that the user does not want learned, such as a burnt-in clock. A `Series` is several
clips that are read as one, and its `joins` are the frames that start another clip.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from .._support.progress import bar
from .._support.tensors import checksum
from ..video.reading.series import AnyClip, Series
from .lighting import LightingEqualiser
from .regions import Region, blanked

# A batch has about this many bytes, but no fewer and no more frames than these. Each batch costs a pass over all the
# loadings, so smaller batches are slower, and larger ones need more memory.
_BATCH_BYTES = 100e6
_BATCH_FRAMES = (16, 128)


def batch_frames(values: int) -> int:
    """Return how many frames of `values` bytes each are read at a time."""
    fewest, most = _BATCH_FRAMES
    return min(max(int(_BATCH_BYTES // values), fewest), most)


def checksums(frames: np.ndarray) -> list[int]:
    """Return the CRC-32 of each frame, by which a model later recognises the frames that it was trained on."""
    return [checksum(frame) for frame in frames]


class Footage:
    """A clip that is prepared for training.

    Args:
        clip: The source of the frames.
        size: The model's (width, height).
        excluded: The regions to blank, in the model's pixels.
        keep: Whether to keep the frames in memory after the first pass, instead of decoding them again.

    Attributes:
        checksums: The checksum of each frame before it was prepared. The first pass fills this list.
    """

    def __init__(self, clip: AnyClip, size: tuple[int, int], excluded: Sequence[Region], keep: bool) -> None:
        self._clip = clip
        self._size = size
        self._excluded = excluded
        self._keep = keep
        self._kept: list[np.ndarray] = []
        self._light = LightingEqualiser(self._with_joins(), clip.name) if isinstance(clip, Series) else None
        self.checksums: list[int] = []

    def _decoded(self) -> Iterator[np.ndarray]:
        width, height = self._size
        return self._clip.batches(self._size, batch_frames(3 * width * height))

    def _with_joins(self) -> Iterator[tuple[np.ndarray, bool]]:
        """Yield each batch with a flag that says whether it starts another clip."""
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
        """Yield all frames as uint8 batches (frames, height, width, 3), under a progress bar with this label."""
        read = []
        with bar(label, len(self._clip.span)) as progress:
            for batch in self._kept or self._prepared():
                if self._keep:
                    read.append(batch)
                yield batch
                progress.update(len(batch))
        self._kept = read
