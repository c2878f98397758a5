"""Parses numbers as people and spreadsheets write them.

A number may have a decimal point or comma, thousands separators, and an accountant's minus: (5) or 5-. One decimal mark
holds for a whole table, and is found from all of its cells.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from .._support.errors import DyntexError
from .cells import TableRow

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"}
# This matches Excel's errors in any language (#DIV/0!, #¡VALOR!), its translations of #N/A, and LibreOffice's codes.
_ERROR = re.compile(r"#[¡¿]?[^\sa-z#]+[!?]|#(NV|N/D|N/B|N/V|GETTING_DATA)|Err:[0-9]{3}")


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, whose thousands may also be split by ' or a space."""
    grouped = rf"[1-9][0-9]{{0,2}}([{thousands} '\N{{RIGHT SINGLE QUOTATION MARK}}][0-9]{{3}})+"
    return re.compile(
        rf"[+-]?((({grouped}|[0-9]+)([{decimal}][0-9]*)?|[{decimal}][0-9]+)(e[+-]?[0-9]+)?|inf(inity)?)", re.I
    )


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}  # The key is the decimal mark.


def _plain(cell: str) -> str:
    """Return the cell with ASCII digits and spaces, and with an accountant's minus as a sign in front."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if cell.endswith((")", "-")):
        cell = re.sub(r"^\(([0-9].*)\)$|^([0-9].*)-$", r"-\1\2", cell)
    return cell


def is_error(cell: str) -> bool:
    """Return whether the cell is what a spreadsheet shows for a formula that failed."""
    return cell.startswith(("#", "Err:")) and bool(_ERROR.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Return whether the cell stands for a missing value: it is empty, a word such as NA, or an error."""
    return cell.lower() in _MISSING or is_error(cell)


def is_number(cell: str) -> bool:
    """Return whether the cell is a number under either decimal mark."""
    cell = _plain(cell)
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def decimal_mark(path: Path, rows: Sequence[TableRow], delimiter: str) -> str:
    """Return the decimal mark, "." or ",", under which every cell of the rows is a number.

    If both fit, as with 1,234, the delimiter and the other cells decide. If they cannot, this raises an error.
    """
    cells = [(row.line, _plain(cell)) for row in rows for cell in row.cells if "," in cell or "." in cell]
    cells = [(line, cell) for line, cell in cells if not is_error(cell)]
    # For each mark, this finds the first cell that is no number under it.
    against = {
        mark: next(((line, cell) for line, cell in cells if not spelling.fullmatch(cell)), None)
        for mark, spelling in _SPELLINGS.items()
    }
    if against["."] and against[","]:
        (line, comma), (other_line, point) = against["."], against[","]
        raise DyntexError(
            f"{path} has both {comma!r} (line {line}) and {point!r} (line {other_line}); use one decimal mark"
        )
    if against["."] or against[","]:
        return "," if against["."] else "."

    # Both marks fit, so each one in the table stands before exactly three digits.
    if not cells:
        return "."
    line, cell = cells[0]
    found = "," if "," in cell else "."
    usual = "," if delimiter == ";" else "."  # Semicolons are used where the comma marks decimals.
    if found == usual or (found == "." and not _has_small_whole_numbers(rows)):
        return found
    if _has_small_whole_numbers(rows) and delimiter == ",":
        return usual
    raise DyntexError(
        f"{path} line {line}: the mark in {cell!r} could stand for decimals or thousands; "
        "save the numbers without thousands separators, or with other than three decimals"
    )


def _has_small_whole_numbers(rows: Sequence[TableRow]) -> bool:
    """Return whether a cell is a whole number of two or three digits, such as 987 beside "1,012".

    That suggests thousands separators, since a column with three decimals would have them throughout.
    """
    return any(re.fullmatch(r"-?[0-9]{2,3}", cell) for row in rows for cell in row.cells)


def value(path: Path, line: int, cell: str, mark: str) -> float:
    """Return a cell's number under the decimal `mark`, or NaN if it is missing. `path` and `line` are for errors."""
    if is_missing(cell):
        return math.nan
    number = float(re.sub(rf"[^0-9a-zA-Z+{mark}-]", "", _plain(cell)).replace(mark, "."))
    if math.isinf(number):
        raise DyntexError(f"{path} line {line}: {cell[:40]!r} is not finite; leave a missing value empty")
    return number
