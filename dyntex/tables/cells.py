"""A text file as rows of cells, in whatever encoding and with whatever separator it was saved."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from .._support.errors import DyntexError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    rows: list[Row]
    delimiter: str
    marked: bool  # it began with a byte-order mark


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


def _delimiter(text: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", text)
    lines = [line.strip(" ") for line in unquoted.splitlines() if line.strip() and not line.startswith("#")]
    lines = lines[-100:]  # a title says nothing of it
    # Spaces part numbers, as numpy and MATLAB write them, only in a file that has no other separator.
    patterns = {"\t": "\t", ";": ";", "|": r"\|", ",": ",", " ": r"([0-9.]|nan) +([-+.0-9]|nan)"}
    for delimiter, pattern in patterns.items():
        if 2 * sum(bool(re.search(pattern, line, re.I)) for line in lines) > len(lines):
            return delimiter
    return ","


def read_sheet(path: Path, delimiter: str | None = None) -> Sheet:
    text, marked = _decoded(path)
    stated = re.match(r"sep=(.)\r?\n?", text)  # Excel's hint
    text = text[stated.end() :] if stated else text
    delimiter = delimiter or (stated[1] if stated else _delimiter(text))
    lines = (line.strip() if delimiter == " " else line for line in io.StringIO(text, newline=""))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=True)
    try:
        rows = [Row(reader.line_num + bool(stated), [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DyntexError(f"{path} is not valid CSV at line {reader.line_num}: {error}") from error
    return Sheet([row for row in rows if not "".join(row.cells).startswith("```")], delimiter, marked)
