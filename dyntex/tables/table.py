"""One sequence as CSV: a row for each step, as people and spreadsheets save it."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._support.errors import DyntexError, warn
from . import numbers
from .cells import Row, Sheet, read_sheet
from .date_column import warn_of_irregular_dates
from .layout import Choice, find_layout

SUFFIXES = (".csv", ".tsv")

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Style:
    """How a table was written, so that its results can be written alike."""

    delimiter: str = ","
    decimal: str = "."
    names: list[str] | None = None  # of the columns of numbers, if there was a header
    label_name: str = ""
    labels: list[str] | None = None  # a column that holds no data, such as dates
    marked: bool = False  # it began with a byte-order mark, without which Excel misreads UTF-8


def _is_one_column(sheet: Sheet) -> bool:
    """Whether its commas mark decimals: they part only whole numbers, and not in every row or not in the names."""
    rows = [row.cells for row in sheet.rows if any(row.cells)]
    names = [cells for cells in rows if not numbers.is_number(",".join(cells))]
    parted = [cells for cells in rows if len(cells) > 1]
    return bool(parted) and all(len(cells) == 1 for cells in names) and all(len(cells) == 2 for cells in parted)


def _sheet(path: Path, columns: int, choice: Choice) -> Sheet:
    sheet = read_sheet(path)
    if sheet.delimiter != "," or columns != 1 or not _is_one_column(sheet):
        return sheet
    rows = [row for row in sheet.rows if any(row.cells)]
    if all(len(row.cells) == 2 for row in rows):  # then they could be two columns of whole numbers
        if choice.columns is not None:
            return sheet
        wholes = [int(row.cells[0]) for row in rows if re.fullmatch(r"[0-9]+", row.cells[0])]
        if len(wholes) == len(rows) > 3 and set(np.diff(wholes)) == {1}:
            raise DyntexError(
                f"{path} could be one column with decimal commas, or a count and a column of whole numbers; "
                "for the latter say --columns 2, and for the former write decimal points"
            )
        warn(f"the commas of {path} are taken to mark decimals; if it has two columns, choose one with --columns")
    return read_sheet(path, ";")


def read(path: Path, columns: int, what: str, choice: Choice) -> tuple[np.ndarray, Style]:
    """Numbers (rows, columns), NaN where missing. `what` says what sets the number of columns."""
    sheet = _sheet(path, columns, choice)
    header, rows, data, label = find_layout(path, sheet.rows, columns, what, choice)
    cells = [Row(row.line, [row.cells[column] for column in data]) for row in rows]
    for row in cells:
        if odd := [cell for cell in row.cells if not (numbers.is_missing(cell) or numbers.is_number(cell))]:
            advice = (
                "if that line names the columns, say --header" if row is cells[0] else "leave a missing value empty"
            )
            raise DyntexError(f"{path} line {row.line}: {odd[0][:40]!r} is not a number; {advice}")
    mark = numbers.decimal_mark(path, cells, sheet.delimiter)
    values = np.array([[numbers.value(path, row.line, cell, mark) for cell in row.cells] for row in cells])
    if errors := [(row.line, cell) for row in cells for cell in row.cells if numbers.is_error(cell)]:
        line, cell = errors[0]
        more = f" and {len(errors) - 1} more" * (len(errors) > 1)
        warn(f"{path} has a spreadsheet's error cells ({cell} in line {line}{more}); they are taken as missing values")
    if empty := [row.line for row in rows if not any(row.cells)]:
        lines = ", ".join(map(str, empty[:5])) + ", ..." * (len(empty) > 5)
        warn(f"the empty rows of {path} (line {lines}) are taken as missing steps; remove any that only separate")
    warn_of_irregular_dates(path, header, rows, data)
    style = Style(
        delimiter="," if sheet.delimiter == " " else sheet.delimiter,
        decimal=mark,
        names=None if header is None else [header.cells[column] for column in data],
        label_name="" if header is None or label is None else header.cells[label],
        labels=None if label is None else [row.cells[label] for row in rows],
        marked=sheet.marked,
    )
    return values, style


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) and not numbers.is_number(cell) else cell


def write(path: Path, values: np.ndarray, style: Style) -> None:
    """`style.names`, if any, are those of the columns of `values`."""
    with open(path, "w", newline="", encoding="utf-8-sig" if style.marked else "utf-8") as file:
        writer = csv.writer(file, delimiter=style.delimiter, lineterminator="\n")
        if style.names is not None:
            names = [style.label_name] * (style.labels is not None) + style.names
            splittable = any(set(name) & set(",;\t") for name in names)
            quoted = csv.writer(file, writer.dialect, quoting=csv.QUOTE_ALL)
            (quoted if splittable else writer).writerow(map(_as_text, names))
        for number, row in enumerate(values):
            label = [] if style.labels is None else [_as_text(style.labels[number])]
            writer.writerow(label + [str(value).replace(".", style.decimal) for value in row])
