"""Angles in a text file: a column, one line, or a table with a heading and other columns."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomocal.errors import InputError
from tomocal.scans.raw import Angles
from tomocal.scans.text import read_lines

_UNIT = r"°|deg(?:rees?)?|rad(?:ians?)?"
_NUMBER = re.compile(rf"'?([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?) ?({_UNIT})?", re.I)
_MISSING = re.compile(r"[+-]?(nan|inf(inity)?)|#?n/?a|null|none|#[a-z/0]+[!?]", re.I)
_ANGLE_NAME = re.compile(r"angle|angul|theta|θ|tilt|rot|omega|phi|winkel|°|deg|(?<![a-z])rad", re.I)
_INDEX_NAME = re.compile(r"index|idx|number|(?<![a-z])(id|no|nr)(?![a-z])", re.I)


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def has_number(self) -> bool:
        return any(_NUMBER.fullmatch(cell) for cell in self.cells)


def read_angle_table(path: Path, column: str | int | None = None) -> Angles:
    """`column` is a heading, or a position counted from 0."""
    lines = {
        number: line
        for number, line in enumerate(read_lines(path), start=1)
        if line.strip(' \t,;|"[]') and not re.fullmatch(r'"?sep=."?', line.strip())
    }
    comments = {n: line for n, line in lines.items() if _is_comment(line)}
    content = {n: re.sub(r"\s+#\s.*", "", line) for n, line in lines.items() if n not in comments}
    delimiter = _delimiter(path, list(content.values()), column)
    rows = [_Row(number, _split(line, delimiter)) for number, line in content.items()]
    first = _first_data_row(path, rows)
    above = [_Row(n, _split(line.lstrip("#%/ "), delimiter)) for n, line in comments.items()]
    above = [row for row in (*above, *rows[:first]) if row.line < rows[first].line]
    data = [row for row in rows[first:] if all(row.cells != other.cells for other in above)]
    if listed := _as_one_list(data):
        data = listed
    width = max(len(row.cells) for row in data)
    headings = [
        " ".join(row.cell(k) for row in above if len(row.cells) == width).strip()
        for k in range(width)
    ]
    chosen = _choose_column(path, data, headings, column)
    parsed = [_parse(path, row, chosen) for row in data]
    title = " ".join(cell for row in above for cell in row.cells)
    units = {unit for _, unit in parsed if unit}
    if len(units) > 1:
        raise InputError(f"{path} mixes degrees and radians. Give every angle in one unit.")
    unit = units.pop() if units else _unit_in(headings[chosen] or title)
    source = str(path) if width == 1 else f"{path}, column {headings[chosen] or chosen}"
    return Angles(np.array([value for value, _ in parsed]), source, unit)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not _MISSING.fullmatch(line.strip())


def _split(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"^\s*\[(?=[\s\d+.-])|(?<=[\s\d.])\]\s*$", "", line)
    line = re.sub(rf"(?<=\d) ({_UNIT})(?![a-z])", r"\1", line, flags=re.I)
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    cells = (
        [
            cell.strip()
            for cell in next(
                csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True)
            )
        ]
        if '"' in line
        else _split_plain(line, delimiter)
    )
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_plain(line: str, delimiter: str) -> list[str]:
    return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]


def _delimiter(path: Path, lines: list[str], column: str | int | None) -> str:
    numeric = [line.strip(" ") for line in lines if re.search(r"\d", line)]
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in numeric]
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line.strip() for line in unquoted) > len(unquoted):
            return delimiter
    data = [
        line for line in unquoted if not re.search(r"[a-cf-z]{2}", re.sub(_UNIT, "", line), re.I)
    ]
    data = data or unquoted
    if not any("," in line for line in data):
        return " "
    if not all(_NUMBER.fullmatch(word) for line in data for word in _split(line, " ")):
        return ","
    if any(re.search(r"\d,(\s|$)", line) for line in data):
        return ","
    if not all(re.fullmatch(r"[+-]?\d+,\d+", line.strip()) for line in data):
        return " "
    heading = [line for line in lines[: len(lines) - len(data)] if not _NUMBER.match(line)][-1:]
    if heading and len(_split(heading[0], ",")) == 2 and not _unit_only(heading[0].split(",")[-1]):
        return ","
    return "," if column is not None or _pairs_are_columns(path, data) else " "


def _unit_only(text: str) -> bool:
    return bool(re.fullmatch(rf"\s*(in )?({_UNIT})\s*", text, re.I)) and text.startswith(" ")


def _pairs_are_columns(path: Path, lines: list[str]) -> bool:
    """Whether lines such as `3,15` hold an index and an angle rather than a decimal comma."""
    before, after = zip(*(line.strip().split(",") for line in lines), strict=True)
    if len(set(after)) == 1 or any(len(digits) > 1 and digits[0] == "0" for digits in after):
        return False
    if not _is_index([float(digits) for digits in before]):
        return False
    steps = np.diff([float(digits) for digits in after])
    if (steps > 0).all() or (steps < 0).all():
        return True
    raise InputError(
        f"{path}: {lines[1].strip()!r} could be a decimal number, or an index and an angle. "
        "Write decimals with a point, or set angle_column=1 for the second column."
    )


def _first_data_row(path: Path, rows: list[_Row]) -> int:
    """Rows above the data are titles, headings and `key value` lines."""
    numeric = [index for index, row in enumerate(rows) if row.has_number]
    if not numeric:
        raise InputError(f"{path} holds no numbers. It should list one angle for each view.")
    kinds = [tuple(bool(_NUMBER.fullmatch(cell)) for cell in row.cells) for row in rows]
    usual = kinds[numeric[len(numeric) // 2]]
    for index, row in enumerate(rows):
        words = [c for c in row.cells if c and not (_NUMBER.fullmatch(c) or _MISSING.fullmatch(c))]
        if kinds[index] == usual or not words:
            return index
    raise AssertionError("the usual row is one of the rows")


def _as_one_list(data: list[_Row]) -> list[_Row]:
    """One line of angles, or many to a line as NumPy prints them; otherwise nothing."""
    if len(data) == 1:
        cells = data[0].cells
        labelled = not (_NUMBER.fullmatch(cells[0]) or _MISSING.fullmatch(cells[0]))
        return [_Row(data[0].line, [cell]) for cell in cells[labelled:]]
    cells = [cell for row in data for cell in row.cells]
    if len(data[0].cells) < 4 or not all(_NUMBER.fullmatch(cell) for cell in cells):
        return []
    steps = np.diff([_value(cell) for cell in cells])
    if (steps > 0).all() or (steps < 0).all():
        return [_Row(row.line, [cell]) for row in data for cell in row.cells]
    return []


def _choose_column(
    path: Path, data: list[_Row], headings: list[str], wanted: str | int | None
) -> int:
    names = ", ".join(heading or str(k) for k, heading in enumerate(headings))
    if wanted is not None:
        for k, heading in enumerate(headings):
            if str(wanted).casefold() in (heading.casefold(), str(k)):
                return k
        raise InputError(f"{path} has no column {wanted!r}. Set angle_column to one of: {names}.")
    numbers = {
        k: [_value(row.cell(k)) for row in data if _NUMBER.fullmatch(row.cell(k))]
        for k in range(len(headings))
    }
    numeric = [k for k, values in numbers.items() if values]
    named = [k for k in numeric if _ANGLE_NAME.search(headings[k])]
    varying = [k for k in numeric if len(set(numbers[k])) > 1]
    for candidates in (
        numeric,
        [k for k in numeric if headings[k] == "angle_deg"],
        [k for k in named if not _INDEX_NAME.search(headings[k])],
        [k for k in named if k in varying and not _is_index(numbers[k])],
        numeric[1:] if _is_index(numbers[numeric[0]]) else [],
        [k for k in varying if not _is_index(numbers[k])]
        if len(numeric) == 2 == len(varying)
        else [],
    ):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(
        f"{path} has several columns that could be the angles. Set angle_column to one of: {names}."
    )


def _is_index(values: list[float]) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _value(cell: str) -> float:
    match = _NUMBER.fullmatch(cell)
    assert match
    return float(match[1].lower().replace(",", ".").replace("d", "e"))


def _parse(path: Path, row: _Row, column: int) -> tuple[float, str | None]:
    cell = row.cell(column)
    match = _NUMBER.fullmatch(cell)
    if not match:
        found = repr(cell[:40]) if cell else "an empty cell"
        raise InputError(
            f"{path}, line {row.line}: {found} is not an angle. Give one number for each view."
        )
    return _value(cell), _unit_in(match[2] or "")


def _unit_in(text: str) -> str | None:
    degrees = re.search(r"°|(?<![a-z])(deg(rees?)?|grad)(?![a-z])", text, re.I)
    radians = re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", text, re.I)
    if bool(degrees) == bool(radians):
        return None
    return "degrees" if degrees else "radians"
