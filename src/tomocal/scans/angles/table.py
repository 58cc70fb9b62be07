"""Angles in a text file: a column, one line, or a table with a heading and other columns."""

import re
from pathlib import Path

import numpy as np

from tomocal.errors import InputError
from tomocal.scans.angles.text import read_lines
from tomocal.scans.angles.text_table import (
    Row,
    Table,
    is_index,
    is_monotonic,
    is_word,
    number,
    table_of,
    without_thousands_marks,
)
from tomocal.scans.raw import Angles

_ANGLE_NAME = re.compile(r"angle|angul|theta|θ|tilt|winkel|(?<![a-z])(rot|omega|phi)", re.I)
_INDEX_NAME = re.compile(r"index|idx|number|(?<![a-z])(id|no|nr)(?![a-z])", re.I)


def read_angle_table(path: Path, column: str | int | None = None) -> Angles:
    """`column` is a heading, or a position counted from 0."""
    table = table_of(path, read_lines(path), has_columns=column is not None)
    data = _as_one_list(table.data) or table.data
    headings = _headings(table, max(len(row.cells) for row in data))
    chosen = (
        _choose_column(path, data, headings) if column is None else _find(path, headings, column)
    )
    values = angles_in_column(path, data, chosen)
    units = {_unit_in(row.cell(chosen)) for row in data} - {None}
    if len(units) > 1:
        raise InputError(f"{path} mixes degrees and radians. Give every angle in one unit.")
    title = " ".join(cell for row in table.above for cell in row.cells)
    unit = units.pop() if units else _unit_in(headings[chosen] or title)
    source = str(path) if len(headings) == 1 else f"{path}, column {headings[chosen] or chosen}"
    return Angles(np.array(values), source, unit)


def angles_in_column(path: Path, data: list[Row], column: int) -> list[float]:
    cells = without_thousands_marks([row.cell(column) for row in data])
    return [_angle(path, row.line, cell) for row, cell in zip(data, cells, strict=True)]


def _as_one_list(data: list[Row]) -> list[Row]:
    """One line of angles, or many to a line as NumPy prints them; otherwise nothing."""
    cells = [Row(row.line, [cell]) for row in data for cell in row.cells]
    while cells and not cells[-1].cell(0):
        cells.pop()
    if len(data) == 1:
        return cells[is_word(cells[0].cell(0)) :]
    cells = [row for row in cells if row.cell(0)]
    values = [value for row in cells if (value := number(row.cell(0))) is not None]
    wrapped = sum(map(bool, data[0].cells)) >= 4 and len(values) == len(cells)
    return cells if wrapped and is_monotonic(values) else []


def _headings(table: Table, width: int) -> list[str]:
    """Spaces split a title into any number of words, so only an exact count heads their columns."""
    rows = [row for row in table.above if len(row.cells) == width]
    if table.delimiter != " " and table.above and len(table.above[-1].cells) != width:
        rows = table.above[-1:] if len(table.above[-1].cells) > 1 else rows
    return [" ".join(row.cell(k) for row in rows).strip() for k in range(width)]


def _choose_column(path: Path, data: list[Row], headings: list[str]) -> int:
    columns = range(len(headings))
    numbers = [[v for row in data if (v := number(row.cell(k))) is not None] for k in columns]
    numeric = [k for k in columns if numbers[k]]
    counters = [k for k in numeric if is_index(numbers[k])]
    varying = [k for k in numeric if k not in counters and len(set(numbers[k])) > 1]
    named = [k for k in columns if _ANGLE_NAME.search(headings[k]) or _unit_in(headings[k])]
    after_counter = numeric[1:] if numeric[0] in counters else []
    # Beside an empty column, a counter is more likely to have lost its angles than to be them.
    lone = [] if counters and not any(row.cell(columns[-1]) for row in data) else numeric
    for candidates in (
        [k for k in columns if headings[k] == "angle_deg"],
        [k for k in named if not _INDEX_NAME.search(headings[k])],
        [k for k in named if k in varying],
        lone,
        [] if named else after_counter,
        varying if len(numeric) == len(counters) + 1 else [],
    ):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(
        f"It is not clear which column of {path} holds the angles. "
        f"Set angle_column to one of: {_names(headings)}."
    )


def _find(path: Path, headings: list[str], wanted: str | int) -> int:
    for k, heading in enumerate(headings):
        if str(wanted).casefold() in (heading.casefold(), str(k)):
            return k
    raise InputError(
        f"{path} has no column {wanted!r}. Set angle_column to one of: {_names(headings)}."
    )


def _names(headings: list[str]) -> str:
    return ", ".join(heading[:40] or str(k) for k, heading in enumerate(headings[:20]))


def _angle(path: Path, line: int, cell: str) -> float:
    if (value := number(cell)) is None or not np.isfinite(value):
        found = repr(cell[:40]) if cell else "an empty cell"
        raise InputError(
            f"{path}, line {line}: {found} is not an angle. Give one number for each view."
        )
    return value


def _unit_in(text: str) -> str | None:
    degrees = re.search(r"°|(?<![a-z])(deg(rees?)?|grad)(?![a-z])", text, re.I)
    radians = re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", text, re.I)
    if bool(degrees) == bool(radians):
        return None
    return "degrees" if degrees else "radians"
