"""Finds the dates of a table's rows, and warns if they are irregular.

A filter takes the rows as consecutive time steps, so it is a fault if their dates run backwards, repeat, skip or are
unevenly spaced. Dates may be text in one column, or numbers in one column, or be spread over several, such as year and
month.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._support.dates import DateFault, find_fault, find_fault_in_text, is_date, warn_of_fault_in_table
from .cells import TableRow

_DATE_PARTS = ("year", "month", "day")
_DATE_NAME = re.compile(r"(.*[ _])?(date|time|datetime|timestamp|year)s?([ _(].*)?", re.I)
_FINER_PART_NAME = re.compile(r"half|q|qtr|quarter|period|month|week|day|doy|time|hour|minute|second", re.I)
_CLOCK_TIME = re.compile(r"[0-9]{1,2}:[0-9]{2}.*")
_NUMBER = re.compile(r"-?[0-9]{1,20}(\.[0-9]*)?")
_DIGITS_OF_A_DATE = re.compile(r"((?:1[6-9]|2[01])[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])?")  # This is YYYYMM[DD].

# Numbers in these ranges are taken for dates, so that weekends can be told from absent days. Each entry holds the least
# and the greatest number, the moment that 0 stands for, and the unit in seconds.
_EPOCHS = (
    (2e4, 8e4, "1899-12-30", 86_400),  # Spreadsheets count days. These span the years 1954 to 2119.
    (1e8, 1e10, "1970-01-01", 1),  # Unix counts seconds.
    (1e11, 1e13, "1970-01-01", 1e-3),  # JavaScript and many loggers count milliseconds.
)


def _find_fault_in_numbers(cells: list[str]) -> DateFault | None:
    """Return the fault of times that are written as numbers: 20240131, a count from a known epoch, or in any unit."""
    if all(dates := [_DIGITS_OF_A_DATE.fullmatch(cell) for cell in cells]):
        return find_fault_in_text(["-".join(date.groups("01")) for date in dates if date])
    values = np.array(cells, float)
    for least, greatest, epoch, unit in _EPOCHS:
        if least <= values.min() and values.max() <= greatest:
            return find_fault(np.datetime64(epoch) + (1e6 * unit * values).round().astype("timedelta64[us]"))
    # The unit is unknown, so a mean step is called a second, to which no calendar applies.
    mean_step = np.abs(np.diff(values)).mean() or 1.0
    microseconds = (1e6 * (values - values[0]) / mean_step).round()
    return find_fault(np.datetime64("1970-01-01") + microseconds.astype("timedelta64[us]"))


def _is_numeric(cells: list[str]) -> bool:
    """Return whether every cell is a plain number."""
    return all(map(_NUMBER.fullmatch, cells))


def _joined(separator: str, *columns: list[str]) -> list[str]:
    """Return one column that holds the cells of each row side by side."""
    return [separator.join(cells) for cells in zip(*columns, strict=True)]


def _candidates(columns: list[tuple[str, list[str]]]) -> Iterator[list[str]]:
    """Yield the columns that may hold whole dates, from the (name, cells) of those that hold no data."""
    named = {name.lower(): cells for name, cells in columns}
    parts = [named[part] for part in _DATE_PARTS if part in named]
    clocks = [cells for _, cells in columns if all(map(_CLOCK_TIME.fullmatch, cells))]
    if not clocks and "hour" in named:
        clocks = [_joined(":", named["hour"], named.get("minute", ["00"] * len(named["hour"])))]
    dates = []
    if "year" in named and "month" in named:
        dates.append(_joined("-", *parts))
        columns = []  # The parts are no dates on their own.
    for name, cells in columns:
        if _DATE_NAME.fullmatch(name) if _is_numeric(cells) else is_date(next(filter(None, cells), "")):
            dates.append(cells)
    for cells in dates:
        yield _joined(" ", cells, clocks[0]) if clocks else cells


def warn_of_irregular_dates(path: Path, header: TableRow | None, rows: list[TableRow], data_columns: list[int]) -> None:
    """Warn if the columns other than `data_columns` hold dates that run backwards, repeat or skip.

    If several columns hold dates, one that is regular is enough. Otherwise the first is reported.
    """
    if len(rows) < 2:
        return
    columns = [
        ("" if header is None else header.cells[column], [row.cells[column] for row in rows])
        for column in range(len(rows[0].cells))
        if column not in data_columns
    ]
    found = []
    for cells in _candidates(columns):
        fault = _find_fault_in_numbers(cells) if _is_numeric(cells) else find_fault_in_text(cells)
        if fault is None:
            return
        found.append((fault, cells))
    for fault, cells in found[:1]:
        # A year or a day may repeat if another column, such as the quarter or the hour, tells those rows apart.
        finer = [other for name, other in columns if _FINER_PART_NAME.fullmatch(name)]
        if fault.kind != "repeat" or all(other[fault.row] == other[fault.row + 1] for other in finer):
            warn_of_fault_in_table(str(path), fault, cells)
