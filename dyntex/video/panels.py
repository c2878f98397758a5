"""Labelled panels side by side, composed in the encoder's 4:2:0 planes."""

from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional

from . import colour

BACKGROUND = (17, 17, 17)
_BAR = 28
_SMALLEST = 256  # panels are enlarged until their labels fit


def text_image(size: tuple[int, int], text: str, points: int = 16) -> np.ndarray:
    """Centred text as uint8 RGB. Pillow draws it, so no label is ever parsed as markup or as a filter."""
    image = Image.new("RGB", size, BACKGROUND)
    while (font := ImageFont.load_default(points)).getlength(text) > size[0] - 6 and points > 6:
        points -= 1
    ImageDraw.Draw(image).text((size[0] / 2, size[1] / 2), text, (235, 235, 235), font, anchor="mm")
    return np.array(image)


def planes_of(rgb: np.ndarray | Tensor) -> Tensor:
    """uint8 planes (frames, values) of RGB (frames, height, width, 3)."""
    return colour.to_bytes(colour.yuv420(torch.as_tensor(rgb))).cpu()


class Panels:
    """A grid of equal panels, each under its label, with an optional title above them all."""

    def __init__(self, labels: Sequence[str], frame_size: tuple[int, int], title: str, columns: int = 3) -> None:
        self._frame_size = frame_size
        self._zoom = -(-_SMALLEST // frame_size[0])
        self.panel_size = width, height = frame_size[0] * self._zoom, frame_size[1] * self._zoom
        self.size = columns * width, _BAR + -(-len(labels) // columns) * (height + _BAR)
        self._corners = [(i % columns * width, 2 * _BAR + i // columns * (height + _BAR)) for i in range(len(labels))]
        canvas = np.full((self.size[1], self.size[0], 3), BACKGROUND, np.uint8)
        canvas[:_BAR] = text_image((self.size[0], _BAR), title)
        for (left, top), label in zip(self._corners, labels, strict=True):
            canvas[top - _BAR : top, left : left + width] = text_image((width, _BAR), label)
        self._canvas = planes_of(canvas[None])

    def blank(self, frames: int) -> Tensor:
        return self._canvas.repeat(frames, 1)

    def views(self, canvas: Tensor, panel: int) -> list[Tensor]:
        """One panel's luma and chroma within a batch of canvases."""
        (left, top), (width, height) = self._corners[panel], self.panel_size
        return [
            plane[..., top // step : (top + height) // step, left // step : (left + width) // step]
            for plane, step in zip(colour.split_planes(canvas, *self.size), (1, 2), strict=True)
        ]

    def paste(self, canvas: Tensor, panel: int, frames: Tensor) -> None:
        """`frames` are planes at the frames' size or at the panel's."""
        small = frames.shape[1] * 2 < 3 * self.panel_size[0] * self.panel_size[1]
        planes = colour.split_planes(frames, *(self._frame_size if small else self.panel_size))
        for view, plane in zip(self.views(canvas, panel), planes, strict=True):
            view.copy_(functional.interpolate(plane, scale_factor=self._zoom, mode="bilinear") if small else plane)

    def paste_grey(self, canvas: Tensor, panel: int, grey: Tensor, present: Sequence[bool] | np.ndarray) -> None:
        """Show small grey frames (frames, rows, columns) as blocks, and "no signal" where they are absent."""
        luma, chroma = self.views(canvas, panel)
        levels = colour.to_bytes(16 + 219 / 255 * grey.float().cpu().nan_to_num().clamp(0, 255))
        luma.copy_(functional.interpolate(levels[:, None], size=luma.shape[2:]))
        chroma.fill_(128)
        if not all(present):
            card = planes_of(text_image(self.panel_size, "no signal", self.panel_size[0] // 10)[None])
            luma[~torch.as_tensor(present)] = colour.split_planes(card, *self.panel_size)[0]
