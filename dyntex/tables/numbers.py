"""Numbers as people and spreadsheets spell them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from .._support.errors import DyntexError
from .cells import Row

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"}
# Excel's, in any language, such as #DIV/0!, #NAME? and #¡VALOR!; its other forms of #N/A; LibreOffice's codes.
_ERROR = re.compile(r"#[¡¿]?[^\sa-z#]+[!?]|#(NV|N/D|N/B|N/V|GETTING_DATA)|Err:[0-9]{3}")


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}([{thousands} '\N{{RIGHT SINGLE QUOTATION MARK}}][0-9]{{3}})+"
    return re.compile(
        rf"[+-]?((({grouped}|[0-9]+)([{decimal}][0-9]*)?|[{decimal}][0-9]+)(e[+-]?[0-9]+)?|inf(inity)?)", re.I
    )


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}  # by their decimal mark


def _plain(cell: str) -> str:
    """With ordinary digits and spaces, and an accountant's minus in front."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if cell.endswith((")", "-")):
        cell = re.sub(r"^\(([0-9].*)\)$|^([0-9].*)-$", r"-\1\2", cell)
    return cell


def is_error(cell: str) -> bool:
    """What a spreadsheet shows for a formula that failed."""
    return cell.startswith(("#", "Err:")) and bool(_ERROR.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or is_error(cell)


def is_number(cell: str) -> bool:
    cell = _plain(cell)
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def decimal_mark(path: Path, rows: Sequence[Row], delimiter: str) -> str:
    """The one under which every cell is a number. 1,234 is a thousand in one country and one in the next."""
    cells = [(row.line, _plain(cell)) for row in rows for cell in row.cells if "," in cell or "." in cell]
    cells = [(line, cell) for line, cell in cells if not is_error(cell)]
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

    # Every mark stands before three digits.
    if not cells:
        return "."
    line, cell = cells[0]
    found = "," if "," in cell else "."
    usual = "," if delimiter == ";" else "."  # semicolons are used where the comma marks decimals
    if found == usual or (found == "." and not _has_small_whole_numbers(rows)):
        return found
    if _has_small_whole_numbers(rows) and delimiter == ",":
        return usual
    raise DyntexError(
        f"{path} line {line}: the mark in {cell!r} could stand for decimals or thousands; "
        "save the numbers without thousands separators, or with other than three decimals"
    )


def _has_small_whole_numbers(rows: Sequence[Row]) -> bool:
    """Such as 987 beside "1,012": a column with three decimals would have them throughout."""
    return any(re.fullmatch(r"-?[0-9]{2,3}", cell) for row in rows for cell in row.cells)


def value(path: Path, line: int, cell: str, mark: str) -> float:
    if is_missing(cell):
        return math.nan
    number = float(re.sub(rf"[^0-9a-zA-Z+{mark}-]", "", _plain(cell)).replace(mark, "."))
    if math.isinf(number):
        raise DyntexError(f"{path} line {line}: {cell[:40]!r} is not finite; leave a missing value empty")
    return number
