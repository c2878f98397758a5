"""Finds which rows and columns of a table hold the data, and which column labels the steps.

Where the table could be read in two ways, this raises an error that names the option which settles it.

Each row of data is one time step of a filter's observations, and each column of data is one observed value.
The header is the row of the columns' names. The label column, such as one of dates, tells the steps apart and is not
filtered. `wanted` is the number of columns of data that the system needs, and `width` the number of cells in a row.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from .._support.errors import DyntexError, warn
from .cells import TableRow
from .header import TIME_NAMES, count_numbers, is_whole, numeric_columns, split_header
from .number_formats import is_missing

# A column of whole numbers that rises evenly over at least this many rows is taken for a step counter. With fewer rows,
# data would often do so by chance. With more, short tables would need --columns.
LEAST_COUNTER_ROWS = 4
# From this many rows on, a column is numeric if it has at least as many numbers as words. In a shorter table that has
# exactly the wanted number of columns, every column is data.
_LEAST_VOTING_ROWS = 3
_NAMES_SHOWN = 200  # An error shows this many characters of the columns' names, so that it stays readable.
_SUMMARY = re.compile(r"((grand )?total|sum|mean|average):?", re.I)  # Such a cell marks a last row of totals.


@dataclass(frozen=True)
class TableOptions:
    """This holds what the user has said of a table. None leaves the choice to dyntex.

    Attributes:
        columns: The columns of data, as names or as positions from 1.
        header: Whether the first row holds the columns' names.
    """

    columns: Sequence[str] | None = None
    header: bool | None = None


class TableLayout(NamedTuple):
    """This says where the parts of a table are.

    Attributes:
        header: The row of names, if there is one.
        rows: The rows of the steps, which all have the same number of cells.
        data: The indices of the columns of data.
        label: The index of a column that tells the steps apart, such as their dates, if there is one.
    """

    header: TableRow | None
    rows: list[TableRow]
    data: list[int]
    label: int | None


def _is_comment(row: TableRow) -> bool:
    """Return whether the row starts with #, and is not just a spreadsheet's #N/A or error."""
    first = row.cells[0] if row.cells else ""
    return first.startswith("#") and not is_missing(first)


def _trimmed(rows: list[TableRow], wanted: int) -> list[TableRow]:
    """Return the rows without blank lines, and without empty columns to the right of the first `wanted`.

    In a table of one column, a blank line between values is kept, since it is a missing value.
    """
    filled = [index for index, row in enumerate(rows) if len(row.cells) > 1 or any(row.cells) or row.cells == [""]]
    rows = rows[filled[0] : filled[-1] + 1] if filled else []
    width = max((len(row.cells) for row in rows), default=0)
    while width > wanted and not any(any(row.cells[width - 1 :]) for row in rows):
        width -= 1
    if width > 1:
        return [TableRow(row.line, row.cells[:width]) for row in rows if len(row.cells) > 1 or any(row.cells)]
    return [TableRow(row.line, row.cells[:1] or [""]) for row in rows]


def _chosen(path: Path, header: TableRow | None, width: int, columns: Sequence[str]) -> list[int]:
    """Return the indices of the user's `columns`. Each is tried as a name, in any case, and then as a position."""
    names = [] if header is None else header.cells
    found = []
    for column in columns:
        matches = [index for index, name in enumerate(names) if name == column]
        matches = matches or [index for index, name in enumerate(names) if name.casefold() == column.casefold()]
        if not matches and is_whole(column) and 1 <= int(column) <= width:
            matches = [int(column) - 1]
        if len(matches) != 1:
            known = f"its names are {', '.join(names)[:_NAMES_SHOWN]}" if names else "it has no names"
            raise DyntexError(
                f"{path} has {len(matches) or 'no'} columns {column!r}; {known}, and positions run from 1 to {width}"
            )
        found += matches
    return found


