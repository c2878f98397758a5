"""Tells a table's heading from its data.

The heading is all the rows above the data. It may hold a title, names for groups of columns, the columns' own names and
their units. The header is the one row of it that names the columns. This module finds that row, and where the data
starts.

Each row of data is one time step, and has `width` cells. A missing step is a row of data without any number, though it
may have a date. A missing value is a cell such as NA, or an empty one. A word is any other cell that is not a number.
"""

import re
from itertools import dropwhile, pairwise
from pathlib import Path

from .._support.errors import DyntexError, warn
from .cells import TableRow
from .number_formats import is_error, is_missing, is_number

# These names mark a column that counts the steps. The empty name and "Unnamed: 0" are those of pandas's index.
TIME_NAMES = re.compile(
    r"|(.*[ _])?(date|time|datetime|timestamp|year|month|day|week|step|frame|index|id)s?([ _(].*)?|t|k|n|unnamed: 0",
    re.I,
)
# The columns' names are looked for this many rows below a title. With fewer rows, a long heading would be taken for
# missing steps. With more, a stray word in the data could make the missing steps above it look like a heading.
_MOST_HEADING_ROWS = 8


def _is_data(cell: str) -> bool:
    """Return whether the cell is a number or a missing value."""
    return is_missing(cell) or is_number(cell)


def is_whole(cell: str) -> bool:
    """Return whether the cell consists of digits only."""
    return bool(re.fullmatch(r"[0-9]+", cell))


def _has_digit(cell: str) -> bool:
    """Return whether the cell holds any digit, as a date does."""
    return any(map(str.isdigit, cell))


def count_numbers(row: TableRow) -> int:
    """Return how many cells of the row are numbers, or formulas that failed to give one."""
    return sum(is_number(cell) or is_error(cell) for cell in row.cells)


def _has_text(row: TableRow) -> bool:
    """Return whether any cell of the row is neither a number nor a missing value."""
    return not all(map(_is_data, row.cells))


def numeric_columns(rows: list[TableRow], width: int) -> list[int]:
    """Return the columns with at least as many numbers as words. A stray word in one is reported later."""
    columns = zip(*(row.cells for row in rows if len(row.cells) == width), strict=True)
    counts = [(sum(map(is_number, cells)), sum(not _is_data(cell) for cell in cells)) for cells in columns]
    return [index for index, (numbers, words) in enumerate(counts) if numbers >= words]


def _names_columns(row: TableRow, numeric: list[int]) -> bool:
    """Return whether the row has text in each of the `numeric` columns, as a row of names does."""
    cells = [row.cells[column] for column in numeric if column < len(row.cells)]
    return bool(cells) and not any(map(_is_data, cells))


def _body_start(rows: list[TableRow], width: int) -> int:
    """Return the index of the first row of data, after any title, names and units."""
    numeric = numeric_columns([row for row in rows if count_numbers(row)], width)
    start = 0
    for index, row in enumerate(rows):
        if len(row.cells) != width:
            is_heading = _has_text(row)
        else:
            values = TableRow(row.line, [row.cells[column] for column in numeric])
            if count_numbers(values):
                break
            # A title stands alone in its row. So does the date of a missing step, but that comes after the names.
            below = rows[index + 1 : index + 1 + _MOST_HEADING_ROWS]
            is_heading = _has_text(values) or (_has_text(row) and any(_names_columns(one, numeric) for one in below))
        start = index + 1 if is_heading else start
    return start


def _has_numbers_for_names(path: Path, first: TableRow, rest: list[TableRow]) -> bool:
    """Return whether the `first` row names the columns although it holds numbers, as `date,101,102` does.

    Pandas writes such a row, `0,1`, for unnamed columns. If the row could just as well be data, this raises an error.
    """
    if not rest or len(rest[0].cells) != len(first.cells):
        return False
    named = [(cell, below) for cell, below in zip(first.cells, rest[0].cells, strict=True) if not _is_data(cell)]
    for cell, below in named:  # A word above a date, or a word such as "time", shows that the row holds names.
        above_dates = not _has_digit(cell) and _has_digit(below) and not is_number(below)
        if above_dates or TIME_NAMES.fullmatch(cell):
            return True
    columns = [index for index, cell in enumerate(first.cells) if is_number(cell)]
    cells = [first.cells[index] for index in columns]
    if not cells or not all(map(is_whole, cells)) or len(set(cells)) < len(cells):
        return False
    counts_up = [int(cell) for cell in cells] == list(range(len(cells)))
    if counts_up and first.cells[0] == "" and all(is_whole(row.cells[0]) for row in rest):
        return True  # Pandas has written its index as the first column.
    # If no number below is written as bare digits, the writer gives data as 1.0, so a first row of 0,1 is not data.
    later = [
        row.cells[index] for row in rest for index in columns if index < len(row.cells) and is_number(row.cells[index])
    ]
    whole_below = any(is_whole(cell.lstrip("+-")) for cell in later)
    if counts_up and not whole_below and len(cells) > 1:
        warn(f"line {first.line} of {path} is taken for pandas's column numbers; if it is data, say --no-header")
        return True
    is_series = len(cells) > 1 and all(int(b) - int(a) == 1 for a, b in pairwise(cells))
    if (counts_up and (len(cells) > 1 or not whole_below)) or (is_series and not whole_below):
        raise DyntexError(
            f"{path} line {first.line} ({','.join(first.cells)[:40]}) could name the columns or be the first "
            "observation; say which with --header or --no-header"
        )
    return False


def _is_title(row: TableRow, following: list[TableRow]) -> bool:
    """Return whether the row is a title rather than a header: only its first cell is filled, and `following` is empty.

    `following` holds the row after the heading, if there is one. It counts as empty if none of its cells is filled.
    """
    return len(row.cells) > 1 and not any(row.cells[1:]) and not any(cell for one in following for cell in one.cells)


def split_header(
    path: Path, rows: list[TableRow], width: int, header: bool | None
) -> tuple[TableRow | None, list[TableRow]]:
    """Return the row of names, or None, and the rows of data below it. Titles and units are dropped.

    `width` is the number of cells in a row of data. `header` is what the user has said: whether there are names.
    """
    if header is False:
        return None, rows
    start = _body_start(rows, width)
    # A row of names has at least half of its cells filled.
    full = [row for row in rows[:start] if len(row.cells) == width and 2 * sum(map(bool, row.cells)) > width - 1]
    if full and not _is_title(full[-1], rows[start : start + 1]):
        # Names differ from each other more than the units below them, or the names of groups above them.
        return max(full, key=lambda row: len(set(row.cells) - {""})), rows[start:]
    rows = list(dropwhile(lambda row: not any(row.cells), rows[start:])) if start else rows
    if rows and (header or _has_numbers_for_names(path, rows[0], rows[1:])):
        return rows[0], rows[1:]
    return None, rows
