"""Finding the names, the data and the labels in a sheet. A doubt is refused, with the option that settles it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import dropwhile, pairwise
from pathlib import Path
from typing import NamedTuple

from .._support.errors import DyntexError, warn
from .cells import Row
from .numbers import is_error, is_missing, is_number

_SUMMARY = re.compile(r"((grand )?total|sum|mean|average):?", re.I)
_TIME_NAMES = re.compile(
    r"|(.*[ _])?(date|time|datetime|timestamp|year|month|day|week|step|frame|index|id)s?([ _(].*)?|t|k|n|unnamed: 0",
    re.I,
)


@dataclass(frozen=True)
class Choice:
    """What the user has said of a table."""

    columns: Sequence[str] | None = None  # names, or positions from 1
    header: bool | None = None


class Layout(NamedTuple):
    header: Row | None
    rows: list[Row]  # all of one width
    data: list[int]  # the columns of numbers
    label: int | None  # a column that tells the steps apart, such as dates


def _is_data(cell: str) -> bool:
    return is_missing(cell) or is_number(cell)


def _numbers_in(row: Row) -> int:
    return sum(is_number(cell) or is_error(cell) for cell in row.cells)


def _has_text(row: Row) -> bool:
    return not all(map(_is_data, row.cells))


def _is_comment(row: Row) -> bool:
    first = row.cells[0] if row.cells else ""
    return first.startswith("#") and not is_missing(first)


def _trimmed(rows: list[Row], wanted: int) -> list[Row]:
    """Without empty columns at the right, or blank lines but those that are missing values of a single column."""
    filled = [index for index, row in enumerate(rows) if len(row.cells) > 1 or any(row.cells) or row.cells == [""]]
    rows = rows[filled[0] : filled[-1] + 1] if filled else []
    width = max((len(row.cells) for row in rows), default=0)
    while width > wanted and not any(any(row.cells[width - 1 :]) for row in rows):
        width -= 1
    if width > 1:
        return [Row(row.line, row.cells[:width]) for row in rows if len(row.cells) > 1 or any(row.cells)]
    return [Row(row.line, row.cells[:1] or [""]) for row in rows]


def _numeric_columns(rows: list[Row], width: int) -> list[int]:
    """Those that hold more numbers than text. One stray word makes no column of text: it is an error."""
    columns = zip(*(row.cells for row in rows if len(row.cells) == width), strict=True)
    counts = [(sum(map(is_number, cells)), sum(not _is_data(cell) for cell in cells)) for cells in columns]
    return [index for index, (numbers, words) in enumerate(counts) if numbers >= words]


def _body_start(rows: list[Row], width: int) -> int:
    """The first row after any title, names and units."""
    numeric = _numeric_columns([row for row in rows if _numbers_in(row)], width)
    start = 0
    for index, row in enumerate(rows):
        if len(row.cells) != width:
            is_heading = _has_text(row)
        else:
            values = Row(row.line, [row.cells[column] for column in numeric])
            if _numbers_in(values):
                break
            # A title stands alone in its row. So does the date of a missing step, but that comes after the names.
            is_heading = _has_text(values) or (
                _has_text(row) and any(map(_names_columns(numeric), rows[index + 1 : index + 9]))
            )
        start = index + 1 if is_heading else start
    return start


def _names_columns(numeric: list[int]) -> Callable[[Row], bool]:
    def names(row: Row) -> bool:
        cells = [row.cells[column] for column in numeric if column < len(row.cells)]
        return bool(cells) and not any(map(_is_data, cells))

    return names


def _is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"[0-9]+", cell))


def _has_numbers_for_names(path: Path, first: Row, rest: list[Row]) -> bool:
    """Such as `0,1` from pandas, or `date,101,102`."""
    if not rest or len(rest[0].cells) != len(first.cells):
        return False
    named = [(cell, below) for cell, below in zip(first.cells, rest[0].cells, strict=True) if not _is_data(cell)]
    for cell, below in named:
        above_dates = not _has_digit(cell) and _has_digit(below) and not is_number(below)
        if above_dates or _TIME_NAMES.fullmatch(cell):
            return True
    columns = [index for index, cell in enumerate(first.cells) if is_number(cell)]
    cells = [first.cells[index] for index in columns]
    if not cells or not all(map(_is_whole, cells)) or len(set(cells)) < len(cells):
        return False
    counts_up = [int(cell) for cell in cells] == list(range(len(cells)))
    if counts_up and first.cells[0] == "" and all(_is_whole(row.cells[0]) for row in rest):
        return True  # pandas, with its index
    # A program that writes whole numbers as 1.0 does not write data as 1.
    later = [
        row.cells[index] for row in rest for index in columns if index < len(row.cells) and is_number(row.cells[index])
    ]
    whole_below = any(_is_whole(cell.lstrip("+-")) for cell in later)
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


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _is_title(row: Row, following: list[Row]) -> bool:
    return len(row.cells) > 1 and not any(row.cells[1:]) and not any(cell for one in following for cell in one.cells)


def _split(path: Path, rows: list[Row], width: int, header: bool | None) -> tuple[Row | None, list[Row]]:
    if header is False:
        return None, rows
    start = _body_start(rows, width)
    full = [row for row in rows[:start] if len(row.cells) == width and 2 * sum(map(bool, row.cells)) > width - 1]
    if full and not _is_title(full[-1], rows[start : start + 1]):  # names fill their row, unlike groups; units follow
        return max(full, key=lambda row: len(set(row.cells) - {""})), rows[start:]
    rows = list(dropwhile(lambda row: not any(row.cells), rows[start:])) if start else rows
    if rows and (header or _has_numbers_for_names(path, rows[0], rows[1:])):
        return rows[0], rows[1:]
    return None, rows


def _chosen(path: Path, header: Row | None, width: int, columns: Sequence[str]) -> list[int]:
    names = [] if header is None else header.cells
    found = []
    for column in columns:
        matches = [index for index, name in enumerate(names) if name == column]
        matches = matches or [index for index, name in enumerate(names) if name.casefold() == column.casefold()]
        if not matches and _is_whole(column) and 1 <= int(column) <= width:
            matches = [int(column) - 1]
        if len(matches) != 1:
            known = f"its names are {', '.join(names)[:200]}" if names else "it has no names"
            raise DyntexError(
                f"{path} has {len(matches) or 'no'} columns {column!r}; {known}, and positions run from 1 to {width}"
            )
        found += matches
    return found


def _counts_steps(header: Row | None, rows: list[Row], column: int) -> bool:
    """A column of numbers that is named like a time, or rises in equal whole steps."""
    cells = [row.cells[column] for row in rows if any(row.cells)]
    if header is not None and _TIME_NAMES.fullmatch(header.cells[column]):
        return True
    steps = {int(b) - int(a) for a, b in pairwise(cells)} if all(map(_is_whole, cells)) else set()
    return len(cells) > 3 and len(steps) == 1 and min(steps) > 0


def _data_columns(path: Path, header: Row | None, rows: list[Row], wanted: int, what: str) -> list[int]:
    width = len(rows[0].cells)
    numeric = list(range(width)) if width == wanted and len(rows) < 3 else _numeric_columns(rows, width)
    times = [column for column in numeric if _counts_steps(header, rows, column)]
    empty = [column for column in numeric if not any(row.cells[column] for row in rows)]
    for spare in ([], times, times + empty, empty):
        if len(kept := [column for column in numeric if column not in spare]) == wanted:
            if named := [
                header.cells[column]
                for column in kept
                if header and header.cells[column].lower() in ("date", "year", "time")
            ]:
                warn(f"the column {named[0]!r} of {path} is filtered as data; if it is none, a column is missing")
            return kept
    advice = (
        "choose them with --columns" if len(numeric) > wanted else "add the others, between commas, semicolons or tabs"
    )
    names = "" if header is None else f" ({', '.join(header.cells[column] for column in numeric)[:200]})"
    raise DyntexError(f"{path} has {len(numeric)} columns of numbers{names}, but {what} {wanted}; {advice}")


def find_layout(path: Path, rows: list[Row], wanted: int, what: str, choice: Choice) -> Layout:
    """`wanted` is the number of columns of data, and `what` says what sets it."""
    comments = [row for row in rows if _is_comment(row)]
    rows = _trimmed([row for row in rows if not _is_comment(row)], wanted)
    widths = [len(row.cells) for row in rows if _numbers_in(row)]
    if not widths and not any(all(map(is_missing, row.cells)) for row in rows):
        raise DyntexError(f"{path} has no rows of numbers")
    width = max(widths or [len(rows[-1].cells)], key=widths.count)
    header, rows = _split(path, rows, width, choice.header)
    if not rows:
        raise DyntexError(f"{path} has no rows of numbers")
    if header is None and comments and comments[0].line < rows[0].line:  # numpy's savetxt writes names as a comment
        names = [cell for cell in (comments[-1].cells[0].lstrip("# "), *comments[-1].cells[1:]) if cell]
        header = Row(comments[-1].line, names) if len(names) == width else None

    first = header or rows[0]
    if odd := next((row for row in rows if len(row.cells) != len(first.cells)), None):
        raise DyntexError(
            f"{path} has {len(first.cells)} cells in line {first.line} but {len(odd.cells)} in line {odd.line}; "
            "each row needs a cell for each value, empty if that is missing"
        )
    if any(map(_SUMMARY.fullmatch, rows[-1].cells)) and len(rows) > 1:
        warn(f"line {rows[-1].line} of {path} is a summary, and is left out")
        rows = rows[:-1]

    if choice.columns is None:
        data = _data_columns(path, header, rows, wanted, what)
    elif len(data := _chosen(path, header, width, choice.columns)) != wanted:
        raise DyntexError(f"--columns names {len(data)} columns, but {what} {wanted}")
    numeric = _numeric_columns(rows, width)
    others = [c for c in range(width) if c not in data and (c not in numeric or _counts_steps(header, rows, c))]
    label = max(others, key=lambda column: len({row.cells[column] for row in rows}), default=None)
    if label is not None:  # a step would have its label
        rows = [row for row in rows if any(row.cells)]
    return Layout(header, rows, data, label)
