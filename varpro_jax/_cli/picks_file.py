"""Reading a table of traveltime picks, however it was saved."""

import codecs
import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from varpro_jax._cli.machine import CommandError
from varpro_jax._cli.picks_columns import (
    Column,
    Names,
    candidates,
    find_columns,
    parse_names,
    with_units,
)

_DELIMITERS = (";", "\t", ",", "|", None)  # None is any run of spaces
_MARKS = {"point": ".", "comma": ","}
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]?([,;\t]|$)))")  # but not a spreadsheet's #N/A
_FENCE = re.compile(r"\s*(```|~~~)")
_RULE = re.compile(r"(?=.*[-=]{2})[-=+:|\s]+")  # a line drawn across the table
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|(sum|mean|average|median|min|max):?", re.IGNORECASE)
# Full-width characters and the typographic minus as ASCII, and no byte-order marks.
_AS_ASCII = {0xFF01 + i: 0x21 + i for i in range(94)} | {0x2212: "-", 0xFEFF: None}
_BLANK = re.compile(r"|-|#?n/?a|nan|null|none", re.IGNORECASE)


class Picks(NamedTuple):
    sources: np.ndarray  # rows (x, z)
    receivers: np.ndarray
    times: np.ndarray
    deviations: np.ndarray | None
    time_unit: str


class _Cell(NamedTuple):
    line: int
    column: str
    text: str

    def fault(self, problem: str) -> CommandError:
        return CommandError(f"line {self.line}: {self.column} is {self.text!r:.40}, {problem}")


