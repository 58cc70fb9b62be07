"""A text file as rows of cells, whatever its delimiter and decimal mark."""

import csv
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomocal.errors import InputError

_UNIT = r"°|deg(?:rees?)?|rad(?:ians?)?"
_NUMBER = re.compile(rf"'?([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?) ?(?:{_UNIT})?", re.I)
_GROUPED = re.compile(r"([+-]?\d{1,3})([ ,.'])(\d{3}(?:\2\d{3})*)(?!\2)([.,]\d+)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([ ,.'])\d{3}")
_MISSING = re.compile(r"[+-]?(nan|inf(inity)?)|#?n/?a|null|none|#[a-z/0]+[!?]", re.I)
_DECORATION = re.compile(r'[\s,;|"\[\]]*|"?sep=."?|```\w*|[\s|:=-]{3,}')
_LONGEST_CELL = 100_000


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """`above` holds the titles, headings and comments before the `data`."""

    above: list[Row]
    data: list[Row]
    delimiter: str


def number(cell: str) -> float | None:
    """
    >>> number("-1,5°"), number("1.260,5"), number("twelve")
    (-1.5, 1260.5, None)
    """
    if grouped := _GROUPED.fullmatch(cell):
        cell = grouped[1] + grouped[3].replace(grouped[2], "") + grouped[4]
    match = _NUMBER.fullmatch(cell)
    return float(match[1].lower().replace(",", ".").replace("d", "e")) if match else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those of the numbers in which they cannot set off thousands."""
    certain = (cell for cell in cells if not _THOUSANDS.fullmatch(cell))
    return {marks[-1] for cell in certain if (marks := re.findall(r"[.,]", cell))}


def ungrouped(cell: str, decimal_marks: Collection[str]) -> str:
    """
    >>> ungrouped("1,300", {"."}), ungrouped("1,300", {","})
    ('1300', '1,300')
    """
    match = _THOUSANDS.fullmatch(cell)
    return cell.replace(match[1], "") if match and match[1] not in decimal_marks else cell


def without_thousands_marks(cells: list[str]) -> list[str]:
    """`1,300` alone is 1.3. It is 1300 beside `2.5`, or where only that keeps a list in order."""
    marks = decimal_marks(cells)
    joined = [ungrouped(cell, marks) for cell in cells]
    if marks or any((match := _THOUSANDS.fullmatch(cell)) and match[1] in " '" for cell in cells):
        return joined
    as_decimals, as_thousands = ([number(cell) or 0.0 for cell in c] for c in (cells, joined))
    return joined if is_monotonic(as_thousands) and not is_monotonic(as_decimals) else cells


def is_word(cell: str) -> bool:
    """Text, as opposed to a number, a mistyped one or the mark of a missing one."""
    return any(map(str.isalpha, cell)) and number(cell) is None and not _MISSING.fullmatch(cell)


def is_index(values: Sequence[float]) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_monotonic(values: Sequence[float]) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def table_of(path: Path, text: list[str], has_columns: bool) -> Table:
    """`has_columns` settles whether `3,15` is two cells."""
    numbered = enumerate(text, start=1)
    lines = {n: line for n, line in numbered if not _DECORATION.fullmatch(line.strip())}
    comments = {n: line.lstrip("#%/ \t") for n, line in lines.items() if _is_comment(line)}
    content = {n: re.sub(r"\s#\s.*", "", line) for n, line in lines.items() if n not in comments}
    delimiter = _delimiter(path, list(content.values()), has_columns)
    rows = [Row(n, _split(line, delimiter)) for n, line in content.items()]
    first = _first_data_row(path, rows)
    above = [
        Row(n, _split(text, delimiter)) for n, text in comments.items() if n < rows[first].line
    ]
    above += rows[:first]
    repeated = {tuple(row.cells) for row in above}
    return Table(
        above, [row for row in rows[first:] if tuple(row.cells) not in repeated], delimiter
    )


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not _MISSING.match(line.strip())


def _split(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"^\s*\[(?=[\s\d+.-])|(?<=[\s\d.])\]\s*$", "", line)
    line = re.sub(rf"(?<=\d) ({_UNIT})(?![a-z])", r"\1", line, flags=re.I)
    if delimiter == " ":
        line = " ".join(line.split())
    cells = line.split(delimiter)
    if '"' in line and len(line) < _LONGEST_CELL:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _delimiter(path: Path, lines: list[str], has_columns: bool) -> str:
    """Judged on the lines with numbers, since titles may hold anything."""
    with_digits = [
        re.sub(r'"[^"]*"', '""', line).strip() for line in lines if re.search(r"\d", line)
    ]
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line for line in with_digits) > len(with_digits):
            return delimiter
    wordless = [
        line
        for line in with_digits
        if not any(map(is_word, re.split(r"[\s,]+", re.sub(_UNIT, "", line))))
    ]
    data = wordless if 2 * len(wordless) >= len(with_digits) else with_digits
    if not any("," in line for line in data):
        return " "
    words = (word for line in data for word in _split(line, " ") if "," in word)
    if any(word.endswith(",") or not _NUMBER.fullmatch(word) for word in words):
        return ","
    if not all(re.fullmatch(r"[+-]?\d+,\d+", line) for line in data):
        return " "
    # `index,angle` heads two columns, but `Angle, degrees` heads one.
    headings = [line.split(",") for line in lines[: len(lines) - len(data)][-1:]]
    if any(len(h) == 2 and not re.fullmatch(rf" (in )?({_UNIT})\s*", h[1], re.I) for h in headings):
        return ","
    return "," if has_columns or _pairs_are_columns(path, data) else " "


def _pairs_are_columns(path: Path, lines: list[str]) -> bool:
    """Whether lines such as `3,15` hold an index and an angle rather than a decimal comma."""
    before, after = zip(*(line.split(",") for line in lines), strict=True)
    if len(set(after)) == 1 or any(len(digits) > 1 and digits[0] == "0" for digits in after):
        return False
    if not is_index([float(digits) for digits in before]):
        return False
    if is_monotonic([float(digits) for digits in after]):
        return True
    raise InputError(
        f"{path}: {lines[1]!r} could be a decimal number, or an index and an angle. "
        "Write decimals with a point, or set angle_column=1 for the second column."
    )


def _first_data_row(path: Path, rows: list[Row]) -> int:
    """The first row that starts as most do; a heading or a `key value` line starts with a word."""
    numeric = [row for row in rows if any(number(cell) is not None for cell in row.cells)]
    if not numeric:
        raise InputError(f"{path} holds no numbers. It should list one angle for each view.")
    usual = numeric[len(numeric) // 2]
    column = next(k for k, cell in enumerate(usual.cells) if number(cell) is not None)

    def is_data(row: Row) -> bool:
        if row.cells == ["", "0"]:  # How pandas heads an unnamed series.
            return False
        if len(row.cells) == len(usual.cells) and number(row.cell(column)) is not None:
            return True
        placeholders = all(cell in ("", "-", "°") for cell in row.cells)
        return not (placeholders or any(map(is_word, row.cells)))

    return next((index for index, row in enumerate(rows) if is_data(row)), 0)