def _counts_steps(header: TableRow | None, rows: list[TableRow], column: int) -> bool:
    """Return whether a column of numbers is a step counter: it is named like a time, or rises in equal whole steps."""
    cells = [row.cells[column] for row in rows if any(row.cells)]
    if header is not None and TIME_NAMES.fullmatch(header.cells[column]):
        return True
    steps = {int(b) - int(a) for a, b in pairwise(cells)} if all(map(is_whole, cells)) else set()
    return len(cells) >= LEAST_COUNTER_ROWS and len(steps) == 1 and min(steps) > 0


def _data_columns(path: Path, header: TableRow | None, rows: list[TableRow], wanted: int, what: str) -> list[int]:
    """Return the indices of the `wanted` columns of data, or raise an error if they cannot be told.

    They are the columns of numbers. If those are too many, the ones that count steps or are empty are left out.
    """
    width = len(rows[0].cells)
    numeric = list(range(width)) if width == wanted and len(rows) < _LEAST_VOTING_ROWS else numeric_columns(rows, width)
    times = [column for column in numeric if _counts_steps(header, rows, column)]
    empty = [column for column in numeric if not any(row.cells[column] for row in rows)]
    for spare in ([], times, times + empty, empty):
        if len(kept := [column for column in numeric if column not in spare]) == wanted:
            names = [header.cells[column] for column in kept] if header else []
            if named := [name for name in names if name.lower() in ("date", "year", "time")]:
                warn(f"the column {named[0]!r} of {path} is filtered as data; if it is none, a column is missing")
            return kept
    advice = (
        "choose them with --columns" if len(numeric) > wanted else "add the others, between commas, semicolons or tabs"
    )
    shown = "" if header is None else f" ({', '.join(header.cells[column] for column in numeric)[:_NAMES_SHOWN]})"
    raise DyntexError(f"{path} has {len(numeric)} columns of numbers{shown}, but {what} {wanted}; {advice}")


def find_layout(path: Path, rows: list[TableRow], wanted: int, what: str, options: TableOptions) -> TableLayout:
    """Return the layout of a table from its rows. Comments, titles and a last row of totals are left out.

    `wanted` is the number of columns of data. `what` is the words before that number in an error, such as "the system
    observes". The label is the column outside the data that has the most distinct cells.
    """
    comments = [row for row in rows if _is_comment(row)]
    rows = _trimmed([row for row in rows if not _is_comment(row)], wanted)
    widths = [len(row.cells) for row in rows if count_numbers(row)]
    if not widths and not any(all(map(is_missing, row.cells)) for row in rows):
        raise DyntexError(f"{path} has no rows of numbers")
    width = max(widths or [len(rows[-1].cells)], key=widths.count)
    header, rows = split_header(path, rows, width, options.header)
    if not rows:
        raise DyntexError(f"{path} has no rows of numbers")
    above = [comment for comment in comments if comment.line < rows[0].line]
    if header is None and above:  # NumPy writes the names as the last comment above the data.
        names = [cell for cell in (above[-1].cells[0].lstrip("# "), *above[-1].cells[1:]) if cell]
        header = TableRow(above[-1].line, names) if len(names) == width else None

    first = header or rows[0]
    if odd := next((row for row in rows if len(row.cells) != len(first.cells)), None):
        raise DyntexError(
            f"{path} has {len(first.cells)} cells in line {first.line} but {len(odd.cells)} in line {odd.line}; "
            "each row needs a cell for each value, empty if that is missing"
        )
    if any(map(_SUMMARY.fullmatch, rows[-1].cells)) and len(rows) > 1:
        warn(f"line {rows[-1].line} of {path} is a summary, and is left out")
        rows = rows[:-1]

    if options.columns is None:
        data = _data_columns(path, header, rows, wanted, what)
    elif len(data := _chosen(path, header, width, options.columns)) != wanted:
        raise DyntexError(f"--columns names {len(data)} columns, but {what} {wanted}")
    numeric = numeric_columns(rows, width)
    others = [c for c in range(width) if c not in data and (c not in numeric or _counts_steps(header, rows, c))]
    label = max(others, key=lambda column: len({row.cells[column] for row in rows}), default=None)
    if label is not None:  # A missing step would still have its label, so an empty row is only a separator.
        rows = [row for row in rows if any(row.cells)]
    return TableLayout(header, rows, data, label)