def _decoded(raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise CommandError("this is a workbook or an archive. Save the table as CSV.")
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        # The column names and numbers are ASCII, so which code page it is does not matter.
        return raw.decode("cp1252", errors="replace")


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _headings(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        line = re.sub(r"\s+(?=[(\[])", "", line)  # a unit stays with its name
    return _split(line.lstrip("#% "), delimiter)


def _header(lines: list[str], names: Names) -> tuple[int, str | None, list[str]]:
    """The index of the line that names the columns, its delimiter and its cells."""
    best: tuple[int, str | None, list[str]] = (0, ",", [])
    most = 0
    for index, line in enumerate(lines[:200]):
        later = (text for text in lines[index + 1 :] if not _FENCE.match(text))
        following = next((text for text in later if re.search(r"\w", text)), "")
        for delimiter in _DELIMITERS:
            cells = _headings(line, delimiter)
            score = sum(role != "std" for role in candidates(cells, names))
            # A title may list the columns too, but no row of numbers follows it.
            is_restated = any(
                len(candidates(_headings(following, other), names)) >= 5 for other in _DELIMITERS
            )
            if score > most and not is_restated:
                best, most = (index, delimiter, cells), score
    if most < 2:
        raise CommandError(
            "no line names the columns. Start the table with sx,sz,rx,rz,time, or give its own "
            "headings with --columns sx=NAME,sz=NAME,rx=NAME,rz=NAME,time=NAME."
        )
    return best


def _unwrapped(lines: list[str]) -> list[str]:
    """A row whose quoted note has line breaks, on its first line. The others are left empty."""
    lines = list(lines)
    for index, line in enumerate(lines):
        if line.count('"') % 2 == 0:
            continue
        rest = "\n".join(lines[index + 1 : index + 20])
        note = rest.partition('"')[0]
        # A stray quote, as for inches, must not swallow picks.
        opens_cell = re.search(r'(^|[,;\t])"([^"]|"")*$', line)
        closes_cell = re.match(r'[^"]*"([,;\t\n]|$)', rest)
        if opens_cell and closes_cell and not re.search(r"\d[,;\t]+[+-]?\d", note):
            end = index + 2 + note.count("\n")
            lines[index:end] = [" ".join(lines[index:end])] + [""] * (end - index - 1)
    return lines


def _rows(lines: list[str], first: int, delimiter: str | None) -> Iterator[tuple[int, list[str]]]:
    """The number and cells of each line of the table whose header has the index `first`."""
    headings = _headings(lines[first], delimiter)
    has_ended = False
    for number, line in enumerate(_unwrapped(lines[first + 1 :]), first + 2):
        row = _split(line, delimiter)
        has_ended |= bool(_FENCE.match(line)) or (delimiter == "|" and not line.strip())
        # Text may follow a Markdown table. More picks there are read, and never dropped.
        numbers = sum(bool(re.fullmatch(r"[+-]?[.,]?\d[\d.,eE+-]*", cell)) for cell in row)
        is_text = has_ended and numbers < 3
        is_layout = (
            _COMMENT.match(line) or _RULE.fullmatch(line) or any(map(_SUMMARY.fullmatch, row[:1]))
        )
        if row and not (is_text or is_layout or _headings(line, delimiter) == headings):
            yield number, row


def _cells(lines: list[str], names: Names) -> tuple[list[_Cell], dict[str, Column], str | None]:
    """The cells that hold picks, row by row, with their columns and the table's delimiter."""
    first, delimiter, headings = _header(lines, names)
    columns = find_columns(first + 1, headings, names)
    # Between spaces, an empty cell shows only as a short row, so only a last `std` may be empty.
    ends_with_std = "std" in columns and columns["std"].place == len(headings) - 1
    fewest = len(headings) - ends_with_std if delimiter is None else 0
    cells: list[_Cell] = []
    units = None
    for number, row in _rows(lines, first, delimiter):
        if not fewest <= len(row) <= len(headings):
            raise CommandError(
                f"line {number}: there are {len(row)} values for the {len(headings)} columns of "
                f"line {first + 1}."
            )
        row = row + [""] * len(headings)
        if row == units:  # under a header that is repeated
            continue
        if not cells and (found := with_units(number, row, columns)):
            columns, units = found, row
            continue
        cells += [_Cell(number, role, row[column.place]) for role, column in columns.items()]
    if not cells:
        raise CommandError(f"line {first + 1} names the columns, but no picks follow.")
    if all(_BLANK.fullmatch(cell.text) for cell in cells if cell.column == "std"):
        columns.pop("std", None)
    return [cell for cell in cells if cell.column in columns], columns, delimiter


def _decimal_mark(cells: list[_Cell], delimiter: str | None) -> str:
    marked = [cell for cell in cells if re.fullmatch(r"[\d\s'+\-eE]*[.,][\d.,+\-eE]*", cell.text)]
    for cell in marked:
        if not _MAYBE_THOUSANDS.fullmatch(cell.text):
            return max(".,", key=cell.text.rfind)
    for cell in marked:
        if "," in cell.text or delimiter == ";":
            raise cell.fault("which may have decimals or thousands. Give --decimal point or comma.")
    return "."


def _number(cell: _Cell, mark: str) -> float:
    if not cell.text:
        hint = " Fill it in, or ignore the column with --columns std=" * (cell.column == "std")
        raise CommandError(f"line {cell.line}: {cell.column} is missing.{hint}")
    text, other = cell.text, "," if mark == "." else "."
    # A lone separator, as in 1.250, is more likely a decimal mark from another file.
    separators = rf"\s'{other}" if mark in text else r"\s'"
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{separators}]\d{{3}})+(\{mark}\d*)?", text):
        text = re.sub(f"[{separators}]", "", text)
    if re.fullmatch(r"[+-]?[\d.,]+", text) and other in text:
        raise cell.fault(f"but the decimal mark of this table is {mark!r}. Use one throughout.")
    text = text.replace(mark, ".")
    is_number = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", text)
    if not is_number or not np.isfinite(value := float(re.sub("[dD]", "e", text))):
        raise cell.fault("which is not a number.")
    if cell.column in ("time", "std") and not value > 0:
        raise cell.fault("which is not positive. Delete the rows that have no pick.")
    return value


def _table(text: str, decimal: str | None, names: Names) -> Picks:
    lines = re.split(r"\r*\n|\r", text.translate(_AS_ASCII).rstrip("\x1a"))
    cells, columns, delimiter = _cells(lines, names)
    mark = _MARKS[decimal] if decimal else _decimal_mark(cells, delimiter)
    values = np.array([_number(cell, mark) for cell in cells]).reshape(-1, len(columns))
    column = dict(zip(columns, values.T, strict=True))
    sources, receivers = (np.c_[column[f"{end}x"], column[f"{end}z"]] for end in "sr")
    if (same := np.all(sources == receivers, axis=1)).any():
        line_number = cells[int(np.argmax(same)) * len(columns)].line
        raise CommandError(f"line {line_number}: the source and the receiver are in one place.")
    return Picks(sources, receivers, column["time"], column.get("std"), columns["time"].unit)


def read_picks(path: Path, decimal: str | None = None, columns: str | None = None) -> Picks:
    names = parse_names(columns)
    try:
        return _table(_decoded(path.read_bytes()), decimal, names)
    except OSError as error:
        raise CommandError(f"Cannot read {path}: {error.strerror}.") from None
    except CommandError as error:
        raise CommandError(f"{path}: {error}") from None
