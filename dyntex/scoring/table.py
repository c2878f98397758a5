"""A table with a row for each method, as plain text, CSV, Markdown, LaTeX and HTML."""

import csv
import html
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .scores import FRAME_GROUPS

TABLE_FILES = ("table.csv", "table.md", "table.tex")

_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"[": "{[}", "*": "{*}"}  # At the start of a row, these would be taken as part of the line break before it.
)


class TableColumn(NamedTuple):
    """One column of a table.

    Attributes:
        key: The key of its values in the rows, and its heading in CSV.
        heading: Its heading for readers.
        number_format: The format specification of its numbers. It is empty for a column of text.
    """

    key: str
    heading: str
    number_format: str = ""

    def cell(self, value: object) -> str:
        """Format a value for readers. A format such as "#.5g" keeps trailing zeros, but no bare decimal point."""
        if value is None:
            return "-"
        return format(value, self.number_format).removesuffix(".") if self.number_format else str(value)


def aligned_text(cells: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Lay out rows of cells for a terminal. The first `text_columns` are aligned left, and the rest right."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(cell.ljust(widths[i]) if i < text_columns else cell.rjust(widths[i]) for i, cell in enumerate(row))
        for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


@dataclass(frozen=True, repr=False)
class ResultTable:
    """A table of results, which prints as aligned text. A column without any value is left out.

    Attributes:
        columns: The columns after the first, which is always the method. Columns of text come before those of numbers.
        rows: For each row, its "method" (a name), its "label" and a value or None for each column's key.
    """

    columns: Sequence[TableColumn]
    rows: Sequence[Mapping[str, Any]]

    def _used_columns(self) -> list[TableColumn]:
        return [column for column in self.columns if any(row.get(column.key) is not None for row in self.rows)]

    def _text_columns(self) -> int:
        return 1 + sum(not column.number_format for column in self._used_columns())

    def _cells(self) -> list[list[str]]:
        """Return the headings, and then each row's label and rounded values."""
        columns = [TableColumn("label", "method"), *self._used_columns()]
        body = [[column.cell(row.get(column.key)) for column in columns] for row in self.rows]
        return [[column.heading for column in columns], *body]

    def __repr__(self) -> str:
        return aligned_text(self._cells(), self._text_columns())

    def csv(self) -> str:
        """Return CSV for programs: it has the methods' names in place of their labels, and no number is rounded."""
        text = io.StringIO()
        keys = ["method", *(column.key for column in self._used_columns())]
        csv.writer(text, lineterminator="\n").writerows([keys, *([row.get(key) for key in keys] for row in self.rows)])
        return text.getvalue()

    def markdown(self) -> str:
        """Return a GitHub Markdown table."""
        # An underscore inside a word is no markup, so names such as my_filter stay as they are.
        markup = re.compile(r"[\\|*`<\[$]|(?<!\w)_|_(?!\w)")
        headings, *body = [[markup.sub(r"\\\g<0>", cell) for cell in row] for row in self._cells()]
        rules = ["---" if i < self._text_columns() else "---:" for i in range(len(headings))]
        return "".join(f"| {' | '.join(row)} |\n" for row in (headings, rules, *body))

    def latex(self) -> str:
        """Return a LaTeX `tabular` in the style of the booktabs package."""
        cells = self._cells()
        headings, *body = [" & ".join(cell.translate(_LATEX_ESCAPES) for cell in row) + r" \\" for row in cells]
        alignment = ("l" * self._text_columns()).ljust(len(cells[0]), "r")
        lines = [r"% This table needs \usepackage{booktabs}.", rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
        return "\n".join([*lines, headings, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])

    def _repr_html_(self) -> str:
        return self.html()

    def html(self) -> str:
        """Return an HTML table."""
        headings, *body = [[html.escape(cell) for cell in row] for row in self._cells()]
        rows = ["".join(f"<th>{cell}</th>" for cell in headings)]
        rows += [f"<th>{label}</th>" + "".join(f"<td>{cell}</td>" for cell in cells) for label, *cells in body]
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

    def write(self, folder: Path) -> None:
        """Write the `TABLE_FILES` into a folder."""
        for name, text in zip(TABLE_FILES, (self.csv(), self.markdown(), self.latex()), strict=True):
            (folder / name).write_text(text, encoding="utf-8")


_SCORE_COLUMNS = (
    TableColumn("frames", "frames"),
    TableColumn("psnr", "PSNR (dB)", ".2f"),
    TableColumn("ssim", "SSIM", ".3f"),
    TableColumn("lpips", "LPIPS", ".3f"),
    TableColumn("motion", "motion", ".2f"),
    TableColumn("detail", "finest detail", ".2f"),
    TableColumn("flicker", "finest flicker", ".2f"),
)


def score_table(scores: Mapping[str, Mapping[str, Any]], labels: Mapping[str, str]) -> ResultTable:
    """Tabulate `scores[name]["observed" or "missing"]`, as `Scorer.by_group` gives them, for each labelled name.

    If no frames are missing, there is one row for each method, and the column that names the group is left out.
    """
    has_gaps = any(scores[name]["missing"] for name in labels)
    rows = []
    for group in FRAME_GROUPS:
        for name, label in labels.items():
            if pooled := scores[name][group]:
                finest = {key: pooled[key] and pooled[key][0] for key in ("detail", "flicker")}
                rows.append({"method": name, "label": label, "frames": group if has_gaps else None, **pooled, **finest})
    return ResultTable(_SCORE_COLUMNS, rows)
