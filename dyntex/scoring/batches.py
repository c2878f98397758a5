"""What a comparison is given: a `Lineup` that describes the videos, and their frames in `ComparedBatch`es.

A result is the video that one method made. It has a name, which is its key and its file's name, and a label, which
readers see. The observation is the degraded video that the methods were given. In a gap, there is no
signal and so no observation. Planes are the encoder's format, YUV 4:2:0: full-size luma, then half-size chroma.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..video import colour

TRUTH_LABEL = "Truth"
OBSERVATION_LABEL = "Observation"


@dataclass(frozen=True)
class Lineup:
    """The description of the videos that are compared.

    Attributes:
        title: The heading of the side-by-side video and of the figures.
        labels: The label of each result that is shown, by its name.
        size: The (width, height) of the truth and of every result.
        count: The number of frames. A file may turn out to hold fewer, but never more.
        fps: The frame rate of the videos that are written.
        has_observation: Whether the observation is shown beside the truth.
    """

    title: str
    labels: Mapping[str, str]
    size: tuple[int, int]
    count: int
    fps: Fraction
    has_observation: bool = True


class RgbFrames:
    """Consecutive frames of one video, held as RGB (count, height, width, 3) in grey levels, of any dtype."""

    def __init__(self, pixels: Tensor) -> None:
        self._pixels = pixels

    def rgb(self) -> Tensor:
        """Return the frames as they were given. Floats are scored without rounding."""
        return self._pixels

    def crop(self, frames: slice = slice(None), rows: slice = slice(None), columns: slice = slice(None)) -> Tensor:
        """Return a part of the frames as uint8 RGB."""
        part = self._pixels[frames, rows, columns]
        return part if part.dtype == torch.uint8 else colour.to_bytes(part.float())

    @cached_property
    def planes(self) -> Tensor:
        """The frames as the encoder's flat 4:2:0 planes, (count, values) in uint8 on the CPU."""
        return colour.planes_of(self._pixels)


class PlanarFrames:
    """Consecutive frames of one video, held as the encoder's flat 4:2:0 planes. It has the methods of `RgbFrames`.

    A model renders latents to planes about twice as fast as to RGB, and the encoder takes them as they are. Only the
    few pixels that the figures show are then converted to RGB.
    """

    def __init__(self, planes: Tensor, size: tuple[int, int]) -> None:
        self.planes = planes.cpu()
        self._size = size

    def rgb(self) -> Tensor:
        """Return the frames as uint8 RGB (count, height, width, 3)."""
        return self.crop()

    def crop(self, frames: slice = slice(None), rows: slice = slice(None), columns: slice = slice(None)) -> Tensor:
        """Return a part of the frames as uint8 RGB. Each pixel takes the chroma of its 2x2 square."""
        width, height = self._size
        luma, chroma = colour.split_planes(self.planes[frames], *colour.even(self._size))
        y, x = torch.arange(height)[rows, None], torch.arange(width)[columns]
        yuv = torch.cat(
            [luma[:, :, y, x].float() - colour.BLACK, chroma[:, :, y // 2, x // 2].float() - colour.NEUTRAL], 1
        )
        return colour.to_bytes(yuv.permute(0, 2, 3, 1) @ torch.linalg.inv(colour.yuv_matrix(yuv.device)).T)


VideoFrames = RgbFrames | PlanarFrames


class ComparedBatch(NamedTuple):
    """The same few consecutive frames of every video.

    Attributes:
        truth: The true frames.
        results: The frames of each result, by its name. A result that has no label in the `Lineup` is only scored.
        observed: For each frame, whether there was a signal.
        observations: For each frame, the observation as grey (rows, columns) or RGB (rows, columns, 3) of any size,
            or None in a gap. The list is empty if the `Lineup` has no observation.
    """

    truth: VideoFrames
    results: Mapping[str, VideoFrames]
    observed: Sequence[bool]
    observations: Sequence[Tensor | None] = ()

    @classmethod
    def of_one_frame(cls, truth: Tensor, results: Mapping[str, Tensor], observation: Tensor | None) -> "ComparedBatch":
        """Make a batch from single RGB frames. An observation of None marks a gap."""
        frames = {name: RgbFrames(frame[None]) for name, frame in results.items()}
        return cls(RgbFrames(truth[None]), frames, [observation is not None], [observation])


def observation_as_picture(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Arrange the values of one observation, whose own shape is given, as grey or channels-last RGB.

    Values that form no picture, such as random projections, fill a grey square row by row.
    """
    picture = values.reshape(*shape).squeeze()
    if picture.ndim == 3 and picture.shape[0] == 3 and picture.shape[2] != 3:
        picture = picture.permute(1, 2, 0)
    if picture.ndim == 2 or (picture.ndim == 3 and picture.shape[2] == 3):
        return picture
    side = math.ceil(math.sqrt(values.numel()))
    return functional.pad(values.flatten(), (0, side * side - values.numel())).view(side, side)


def observation_as_rgb(observation: Tensor) -> Tensor:
    """Convert a grey or RGB observation to uint8 RGB on the CPU. Lost elements, which are NaN, become black."""
    levels = colour.to_bytes(observation.cpu().float().nan_to_num(0.0))
    return levels.reshape(*observation.shape[:2], -1).expand(-1, -1, 3)
