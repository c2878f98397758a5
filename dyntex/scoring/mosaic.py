"""The frames of the side-by-side video: a grid of labelled panels under a title.

The panels show the truth, the observation (the degraded input of the methods), an optional chart, and each method's
result. The canvas is stored either as RGB or as planes, which are the encoder's YUV 4:2:0: full-size luma followed by
half-size chroma, flat.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..video import colour
from .batches import OBSERVATION_LABEL, TRUTH_LABEL, ComparedBatch, Lineup, RgbFrames, VideoFrames, observation_as_rgb
from .text import BACKGROUND, text_image

# Frames are enlarged by a whole factor until they are this many pixels wide. Narrower panels cannot hold their labels.
_SMALLEST_PANEL_WIDTH = 256
# A bar of text is this many pixels high, or in wide panels this share of the width, so that it can still be read when
# a player shrinks the video to fit the screen.
_SMALLEST_BAR = 28
_BAR_PER_WIDTH = 1 / 18
_TEXT_PER_BAR = 0.55  # The font's size is this share of the bar's height.
_CAPTION_SHAPE = (2.5, 0.7)  # A caption such as "23.4 dB" is this many bars wide and high.


class ChartPanel(NamedTuple):
    """A chart that fills one panel, and over which a cursor moves with the frames.

    Attributes:
        label: The panel's label.
        picture: The chart as uint8 RGB, at the `panel_size`.
        cursor_columns: The pixel column of each frame's place on the time axis.
        cursor_rows: The pixel rows that the cursor spans.
    """

    label: str
    picture: np.ndarray
    cursor_columns: np.ndarray
    cursor_rows: slice


def panel_size(frame_size: tuple[int, int]) -> tuple[int, int]:
    """Return the (width, height) at which frames of this size are shown. Both are even, as 4:2:0 video needs."""
    width, height = colour.even(frame_size)
    zoom = math.ceil(_SMALLEST_PANEL_WIDTH / width)
    return zoom * width, zoom * height


def _even(length: float) -> int:
    return 2 * round(length / 2)


class Mosaic:
    """Compose the truth, the observation, an optional chart and the results into the frames of one video.

    Args:
        lineup: The videos to show.
        planar: Whether to compose in the encoder's 4:2:0 planes, which is faster, or in RGB, which loses nothing.
        chart: A chart to show after the observation.

    Attributes:
        size: The (width, height) of the composed frames.
    """

    def __init__(self, lineup: Lineup, planar: bool, chart: ChartPanel | None = None) -> None:
        self._lineup = lineup
        self._planar = planar
        self._chart = chart
        self._panel_size = width, height = panel_size(lineup.size)
        self._bar = bar = max(_SMALLEST_BAR, _even(_BAR_PER_WIDTH * width))
        labels = [TRUTH_LABEL, *[OBSERVATION_LABEL] * lineup.has_observation, *([chart.label] if chart else [])]
        self._first_result = len(labels)
        labels += lineup.labels.values()
        # The grid is at least as wide as it is high, as screens are.
        rows = math.isqrt(len(labels))
        columns = math.ceil(len(labels) / rows)
        self.size = columns * width, bar + rows * (bar + height)
        self._corners = [(i % columns * width, 2 * bar + i // columns * (bar + height)) for i in range(len(labels))]

        points = round(_TEXT_PER_BAR * bar)
        background = np.full((self.size[1], self.size[0], 3), BACKGROUND, np.uint8)
        background[:bar] = text_image((self.size[0], bar), lineup.title, points)
        for (left, top), label in zip(self._corners, labels, strict=True):
            background[top - bar : top, left : left + width] = text_image((width, bar), label, points)
        if chart is not None:
            left, top = self._corners[self._first_result - 1]
            background[top : top + height, left : left + width] = chart.picture
        self._background = self._stored(_one_picture(background))
        self._no_signal = _one_picture(text_image(self._panel_size, "no signal", width // 10))

    def compose(self, batch: ComparedBatch, first: int, captions: Mapping[str, Sequence[str]]) -> Tensor:
        """Return uint8 frames for a batch that starts at frame `first`: flat planes, or RGB (count, height, width, 3).

        `captions` holds, for any of the results, a short text for the corner of each frame.
        """
        canvas = self._background.repeat_interleave(len(batch.observed), 0)
        self._paste(canvas, 0, batch.truth, self._lineup.size)
        for frame, observation in zip(canvas.split(1), batch.observations, strict=False):
            self._paste_observation(frame, observation)
        if self._chart is not None:
            # The first plane is luma or holds all of RGB, and in both 0 is black.
            chart = self._regions(canvas, self._first_result - 1, self._panel_size)[0]
            for frame, column in zip(chart, self._chart.cursor_columns[first:], strict=False):
                frame[:, self._chart.cursor_rows, column - 1 : column + 1] = 0
        caption_size = (
            _even(_CAPTION_SHAPE[0] * self._bar),
            min(_even(_CAPTION_SHAPE[1] * self._bar), self._panel_size[1]),
        )
        for panel, name in enumerate(self._lineup.labels, self._first_result):
            self._paste(canvas, panel, batch.results[name], self._lineup.size)
            for frame, text in zip(canvas.split(1), captions.get(name, ()), strict=False):
                caption = _one_picture(text_image(caption_size, text, self._bar // 2))
                self._paste(frame, panel, caption, caption_size, shown_size=caption_size)
        return canvas

    def _stored(self, frames: VideoFrames) -> Tensor:
        """Return frames on the CPU, in the format in which the canvas is stored."""
        return frames.planes if self._planar else frames.crop().cpu()

    def _planes(self, stored: Tensor, size: tuple[int, int]) -> Sequence[Tensor]:
        """Return views (count, channels, rows, columns) of stored frames: luma and half-size chroma, or RGB alone."""
        return colour.split_planes(stored, *colour.even(size)) if self._planar else [stored.permute(0, 3, 1, 2)]

    def _regions(self, canvas: Tensor, panel: int, size: tuple[int, int]) -> list[Tensor]:
        """Return, in each plane of the canvas, the rectangle of this size at a panel's top left corner."""
        left, top = self._corners[panel]
        width, height = size
        return [
            plane[..., top // step : (top + height) // step, left // step : (left + width) // step]
            for plane, step in zip(self._planes(canvas, self.size), (1, 2), strict=False)
        ]

    def _paste(
        self,
        canvas: Tensor,
        panel: int,
        frames: VideoFrames,
        size: tuple[int, int],
        shown_size: tuple[int, int] | None = None,
        interpolation: str = "bilinear",
    ) -> None:
        """Copy frames of `size` into a panel, resized to `shown_size`, which is by default the whole panel."""
        regions = self._regions(canvas, panel, shown_size or self._panel_size)
        for region, plane in zip(regions, self._planes(self._stored(frames), size), strict=True):
            fits = plane.shape[2:] == region.shape[2:]
            region.copy_(plane if fits else functional.interpolate(plane, region.shape[2:], mode=interpolation))

    def _paste_observation(self, canvas: Tensor, observation: Tensor | None) -> None:
        """Show an observation in the second panel with each sample as a flat block, or else the words "no signal"."""
        if observation is None:
            self._paste(canvas, 1, self._no_signal, self._panel_size)
            return
        # After doubling, each sample has a 2x2 square to itself, and so keeps its own chroma in 4:2:0.
        doubled = observation_as_rgb(observation).repeat_interleave(2, 0).repeat_interleave(2, 1)
        size = doubled.shape[1], doubled.shape[0]
        self._paste(canvas, 1, RgbFrames(doubled[None]), size, interpolation="nearest-exact")


def _one_picture(rgb: np.ndarray) -> RgbFrames:
    return RgbFrames(torch.from_numpy(rgb)[None])
