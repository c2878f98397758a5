"""The look that all figures share: a white ground, the width of a page's text, and fonts that publishers accept.

Importing this module imports matplotlib, which takes most of a second. So only code that draws imports it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle, product
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

PAGE_WIDTH = 7.0  # This is the width, in inches, of the text on a page of two columns.
GAP_COLOUR = "0.92"
PLOT_DPI = 200

_SETTINGS = {
    "pdf.fonttype": 42,  # This embeds TrueType fonts. Many publishers refuse matplotlib's default, Type 3.
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.25,
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}

# Each of dyntex's own filters looks the same in every figure. The colours are those of Okabe and Ito, which
# colour-blind readers can tell apart.
_BUILT_IN_LINES = {
    "kalman": ("#0072B2", "-"),
    "tic": ("#E69F00", "-"),
    "pkf": ("#009E73", "-"),
    "pkf-terminal": ("#56B4E9", "--"),
    "stationary": ("#777777", ":"),
    "optimal": ("#D55E00", "-"),
    "optimal-terminal": ("#CC79A7", "--"),
    "natural": ("#000000", "-"),
}
# Other methods take these colours in turn, as far as the built-in filters of the figure leave them free.
_OTHER_COLOURS = ("#0072B2", "#AA3377", "#009E73", "#E69F00", "#332288", "#56B4E9", "#D55E00", "#999933", "#555555")
_LEGEND_CHARACTERS = 105  # About this many characters fit across a page. A handle is as wide as eight of them.


@contextmanager
def print_style() -> Iterator[None]:
    """Draw and save in this style, whatever the caller's matplotlib settings are. It can decorate a function."""
    with matplotlib.style.context(["default", _SETTINGS]):
        yield


def literal(text: str) -> str:
    """Escape text from the user, so that matplotlib neither reads `$` as maths nor hides a label that starts with _."""
    zero_width_space = "\u200b"
    return zero_width_space * text.startswith("_") + text.replace("$", r"\$")


def line_styles(labels: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """Return, for each method's name, the arguments of `Axes.plot` that give its line a label and a distinct look."""
    taken = {_BUILT_IN_LINES[name][0] for name in labels if name in _BUILT_IN_LINES}
    others = cycle(product(("-", "--", "-.", ":"), (colour for colour in _OTHER_COLOURS if colour not in taken)))
    styles = {}
    for name, label in labels.items():
        colour, dashes = _BUILT_IN_LINES.get(name) or next(others)[::-1]
        styles[name] = {"color": colour, "linestyle": dashes, "label": literal(label)}
    return styles


def stacked_axes(count: int = 1) -> tuple[Figure, list[Axes]]:
    """Make a figure of `count` plots above each other, which share their horizontal axis."""
    figure = Figure(figsize=(PAGE_WIDTH, 1.3 + 1.9 * count), layout="constrained")
    return figure, list(figure.subplots(count, squeeze=False, sharex=True)[:, 0])


def finish_time_axes(axes: Axes, missing: Iterable[Sequence[int]]) -> None:
    """Add a grid to a plot over steps or frames, and shade each missing range [start, stop) within its limits."""
    axes.grid()
    axes.margins(x=0)
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    limits = axes.get_xlim()
    for start, stop in missing:
        axes.axvspan(start - 0.5, stop - 0.5, color=GAP_COLOUR, linewidth=0, zorder=0, label="no signal")
    axes.set_xlim(limits)


def legend_below(figure: Figure) -> None:
    """Put one legend for all of a figure's plots below them, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    columns = max(1, _LEGEND_CHARACTERS // (8 + max(map(len, entries))))
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, fontsize=8)


def save_png_and_pdf(figure: Figure, stem: Path, dpi: float = PLOT_DPI) -> None:
    """Save a figure as `stem`.png and `stem`.pdf. The PDF has no date, so that a repeated run gives the same bytes."""
    figure.savefig(f"{stem}.png", dpi=dpi)
    figure.set_layout_engine(None)  # The layout is settled, and finding it again would double the time.
    figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
