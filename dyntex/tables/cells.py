"""Splits a text file into rows of cells, in whatever encoding and with whatever delimiter it was saved."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from .._support.errors import DyntexError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # These begin a zip archive (.xlsx) and an .xls file.
# The delimiter is guessed from this many last lines. With fewer, a footer could decide it, and more only take longer.
_SAMPLED_LINES = 100


class TableRow(NamedTuple):
    """This holds the cells of one row, without their outer spaces, and the row's line number for messages."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """This holds a file's rows, the delimiter of their cells, and whether the file began with a byte-order mark."""

    rows: list[TableRow]
    delimiter: str
    has_bom: bool


def _decoded(path: Path) -> tuple[str, bool]:
    """Return a file's text, and whether it began with a byte-order mark.

    The encoding is the one that the mark names, or else UTF-8, or else Windows-1252.
    """
    data = path.read_bytes()
    if data.startswith(_WORKBOOK_STARTS):
        raise DyntexError(f"{path} is a workbook or an archive; save the sheet as CSV")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # A wrong code page can spoil only names, not numbers.
    if "\0" in text:
        raise DyntexError(f"{path} is neither a .npy file nor CSV text; if it is UTF-16, save it as UTF-8")
    # Joined files have marks in their middle, and old DOS programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a"), encoding != "utf-8-sig" or data.startswith(codecs.BOM_UTF8)


def _delimiter(text: str) -> str:
    """Return the first of tab, semicolon, bar, comma and space that most lines hold outside quotes.

    A comma comes late since it may mark decimals. Spaces count only between numbers, as NumPy and MATLAB write them.
    """
    unquoted = re.sub(r'"[^"]*"', "", text)
    lines = [line.strip(" ") for line in unquoted.splitlines() if line.strip() and not line.startswith("#")]
    lines = lines[-_SAMPLED_LINES:]
    patterns = {"\t": "\t", ";": ";", "|": r"\|", ",": ",", " ": r"([0-9.]|nan) +([-+.0-9]|nan)"}
    for delimiter, pattern in patterns.items():
        if 2 * sum(bool(re.search(pattern, line, re.I)) for line in lines) > len(lines):
            return delimiter
    return ","


def read_sheet(path: Path, delimiter: str | None = None) -> Sheet:
    """Read a CSV file. The delimiter is the one given, or that of a first line such as `sep=;`, or else a guess."""
    text, has_bom = _decoded(path)
    stated = re.match(r"sep=(.)\r?\n?", text)  # Excel reads and writes this hint.
    text = text[stated.end() :] if stated else text
    delimiter = delimiter or (stated[1] if stated else _delimiter(text))
    lines = (line.strip() if delimiter == " " else line for line in io.StringIO(text, newline=""))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=True)
    try:
        rows = [TableRow(reader.line_num + bool(stated), [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DyntexError(f"{path} is not valid CSV at line {reader.line_num}: {error}") from error
    # A table that was pasted from Markdown may still have its code fences.
    return Sheet([row for row in rows if not "".join(row.cells).startswith("```")], delimiter, has_bom)
