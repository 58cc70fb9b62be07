"""A scanner's log of its angles: a table with a numbered row for each image."""

import re
import statistics
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans.angles.table import angles_in_column
from tomocal.scans.angles.text import read_lines
from tomocal.scans.angles.text_table import Row, Table, is_word, number, table_of, ungrouped

_LONGEST_LINE = 2000
_COUNTER = re.compile(r"proj|imgnr", re.I)
_REMEDY = "Mend it, or move it away."


def logged_angles(path: Path | None, heading: str) -> NDArray[np.float64] | None:
    """The column with this word in its `heading`, or else the second. Empty if there is none."""
    if path is None:
        return None
    lines = [_plain(path, n, line) for n, line in enumerate(read_lines(path), start=1)]
    # What stands above the heading may be a table of its own.
    first = next((k for k, line in enumerate(lines) if _is_heading(line, heading)), 0)
    if not any(re.search(r"\d", line) for line in lines[first:] if not _is_heading(line, heading)):
        return np.empty(0)
    table = table_of(path, [""] * first + lines[first:], has_columns=True)
    data, (counter, column) = table.data, _columns(table, heading)
    while data and is_word(data[-1].cell(counter)):
        data = data[:-1]
    _check_rows(path, data, counter)
    return np.unwrap(angles_in_column(path, data, column), period=360)


def _plain(path: Path, line_number: int, line: str) -> str:
    if len(line) > _LONGEST_LINE:
        raise InputError(
            f"{path}, line {line_number}: {len(line):,} characters are too many for a log of "
            f"angles. {_REMEDY}"
        )
    line = re.sub(r'^\s*"?(\d+)\s*:\s*([^"]*)"?', r"\1\t\2", line)
    return line.rstrip(",; ") if "\t" in line else line


def _is_heading(line: str, heading: str) -> bool:
    return heading in line.casefold()


def _columns(table: Table, heading: str) -> tuple[int, int]:
    """Of the images' numbers and of the angles."""
    width = max(len(row.cells) for row in table.data)
    for row in reversed(table.above):
        angles = [k for k, cell in enumerate(row.cells) if _is_heading(cell, heading)]
        counters = [k for k, cell in enumerate(row.cells) if _COUNTER.search(cell)]
        if angles and 1 < len(row.cells) <= width:
            others = [k for k in (*counters, 0, 1) if k != angles[0]]
            return others[0], angles[0]
    return 0, 1


def _check_rows(path: Path, data: list[Row], counter: int) -> None:
    """A lost cell would move the next column into its place, and a lost row every later angle."""
    if not data:
        return
    width = statistics.median_high(len(row.cells) for row in data)
    start = 0 if number(data[0].cell(counter)) == 0 else 1
    for expected, row in enumerate(data, start):
        cell = row.cell(counter)
        if expected not in (number(cell), number(ungrouped(cell, ()))):
            raise InputError(
                f"{path}, line {row.line}: this should be image {expected}, not {cell[:40]!r}. "
                f"{_REMEDY}"
            )
        if len(row.cells) < width:
            raise InputError(f"{path}, line {row.line}: a value is missing. {_REMEDY}")
