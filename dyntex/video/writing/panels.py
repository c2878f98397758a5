"""Labelled panels side by side, composed in the encoder's 4:2:0 planes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional

from .. import colour

BACKGROUND = (17, 17, 17)
_BAR = 28
_SMALLEST = 256  # panels are enlarged until their labels fit


def text_image(size: tuple[int, int], text: str, points: int = 16) -> np.ndarray:
    """Centred text as uint8 RGB. Pillow draws it, so no label is ever parsed as markup or as a filter."""
    width, height = size
    image = Image.new("RGB", size, BACKGROUND)
    while (font := ImageFont.load_default(points)).getlength(text) > width - 6 and points > 6:
        points -= 1
    ImageDraw.Draw(image).text((width / 2, height / 2), text, (235, 235, 235), font, anchor="mm")
    return np.array(image)


class Panels:
    """A grid of equal panels, each under its label, with a title above them all."""

    def __init__(self, labels: Sequence[str], frame_size: tuple[int, int], title: str, columns: int = 3) -> None:
        self._frame_size = frame_width, frame_height = colour.even(frame_size)
        self._zoom = -(-_SMALLEST // frame_width)
        self.panel_size = width, height = frame_width * self._zoom, frame_height * self._zoom
        rows = -(-len(labels) // columns)
        self.size = columns * width, _BAR + rows * (height + _BAR)
        self._corners = [(i % columns * width, 2 * _BAR + i // columns * (height + _BAR)) for i in range(len(labels))]
        canvas = np.full((self.size[1], self.size[0], 3), BACKGROUND, np.uint8)
        canvas[:_BAR] = text_image((self.size[0], _BAR), title)
        for (left, top), label in zip(self._corners, labels, strict=True):
            canvas[top - _BAR : top, left : left + width] = text_image((width, _BAR), label)
        self._canvas = colour.planes_of(torch.from_numpy(canvas[None]))

    def blank(self, frames: int) -> Tensor:
        return self._canvas.repeat(frames, 1)

    def views(self, canvas: Tensor, panel: int) -> list[Tensor]:
        """One panel's luma and chroma within a batch of canvases."""
        left, top = self._corners[panel]
        width, height = self.panel_size
        return [
            plane[..., top // step : (top + height) // step, left // step : (left + width) // step]
            for plane, step in zip(colour.split_planes(canvas, *self.size), (1, 2), strict=True)
        ]

    def paste(self, canvas: Tensor, panel: int, frames: Tensor) -> None:
        """`frames` are planes at the frames' size or at the panel's."""
        width, height = self.panel_size
        small = frames.shape[1] < width * height * 3 // 2
        planes = colour.split_planes(frames, *(self._frame_size if small else self.panel_size))
        for view, plane in zip(self.views(canvas, panel), planes, strict=True):
            view.copy_(functional.interpolate(plane, scale_factor=self._zoom, mode="bilinear") if small else plane)

    def paste_observations(self, canvas: Tensor, panel: int, observations: Sequence[Tensor | None]) -> None:
        """Show small frames, grey (rows, columns) or RGB, as blocks, and "no signal" where there is none."""
        for one, observation in zip(canvas.split(1), observations, strict=True):
            if observation is None:
                self.paste(one, panel, self._no_signal)
                continue
            rgb = observation.float().cpu().clamp(0, 255).view(*observation.shape[:2], -1).expand(-1, -1, 3)
            rows, columns, _ = rgb.shape
            doubled = rgb.repeat_interleave(2, 0).repeat_interleave(2, 1)  # so that each block keeps its colour
            planes = colour.split_planes(colour.planes_of(doubled[None]), 2 * columns, 2 * rows)
            for view, plane in zip(self.views(one, panel), planes, strict=True):
                view.copy_(functional.interpolate(plane, size=view.shape[2:]))

    @cached_property
    def _no_signal(self) -> Tensor:
        card = text_image(self.panel_size, "no signal", self.panel_size[0] // 10)
        return colour.planes_of(torch.from_numpy(card[None]))
