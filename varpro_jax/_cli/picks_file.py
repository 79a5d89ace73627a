"""Reading a table of traveltime picks, however it was saved."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from varpro_jax._cli.machine import CommandError

_POSITIONS = ("sx", "sz", "rx", "rz")
_UNIT = r"(?:[ _/]*[(\[](?P<bracketed>.*)[)\]]|[ _/]+(?P<bare>\w{1,2}|sec|msec))?"
_NAMES = {
    **{name: rf"{name[0]}[ _]?{name[1]}" for name in _POSITIONS},
    "time": "t|tt|times?|travel[ _]?times?|picks?",
    "std": "std|sd|sigma|err|error|uncertainty",
}
_DELIMITERS = (";", "\t", ",", "|", None)  # None is any run of spaces
_MARKS = {"point": ".", "comma": ","}
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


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
        line = re.sub(r"\s+(?=[(\[])", "", " ".join(line.split()))  # a unit stays with its name
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _roles(cells: list[str]) -> dict[str, list[tuple[int, str]]]:
    """For each kind of column, the place and unit of every heading that names it."""
    found: dict[str, list[tuple[int, str]]] = {}
    for place, cell in enumerate(cells):
        for role, names in _NAMES.items():
            if match := re.fullmatch(f"(?:{names}){_UNIT}", cell.strip("'"), re.IGNORECASE):
                unit = match["bracketed"] or match["bare"] or ""
                found.setdefault(role, []).append((place, unit.strip().lower()))
    return found


def _header(lines: list[str]) -> tuple[int, str | None, list[str]]:
    """The index of the line that names the columns, its delimiter and its cells."""
    best: tuple[int, str | None, list[str]] = (0, ",", [])
    most = 0
    for index, line in enumerate(lines[:200]):
        for delimiter in _DELIMITERS:
            cells = _split(line.lstrip("#% "), delimiter)
            score = sum(role != "std" for role in _roles(cells))
            following = next((text for text in lines[index + 1 :] if re.search(r"\w", text)), "")
            is_restated = len(_roles(_split(following.lstrip("#% "), delimiter))) >= 5
            if score > most and not is_restated:
                best, most = (index, delimiter, cells), score
    if most < 2:
        raise CommandError("no line names the columns. Start the table with: sx,sz,rx,rz,time")
    return best


def _columns(line: int, headings: list[str]) -> tuple[dict[str, int], str]:
    """Where each column is, and the unit of time."""
    roles = _roles(headings)
    for role, places in roles.items():
        if len(places) > 1:
            names = " and ".join(repr(headings[place]) for place, _ in places)
            raise CommandError(f"line {line}: {names} could each be the {role}. Keep one.")
    if missing := [role for role in (*_POSITIONS, "time") if role not in roles]:
        raise CommandError(
            f"line {line}: no column is named {' or '.join(missing)}, among {headings}."
        )
    units = {role: places[0][1] for role, places in roles.items()}
    if len({units[role] for role in _POSITIONS} - {""}) > 1:
        raise CommandError(f"line {line}: sx, sz, rx and rz have different units. Use one.")
    return {role: places[0][0] for role, places in roles.items()}, units["time"]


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
        raise CommandError(f"line {cell.line}: {cell.column} is missing.")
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


def _table(text: str, decimal: str | None) -> Picks:
    lines = re.split(r"\r*\n|\r", text.replace("\u2212", "-").replace("\ufeff", "").rstrip("\x1a"))
    first, delimiter, headings = _header(lines)
    places, unit = _columns(first + 1, headings)
    cells = []
    for number, line in enumerate(lines[first + 1 :], first + 2):
        row = _split(line, delimiter)
        if not row or row == headings or re.match(r"\s*(%|#(?![A-Z/0]+[!?]?([,;\t]|$)))", line):
            continue
        if len(row) > len(headings) or (delimiter is None and len(row) < len(headings)):
            raise CommandError(
                f"line {number}: there are {len(row)} values for the {len(headings)} columns of "
                f"line {first + 1}."
            )
        row += [""] * len(headings)
        cells += [_Cell(number, role, row[place]) for role, place in places.items()]
    if not cells:
        raise CommandError(f"line {first + 1} names the columns, but no picks follow.")
    mark = _MARKS[decimal] if decimal else _decimal_mark(cells, delimiter)
    values = np.array([_number(cell, mark) for cell in cells]).reshape(-1, len(places))
    column = dict(zip(places, values.T, strict=True))
    sources, receivers = (np.c_[column[f"{end}x"], column[f"{end}z"]] for end in "sr")
    if (same := np.all(sources == receivers, axis=1)).any():
        line_number = cells[int(np.argmax(same)) * len(places)].line
        raise CommandError(f"line {line_number}: the source and the receiver are in one place.")
    return Picks(sources, receivers, column["time"], column.get("std"), unit)


def read_picks(path: Path, decimal: str | None = None) -> Picks:
    try:
        return _table(_decoded(path.read_bytes()), decimal)
    except OSError as error:
        raise CommandError(f"Cannot read {path}: {error.strerror}.") from None
    except CommandError as error:
        raise CommandError(f"{path}: {error}") from None
