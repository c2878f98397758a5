"""One sequence as CSV: a row for each step, as people and spreadsheets save it."""

import codecs
import csv
import io
import math
import re
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._support.errors import DyntexError, warn

SUFFIXES = (".csv", ".tsv")
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|[+-]?inf(inity)?", re.I)
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 is a thousand in one country and one in the next
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_SUMMARY = re.compile(r"(grand )?total:?|sum:?|mean:?|average:?", re.I)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Style:
    """How a table was written, so that its results can be written alike."""

    delimiter: str = ","
    decimal: str = "."
    names: list[str] | None = None  # of the columns of numbers, if there was a header
    label_name: str = ""
    labels: list[str] | None = None  # a first column that holds no data, such as dates
    marked: bool = False  # it began with a byte-order mark, without which Excel misreads UTF-8


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _decoded(path: Path) -> tuple[str, bool]:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DyntexError(f"{path} is a workbook or an archive; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # only names can differ between code pages
    if "\0" in text:
        raise DyntexError(f"{path} is neither a .npy file nor CSV text; if it is UTF-16, save it as UTF-8")
    return text.replace("\ufeff", "").rstrip("\x1a"), encoding != "utf-8-sig" or data.startswith(codecs.BOM_UTF8)


def _rows(path: Path, text: str) -> tuple[list[_Row], str]:
    stated = re.match(r"sep=(.)\r?\n?", text)  # Excel's hint
    text = text[stated.end() :] if stated else text
    unquoted = re.sub(r'"[^"]*"', "", text)
    lines = [line for line in unquoted.splitlines() if line.strip() and not line.startswith("#")] or [""]
    delimiter = (
        stated[1] if stated else next((d for d in "\t;" if 2 * sum(d in line for line in lines) > len(lines)), ",")
    )
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=True
    )
    try:
        rows = [_Row(reader.line_num + bool(stated), [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DyntexError(f"{path} is not valid CSV at line {reader.line_num}: {error}") from error
    return rows, delimiter


def _is_data(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(_NUMBER.fullmatch(_plain(cell).replace(",", ".")))


def _plain(cell: str) -> str:
    return cell.replace("\N{MINUS SIGN}", "-")


def _is_comment(row: _Row) -> bool:
    first = row.cells[0] if row.cells else ""
    return first.startswith("#") and first.lower() not in _MISSING and not _SPREADSHEET_ERROR.fullmatch(first)


def _trimmed(rows: list[_Row], columns: int) -> list[_Row]:
    """Without empty columns, or blank lines but those that stand for a missing value in a single column."""
    filled = [index for index, row in enumerate(rows) if len(row.cells) > 1 or any(row.cells) or row.cells == [""]]
    rows = rows[filled[0] : filled[-1] + 1] if filled else []
    width = max((len(row.cells) for row in rows), default=0)
    while width > columns and not any(any(row.cells[width - 1 :]) for row in rows):
        width -= 1
    if width > 1:
        return [_Row(row.line, row.cells[:width]) for row in rows if len(row.cells) > 1 or any(row.cells)]
    return [_Row(row.line, row.cells[:1] or [""]) for row in rows]


def _decimal_mark(path: Path, rows: list[_Row], delimiter: str) -> str:
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas = [(line, cell) for line, cell in cells if "," in cell]
    points = [(line, cell) for line, cell in cells if "." in cell]
    if not commas:
        return "."
    line, cell = commas[0]
    if points:
        raise DyntexError(
            f"{path} has both {cell!r} (line {line}) and {points[0][1]!r} (line {points[0][0]}); "
            "use one decimal mark, and no thousands separators"
        )
    if delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        raise DyntexError(
            f"{path} line {line}: the comma in {cell!r} could mark decimals or thousands; "
            "write numbers with a decimal point and no thousands separators"
        )
    return ","


def _header(rows: list[_Row], columns: int) -> _Row | None:
    cells = rows[0].cells if rows else []
    names = [cell for cell in cells[-columns:] if cell]
    is_named = bool(names) and not any(_is_data(cell) or _SPREADSHEET_ERROR.fullmatch(cell) for cell in names)
    from_pandas = cells == ["", *map(str, range(columns))]  # a frame without names
    return rows[0] if is_named or from_pandas else None


def _is_labelled(path: Path, header: _Row | None, rows: list[_Row], columns: int, what: str) -> bool:
    """Whether a first column holds no data. Any other column too many, or too few, is refused."""
    first = header or rows[0]
    width = len(first.cells)
    for row in rows:
        if len(row.cells) != width:
            raise DyntexError(
                f"{path} has {width} cells in line {first.line} but {len(row.cells)} in line {row.line}; "
                "it may have one line of names, and then needs a cell for each value, empty if that is missing"
            )
    unnamed = header is not None and not header.cells[0]
    labelled = width == columns + 1 and (unnamed or not any(row.cells[0] and _is_data(row.cells[0]) for row in rows))
    if width != columns + labelled:
        raise DyntexError(
            f"{path} has {width} columns, but {what} {columns}; keep only those, in order, after at most one column "
            "of dates or names, between commas, semicolons or tabs"
        )
    if labelled and _SUMMARY.fullmatch(rows[-1].cells[0]):
        raise DyntexError(f"{path} line {rows[-1].line} is a summary ({rows[-1].cells[0]!r}), and no step; remove it")
    return labelled


def _check_numbers(path: Path, rows: list[_Row]) -> None:
    for row in rows:
        for cell in (cell for cell in row.cells if not _is_data(cell)):
            advice = "write plain numbers, with no thousands separators, and leave a missing value empty"
            if not any(other and _is_data(other) for other in row.cells) and row in rows[:3]:
                advice = "only one line of names may come before the numbers, with no title or units"
            raise DyntexError(f"{path} line {row.line}: {cell[:40]!r} is not a number; {advice}")


def read(path: Path, columns: int, what: str) -> tuple[np.ndarray, Style]:
    """Numbers (rows, columns), NaN where missing. `what` says what sets the number of columns."""
    text, marked = _decoded(path)
    rows, delimiter = _rows(path, text)
    rows = _trimmed(list(dropwhile(_is_comment, rows)), columns)
    header = _header(rows, columns)
    rows = rows[header is not None :]
    if not rows:
        raise DyntexError(f"{path} has no rows of numbers")
    labelled = _is_labelled(path, header, rows, columns, what)
    empty = [row.line for row in rows if not any(row.cells)]
    if labelled:  # a step would have its label
        rows = [row for row in rows if any(row.cells)]
    data = [_Row(row.line, row.cells[labelled:]) for row in rows]
    _check_numbers(path, data)
    style = Style(
        delimiter=delimiter,
        decimal=_decimal_mark(path, data, delimiter),
        names=None if header is None else header.cells[labelled:],
        label_name=header.cells[0] if header is not None and labelled else "",
        labels=[row.cells[0] for row in rows] if labelled else None,
        marked=marked,
    )
    values = np.array([[_value(path, row.line, cell) for cell in row.cells] for row in data])
    if empty and not labelled:
        lines = ", ".join(map(str, empty[:5])) + ", ..." * (len(empty) > 5)
        warn(f"the empty rows of {path} (line {lines}) are taken as missing steps; remove any that only separate")
    return values, style


def _value(path: Path, line: int, cell: str) -> float:
    value = math.nan if cell.lower() in _MISSING else float(_plain(cell).replace(",", "."))
    if math.isinf(value):
        raise DyntexError(f"{path} line {line}: {cell[:40]!r} is not finite; leave a missing value empty")
    return value


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(cell) else cell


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
