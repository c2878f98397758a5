"""The figures of a comparison, for print: the filmstrip, the space-time slice, and the scores of each frame.

The figures of pictures are laid out by hand, in inches, so that every picture keeps its shape and all gutters are
equal. Their PDFs hold each picture at its own resolution.
"""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from .._support.ranges import in_ranges
from .batches import Lineup
from .excerpts import Excerpts
from .style import (
    GAP_COLOUR,
    PAGE_WIDTH,
    finish_time_axes,
    legend_below,
    line_styles,
    literal,
    print_style,
    save_png_and_pdf,
    stacked_axes,
)

Gaps = Sequence[tuple[int, int]]

# These lengths are in inches.
_LABEL_WIDTH = 1.0  # The labels of the rows stand in a column this wide.
_GUTTER = 0.03
_TEXT_LINE = 0.16
_LARGEST_PICTURE = 2.0  # This limits both sides of a picture, so that a filmstrip of one frame does not fill a page.
_NARROWEST_PICTURE = 0.7  # A narrower one could not hold its heading, so a long filmstrip gets wider than a page.
_SLICE_HEIGHT = 0.85
_TIME_AXIS_HEIGHT = 0.42

_TEXT_POINTS = 8
_LABEL_CHARACTERS = 16  # A row's label is wrapped at this length, which about fills `_LABEL_WIDTH`.
_TITLE_CHARACTERS_PER_INCH = 13
# A PNG gets the resolution that shows each pixel of the pictures, within these limits in dots per inch. Text looks
# coarse in print below the first, and the file grows needlessly above the second.
_DPI_LIMITS = (200, 300)

_SCORE_AXES = {"psnr": "PSNR (dB)", "ssim": "SSIM", "lpips": "LPIPS (lower is better)"}


class _Sheet:
    """A white figure with a title, on which things are placed in inches from the top left corner below the title."""

    def __init__(self, title: str, width: float, height: float) -> None:
        lines = textwrap.wrap(title, int(_TITLE_CHARACTERS_PER_INCH * width))
        self._top = _TEXT_LINE * len(lines) + 2 * _GUTTER
        self._size = width, self._top + height
        self.figure = Figure(figsize=self._size)
        self.text(_GUTTER, _GUTTER - self._top, "\n".join(lines), ha="left", va="top", size=9)

    def _fractions(self, left: float, top: float) -> tuple[float, float]:
        return left / self._size[0], 1 - (self._top + top) / self._size[1]

    def text(
        self, left: float, top: float, text: str, ha: str = "center", va: str = "center", size: float = _TEXT_POINTS
    ) -> None:
        self.figure.text(*self._fractions(left, top), literal(text), ha=ha, va=va, fontsize=size)

    def row_label(self, middle: float, label: str) -> None:
        """Write a label to the left of a row. It is wrapped, and then shrunk if it is still too wide."""
        lines = textwrap.wrap(label, _LABEL_CHARACTERS, break_on_hyphens=False)
        font = FontProperties(size=_TEXT_POINTS)
        widest = max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines) / 72
        size = _TEXT_POINTS * min(1, (_LABEL_WIDTH - 4 * _GUTTER) / widest)
        self.text(_LABEL_WIDTH - 2 * _GUTTER, middle, "\n".join(lines), ha="right", size=size)

    def axes(self, left: float, top: float, width: float, height: float) -> Axes:
        x, y = self._fractions(left, top + height)
        return self.figure.add_axes((x, y, width / self._size[0], height / self._size[1]))


def _write_grid(
    title: str,
    row_labels: Sequence[str],
    headings: Sequence[str],
    pictures: Sequence[Sequence[np.ndarray | None]],
    frame_size: tuple[int, int],
    stem: Path,
) -> None:
    """Draw rows of pictures under headings. A picture of None is drawn as a grey field that says "no signal"."""
    margin = _LABEL_WIDTH if row_labels else _GUTTER
    aspect = frame_size[1] / frame_size[0]
    width = min((PAGE_WIDTH - margin) / len(headings) - _GUTTER, _LARGEST_PICTURE / max(1.0, aspect))
    width = max(width, _NARROWEST_PICTURE)
    height = width * aspect
    heading_height = _TEXT_LINE * (1 + max(heading.count("\n") for heading in headings))
    grid_size = len(headings) * (width + _GUTTER), len(pictures) * (height + _GUTTER)
    sheet = _Sheet(title, margin + grid_size[0], heading_height + grid_size[1])
    # One pair of axes, whose unit is the inch, holds all the pictures. That draws much faster than a pair for each.
    axes = sheet.axes(margin, heading_height, *grid_size)
    axes.set(xlim=(0, grid_size[0]), ylim=(grid_size[1], 0))
    axes.set_axis_off()
    for column, heading in enumerate(headings):
        sheet.text(margin + column * (width + _GUTTER) + width / 2, _GUTTER / 2, heading, va="top")
    for row, label in enumerate(row_labels):
        sheet.row_label(heading_height + row * (height + _GUTTER) + height / 2, label)
    for row, row_pictures in enumerate(pictures):
        for column, picture in enumerate(row_pictures):
            left, top = column * (width + _GUTTER), row * (height + _GUTTER)
            if picture is None:
                axes.fill_between([left, left + width], top, top + height, color=GAP_COLOUR, linewidth=0)
                axes.text(left + width / 2, top + height / 2, "no signal", ha="center", va="center", fontsize=8)
            else:
                axes.imshow(
                    picture, extent=(left, left + width, top + height, top), aspect="auto", interpolation="none"
                )
    save_png_and_pdf(sheet.figure, stem, float(np.clip(frame_size[0] / width, *_DPI_LIMITS)))


