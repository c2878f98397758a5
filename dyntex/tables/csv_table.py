"""Reads and writes one sequence as a CSV table with a row for each step, as people and spreadsheets save it."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._support.errors import DyntexError, warn
from . import number_formats
from .cells import Sheet, TableRow, read_sheet
from .date_column import warn_of_irregular_dates
from .layout import LEAST_COUNTER_ROWS, TableOptions, find_layout

SUFFIXES = (".csv", ".tsv")

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LINES_SHOWN = 5  # A warning lists this many line numbers, so that it stays one short line.


@dataclass(frozen=True)
class TableStyle:
    """This records how a table was written, so that its results can be written alike.

    Attributes:
        delimiter: The character between cells.
        decimal: The decimal mark.
        names: The names of the columns of data, or None if the table has no header.
        label_name: The name of the column of labels.
        labels: The cells of a column that tells the steps apart, such as their dates, or None if there is none.
        has_bom: Whether the file began with a byte-order mark, without which Excel misreads UTF-8.
    """

    delimiter: str = ","
    decimal: str = "."
    names: list[str] | None = None
    label_name: str = ""
    labels: list[str] | None = None
    has_bom: bool = False


def _is_one_column(sheet: Sheet) -> bool:
    """Return whether a sheet that was split at commas could be one column with decimal commas.

    Then no row has more than two cells, and each row with two is one number when it is joined again.
    """
    rows = [row.cells for row in sheet.rows if any(row.cells)]
    names = [cells for cells in rows if not number_formats.is_number(",".join(cells))]
    split_rows = [cells for cells in rows if len(cells) > 1]
    return bool(split_rows) and all(len(cells) == 1 for cells in names) and all(len(cells) == 2 for cells in split_rows)


def _sheet(path: Path, columns: int, options: TableOptions) -> Sheet:
    """Read the file's cells. Where one column is wanted, commas that may mark decimals do not split them."""
    sheet = read_sheet(path)
    if sheet.delimiter != "," or columns != 1 or not _is_one_column(sheet):
        return sheet
    rows = [row for row in sheet.rows if any(row.cells)]
    if all(len(row.cells) == 2 for row in rows):  # They could just as well be two columns of whole numbers.
        if options.columns is not None:
            return sheet
        wholes = [int(row.cells[0]) for row in rows if re.fullmatch(r"[0-9]+", row.cells[0])]
        if len(wholes) == len(rows) >= LEAST_COUNTER_ROWS and set(np.diff(wholes)) == {1}:
            raise DyntexError(
                f"{path} could be one column with decimal commas, or a count and a column of whole numbers; "
                "for the latter say --columns 2, and for the former write decimal points"
            )
        warn(f"the commas of {path} are taken to mark decimals; if it has two columns, choose one with --columns")
    return read_sheet(path, ";")  # The file has no semicolons, so each line stays one cell.


def read(path: Path, columns: int, what: str, options: TableOptions) -> tuple[np.ndarray, TableStyle]:
    """Return a table's numbers (steps, columns), with NaN where they are missing, and the table's style.

    `what` is the words before the number of `columns` in an error, such as "the system observes". Whatever is
    guessed or left out gets a warning.
    """
    sheet = _sheet(path, columns, options)
    header, rows, data, label = find_layout(path, sheet.rows, columns, what, options)
    cells = [TableRow(row.line, [row.cells[column] for column in data]) for row in rows]
    for row in cells:
        if odd := [
            cell for cell in row.cells if not (number_formats.is_missing(cell) or number_formats.is_number(cell))
        ]:
            advice = (
                "if that line names the columns, say --header" if row is cells[0] else "leave a missing value empty"
            )
            raise DyntexError(f"{path} line {row.line}: {odd[0][:40]!r} is not a number; {advice}")
    mark = number_formats.decimal_mark(path, cells, sheet.delimiter)
    values = np.array([[number_formats.value(path, row.line, cell, mark) for cell in row.cells] for row in cells])
    if errors := [(row.line, cell) for row in cells for cell in row.cells if number_formats.is_error(cell)]:
        line, cell = errors[0]
        more = f" and {len(errors) - 1} more" * (len(errors) > 1)
        warn(f"{path} has a spreadsheet's error cells ({cell} in line {line}{more}); they are taken as missing values")
    if empty := [row.line for row in rows if not any(row.cells)]:
        lines = ", ".join(map(str, empty[:_LINES_SHOWN])) + ", ..." * (len(empty) > _LINES_SHOWN)
        warn(f"the empty rows of {path} (line {lines}) are taken as missing steps; remove any that only separate")
    warn_of_irregular_dates(path, header, rows, data)
    style = TableStyle(
        delimiter="," if sheet.delimiter == " " else sheet.delimiter,
        decimal=mark,
        names=None if header is None else [header.cells[column] for column in data],
        label_name="" if header is None or label is None else header.cells[label],
        labels=None if label is None else [row.cells[label] for row in rows],
        has_bom=sheet.has_bom,
    )
    return values, style


def _as_text(cell: str) -> str:
    """Return the cell with an apostrophe in front if a spreadsheet would otherwise run it as a formula."""
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) and not number_formats.is_number(cell) else cell


def write(path: Path, values: np.ndarray, style: TableStyle) -> None:
    """Write `values` (steps, columns) as a table in this style, whose `names` must be those of these columns."""
    with open(path, "w", newline="", encoding="utf-8-sig" if style.has_bom else "utf-8") as file:
        writer = csv.writer(file, delimiter=style.delimiter, lineterminator="\n")
        if style.names is not None:
            names = [style.label_name] * (style.labels is not None) + style.names
            # Quotes keep a reader from taking a character of a name for the delimiter.
            splittable = any(set(name) & set(",;\t") for name in names)
            quoted = csv.writer(file, writer.dialect, quoting=csv.QUOTE_ALL)
            (quoted if splittable else writer).writerow(map(_as_text, names))
        for number, row in enumerate(values):
            label = [] if style.labels is None else [_as_text(style.labels[number])]
            writer.writerow(label + [str(value).replace(".", style.decimal) for value in row])
