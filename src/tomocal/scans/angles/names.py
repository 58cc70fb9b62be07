"""The numbers in the file names of a series: its counter, and perhaps its angles."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.scans.raw import Angles, Naming

NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d+)?")
BY_ANGLE = "the order of their angles"

_ANGLE_BEFORE = re.compile(r"(angle|tilt|theta|(?<![a-z])(ang|rot|omega|phi|deg))[\W_]*$")
_UNIT_AFTER = re.compile(r"[ _]?(°|deg(rees?)?|grad|rad(ians?)?)(?![a-z])")
_OTHER_BEFORE = re.compile(r"(?<![a-z])(time|exp|exposure|energy|temp|[txyz])[\W_]*$")
_OTHER_AFTER = re.compile(r"(m?s|sec|[mnu]m|k?ev|kv|[mu]a)(?![a-z])")
# Other ways to write signs and decimal points.
_RESPELLINGS = (
    ((r"−", "-"),),
    ((r"-([-+]?\d)", r"_\1"),),
    (
        (r"(?<![^\W_])(m|n|neg|minus)_?(?=\d)", "-"),
        (r"(?<![^\W_])(p|pos|plus)_?(?=\d)", "+"),
    ),
)
_PLACES = {1: "first", 2: "second", 3: "third", 4: "fourth"}
_LEAST_SPAN_DEG = 60


@dataclass(frozen=True, eq=False)
class _Column:
    """One number of the names that varies, with the text on either side."""

    values: NDArray[np.float64]
    before: str
    after: str
    is_decimal: bool

    @property
    def is_distinct(self) -> bool:
        return np.unique(self.values).size == self.values.size

    @property
    def counts(self) -> bool:
        """Whole numbers, nearly all in a row."""
        is_whole = not self.is_decimal and self.values.min() >= 0
        return is_whole and self.is_distinct and np.median(np.diff(np.sort(self.values))) == 1

    @property
    def unit(self) -> str | None:
        match = _UNIT_AFTER.match(self.after)
        return match and ("radians" if match[1].startswith("rad") else "degrees")

    @property
    def is_labelled(self) -> bool:
        return bool(self.unit or (_ANGLE_BEFORE.search(self.before) and not self.counts))


def read_names(paths: list[Path]) -> tuple[list[Path], Naming]:
    """`paths` come in natural order, and go in the likeliest: by counter, or else by angle."""
    columns = _columns(paths)
    angle = _angle_column(columns)
    others = [c for c in columns if c is not angle and c.is_distinct and not c.is_decimal]
    keys: dict[str, NDArray[np.float64]] = {}
    if len(columns) > 1:
        for column in sorted(others, key=lambda column: not column.counts):
            place = columns.index(column) + 1
            keys[f"the order of their {_PLACES.get(place, 'last')} varying number"] = column.values
    if angle is not None:
        keys[BY_ANGLE] = angle.values
    keys["natural order"] = np.arange(len(paths), dtype=np.float64)
    order = np.argsort(next(iter(keys.values())), kind="stable")
    naming = Naming({name: key[order] for name, key in keys.items()})
    if angle is not None:
        doubt = (
            f"The angles were read from the file names, such as {angle.values[order[-1]]:g} from "
            f"{paths[order[-1]].name}. Give angles=FILE or angle_range=[FIRST,LAST] if those "
            "numbers are something else."
        )
        angles = Angles(angle.values[order], "the file names", angle.unit)
        naming = replace(naming, angles=angles, doubt=None if angle.is_labelled else doubt)
    return [paths[k] for k in order], naming


def natural_key(path: Path) -> list[str | int]:
    parts = re.split(r"(\d+)", path.name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def plain_stems(paths: list[Path]) -> list[str]:
    """The names without their endings, with `m30` or `--30` as `-30` if that unites them."""

    def patterns(stems: list[str]) -> int:
        return len({NUMBER.sub("*", stem) for stem in stems})

    stems = [path.stem for path in paths]
    if len({m[1] for stem in stems if (m := re.search(r"(\d+)p\d", stem))}) > 2:
        stems = [re.sub(r"(?<=\d)p(?=\d)", ".", stem) for stem in stems]
    for rules in _RESPELLINGS:
        respelt = stems
        for spelling, plain in rules:
            respelt = [re.sub(spelling, plain, stem) for stem in respelt]
        stems = min(stems, respelt, key=patterns)
    return stems


def numbering_warnings(paths: list[Path], naming: Naming) -> list[str]:
    """A gap in the counter. Names that hold the angles need none."""
    columns = _columns(paths)
    if naming.angles is not None or not columns:
        return []
    steps = np.diff(next((c for c in columns if c.counts), columns[0]).values).round(9)
    return [
        f"The files are numbered unevenly, first between {paths[k].name} and "
        f"{paths[k + 1].name}. Check that none is missing or out of order."
        for k in np.flatnonzero(steps != np.median(steps))[:1]
    ]


def _columns(paths: list[Path]) -> list[_Column]:
    stems = [stem.casefold() for stem in plain_stems(paths)]
    rows = [NUMBER.findall(stem) for stem in stems]
    if len(set(map(len, rows))) > 1:
        return []
    texts = NUMBER.split(stems[0])
    columns = []
    for k, cells in enumerate(zip(*rows, strict=True)):
        values = np.array([float(cell.replace(",", ".")) for cell in cells])
        before, after = texts[k], texts[k + 1]
        if all(cell[0] == "-" for cell in cells) and not before.endswith(("_", " ", "=")):
            values = -values  # A hyphen, not a sign.
        if k + 1 < len(rows[0]) and after[:1] in "_ " and _ANGLE_BEFORE.search(after):
            after = ""  # In `007_deg_21`, the word labels the next number.
        if np.ptp(values) > 0:
            is_decimal = any(not cell.lstrip("+-").isdecimal() for cell in cells)
            columns.append(_Column(values + 0.0, before, after, is_decimal))
    return columns


def _angle_column(columns: list[_Column]) -> _Column | None:
    varied = [c for c in columns if np.unique(c.values).size >= max(3, c.values.size / 4)]
    has_counter = any(column.counts for column in columns)
    found = [c for c in varied if c.is_labelled] or [c for c in varied if _fits(c, has_counter)]
    return found[0] if len(found) == 1 else None


def _fits(column: _Column, has_counter: bool) -> bool:
    """Whether numbers with no label look like angles rather than counts, times or positions."""
    values, span = column.values, float(np.ptp(column.values))
    if column.counts or _OTHER_BEFORE.search(column.before) or _OTHER_AFTER.match(column.after):
        return False
    if values.min() < 0 < values.max():
        return _LEAST_SPAN_DEG / 2 <= span <= 720
    if span < _LEAST_SPAN_DEG or np.abs(values).max() > (3600 if column.is_decimal else 360):
        return False
    if column.is_decimal and np.abs(values).max() <= 720:
        return True
    step = np.median(np.diff(np.unique(values)))
    ends_a_turn = min(span % 180, -span % 180) <= 1.01 * step
    return bool(ends_a_turn or (has_counter and np.abs(values).max() <= 360))