@print_style()
def write_filmstrip(excerpts: Excerpts, lineup: Lineup, missing: Gaps, stem: Path) -> None:
    """Draw a row of the chosen frames for each video, as `stem`.png and `stem`.pdf."""
    rows = excerpts.rows()
    headings = [f"frame {frame}" for frame in excerpts.frames]
    if not lineup.has_observation:
        headings = [
            heading + "\nno signal" * in_ranges(missing, frame)
            for heading, frame in zip(headings, excerpts.frames, strict=True)
        ]
    _write_grid(lineup.title, [row.label for row in rows], headings, [row.pictures for row in rows], lineup.size, stem)


@print_style()
def write_one_frame(excerpts: Excerpts, lineup: Lineup, frame: int, stem: Path) -> None:
    """Draw one of the filmstrip's frames from every video, in a single row, as `stem`.png and `stem`.pdf."""
    rows = excerpts.rows()
    headings = [textwrap.fill(row.label, 2 * _LABEL_CHARACTERS) for row in rows]
    pictures = [row.pictures[excerpts.frames.index(frame)] for row in rows]
    _write_grid(f"{lineup.title}, frame {frame}", [], headings, [pictures], lineup.size, stem)


@print_style()
def write_slice(excerpts: Excerpts, lineup: Lineup, missing: Gaps, stem: Path) -> None:
    """Draw one line of pixels against time for each video, as `stem`.png and `stem`.pdf.

    Time runs to the right. So a frozen picture shows as horizontal streaks, and flicker as vertical stripes.
    """
    rows = excerpts.rows()
    frames = excerpts.slice_frames
    line = f"{'column x' if excerpts.line.axis == 'x' else 'row y'} = {excerpts.line.position}"
    width = PAGE_WIDTH - _LABEL_WIDTH - _TEXT_LINE  # The last label of the time axis may stick out to the right.
    pitch = _SLICE_HEIGHT + _GUTTER
    sheet = _Sheet(f"{lineup.title}: {line} over time", PAGE_WIDTH, _TEXT_LINE + len(rows) * pitch + _TIME_AXIS_HEIGHT)
    limits = frames.start - 0.5, frames.stop - 0.5
    # The vertical unit of these axes is the inch, and the strip above the first row marks the gaps.
    axes = sheet.axes(_LABEL_WIDTH, 0, width, _TEXT_LINE + len(rows) * pitch)
    for index, row in enumerate(rows):
        top = index * pitch
        axes.imshow(row.space_time, extent=(*limits, top + _SLICE_HEIGHT, top), aspect="auto", interpolation="none")
        sheet.row_label(_TEXT_LINE + top + _SLICE_HEIGHT / 2, row.label)
    shown = [(max(start, frames.start), min(stop, frames.stop)) for start, stop in missing]
    for start, stop in (gap for gap in shown if gap[0] < gap[1]):
        axes.fill_between([start - 0.5, stop - 0.5], -_TEXT_LINE, -_GUTTER, color="0.8", linewidth=0)
        if (stop - start) / len(frames) * width > len("no signal") / _TITLE_CHARACTERS_PER_INCH:
            axes.text(
                (start + stop - 1) / 2, -(_TEXT_LINE + _GUTTER) / 2, "no signal", ha="center", va="center", size=7
            )
    axes.set(xlim=limits, ylim=(len(rows) * pitch, -_TEXT_LINE), yticks=[], xlabel="frame")
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.spines["left"].set_visible(False)
    save_png_and_pdf(sheet.figure, stem, float(np.clip(2 * len(frames) / width, *_DPI_LIMITS)))


@print_style()
def write_score_plot(
    per_frame: Mapping[str, Mapping[str, Sequence[float]]], lineup: Lineup, missing: Gaps, stem: Path
) -> None:
    """Plot `per_frame[name][score]` against the frame for each result, as `stem`.png and `stem`.pdf."""
    scores = [score for score in _SCORE_AXES if score in next(iter(per_frame.values()))]
    figure, plots = stacked_axes(len(scores))
    for axes, score in zip(plots, scores, strict=True):
        for order, (name, style) in enumerate(line_styles(lineup.labels).items()):
            values = per_frame[name][score]
            # Where two results agree, the line of the one that is listed first lies on top.
            axes.plot(values, marker="o" if len(values) == 1 else None, zorder=3 + 1 / (1 + order), **style)
        axes.set_ylabel(_SCORE_AXES[score])
        finish_time_axes(axes, missing)
    plots[0].set_title(literal(textwrap.fill(lineup.title, int(_TITLE_CHARACTERS_PER_INCH * (PAGE_WIDTH - 1)))))
    plots[-1].set_xlabel("frame")
    legend_below(figure)
    save_png_and_pdf(figure, stem)
