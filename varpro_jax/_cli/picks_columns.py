"""Which column of a table of picks is which, and in what unit."""

import re
from typing import NamedTuple

from varpro_jax._cli.machine import CommandError

POSITIONS = ("sx", "sz", "rx", "rz")
_ENDS = {"s": "s|src|source|shot", "r": "r|rec|rcv|receiver"}
_AXES = {"x": "x", "z": "z|depth"}
_NAMES = {
    **{
        end + axis: f"(?:{ends})[ _.-]?(?:{axes})|(?:{axes})[ _.-]?(?:{ends})"
        for end, ends in _ENDS.items()
        for axis, axes in _AXES.items()
    },
    "time": "t|tt|times?|travel[ _]?times?|picks?",
    "std": "std|sd|sigma|err|error|uncertainty",
}
_KNOWN_UNIT = (
    r"[kcm]?m|ft|feet|in|(?:kilo|centi|milli)?met(?:er|re)s?"
    r"|(?:[munpµμ]|milli|micro|nano)?(?:s|secs?|seconds?)"
)
_BRACKETED = r"[(\[](?P<bracketed>.*)[)\]]"
_UNIT = rf"(?:[ _/]*{_BRACKETED}|[ _/]+(?P<bare>\w{{1,2}}|{_KNOWN_UNIT}))?"

Names = dict[str, str]  # the heading that the user gave for a role; empty to ignore the column


class Column(NamedTuple):
    place: int
    unit: str


def parse_names(text: str | None) -> Names:
    """The option `--columns`, as in "sx=East,time=First break"."""
    names: Names = {}
    # A comma that no role follows is part of a heading.
    for entry in re.split(r",(?=\s*\w+\s*=)", text) if text else ():
        role, equals, heading = (part.strip() for part in entry.partition("="))
        role = role.lower()
        if not equals or role not in _NAMES or not (heading or role == "std"):
            raise CommandError(
                f"--columns takes ROLE=HEADING, as in sx=East,time=Arrival, where a role is one of "
                f"{', '.join(_NAMES)}. Got {entry!r}."
            )
        if role in names:
            raise CommandError(f"--columns names {role} twice.")
        names[role] = heading
    return names


def _matches(pattern: str, headings: list[str], with_unit: bool = True) -> list[Column]:
    whole = f"(?:{pattern}){_UNIT if with_unit else ''}"
    found = []
    for place, heading in enumerate(headings):
        heading = " ".join(heading.strip("'*`").split())
        if match := re.fullmatch(whole, heading, re.IGNORECASE):
            unit = match["bracketed"] or match["bare"] if with_unit else _unit_in(heading)
            found.append(Column(place, (unit or "").strip().lower()))
    return found


def _unit_in(heading: str) -> str:
    match = re.search(rf"(?:{_BRACKETED}|[ _/](?P<bare>{_KNOWN_UNIT}))$", heading)
    return (match["bracketed"] or match["bare"]) if match else ""


def candidates(headings: list[str], names: Names) -> dict[str, list[Column]]:
    """For each role, every column whose heading names it. The user's names come first."""
    found = {}
    for role, heading in names.items():
        pattern = r"\s*".join(map(re.escape, heading.split()))
        if heading:
            found[role] = _matches(pattern, headings, False) or _matches(pattern, headings)
    taken = {column.place for columns in found.values() for column in columns}
    for role, pattern in _NAMES.items():
        if role not in names:
            found[role] = [c for c in _matches(pattern, headings) if c.place not in taken]
    return {role: found[role] for role in _NAMES if found.get(role)}


def find_columns(line: int, headings: list[str], names: Names) -> dict[str, Column]:
    """The one column of each role, from the headings on this line."""
    found = candidates(headings, names)
    for role, heading in names.items():
        if heading and role not in found:
            raise CommandError(f"line {line}: no column is named {heading!r}, among {headings}.")
    for role, columns in found.items():
        if len(columns) > 1:
            both = " and ".join(repr(headings[column.place]) for column in columns)
            raise CommandError(
                f"line {line}: {both} could each be the {role}. Choose with --columns {role}=NAME."
            )
    if missing := [role for role in (*POSITIONS, "time") if role not in found]:
        raise CommandError(
            f"line {line}: no column is named {' or '.join(missing)}, among {headings}. Say which "
            f"with --columns {','.join(f'{role}=NAME' for role in missing)}."
        )
    chosen = {role: columns[0] for role, columns in found.items()}
    if len({column.place for column in chosen.values()}) < len(chosen):
        raise CommandError(f"line {line}: --columns gives one column two roles.")
    return _checked(line, chosen)


def _checked(line: int, columns: dict[str, Column]) -> dict[str, Column]:
    if len({columns[role].unit for role in POSITIONS} - {""}) > 1:
        raise CommandError(f"line {line}: sx, sz, rx and rz have different units. Use one.")
    return columns


def with_units(line: int, row: list[str], columns: dict[str, Column]) -> dict[str, Column] | None:
    """The columns with the units in this row, or None if it is not a row of units."""
    cells = {role: row[column.place] for role, column in columns.items()}
    is_unit = re.compile(rf"{_BRACKETED}|{_KNOWN_UNIT}|-", re.IGNORECASE).fullmatch
    if any(re.search(r"\d", c) for c in cells.values()) or not any(map(is_unit, cells.values())):
        return None
    units = {role: cell.strip("()[]- ").lower() for role, cell in cells.items()}
    for role, column in columns.items():
        if units[role] and column.unit and units[role] != column.unit:
            raise CommandError(
                f"line {line}: {role} is in {units[role]}, but its heading says {column.unit}."
            )
    named = {role: Column(c.place, units[role] or c.unit) for role, c in columns.items()}
    return _checked(line, named)
