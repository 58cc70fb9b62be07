"""Settings files as Windows programs write them: any code page, and any locale's numbers."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans.angles.text import read_lines

_LOGGED = re.compile(r"\s*(\d+)\s*[:;\s]\s*([-+]?[\d.,]+(?:[eE][-+]?\d+)?)(?:[;\s]|$)")


def settings_lines(path: Path) -> list[str]:
    return read_lines(path, "a settings file", "Copy it again.")


def to_number(text: str) -> float:
    """The last mark is the decimal one. NaN for anything else.

    >>> to_number("1.127,464"), to_number("1,127.464"), to_number("33,9"), to_number("1 127,5")
    (1127.464, 1127.464, 33.9, 1127.5)
    """
    *groups, decimals = re.split("[.,]", re.sub(r"[\s'’]", "", text))
    try:
        number = float("".join(groups) + "." * bool(groups) + decimals)
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


@dataclass(frozen=True)
class Entries:
    """By section and key, in lower case. A key without a section finds the first of its name."""

    path: Path
    values: dict[tuple[str, str], str]

    @classmethod
    def read(cls, path: Path, separator: str = "=") -> "Entries":
        section, values = "", dict[tuple[str, str], str]()
        for line in map(str.strip, settings_lines(path)):
            key, found, value = line.partition(separator)
            if line.startswith("[") and line.endswith("]"):
                section = _plain(line[1:-1])
            elif found:
                for within in (section, ""):
                    values.setdefault((within, _plain(key)), value.strip().strip('"'))
        return cls(path, values)

    def text(self, key: str, section: str = "") -> str:
        return self.values.get((_plain(section), _plain(key)), "")

    def optional(self, key: str, section: str = "") -> float | None:
        return self.number(key, section) if self.text(key, section) else None

    def number(self, key: str, section: str = "") -> float:
        if math.isnan(number := to_number(text := self.text(key, section))):
            problem = f"gives {key} as {text[:40]!r}" if text else f"lacks {key}"
            raise InputError(f"{self.path} {problem}. It may be cut short; copy it again.")
        return number

    def positive(self, key: str, section: str = "") -> float:
        if (number := self.number(key, section)) <= 0:
            raise InputError(f"{self.path} gives {key} as {number:g}, but it must be positive.")
        return number

    def count(self, key: str, section: str = "") -> int:
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text := self.text(key, section)):
            return int(re.sub("[.,]", "", text))
        return math.ceil(self.positive(key, section))

    def shape(self, rows: str, columns: str) -> tuple[int, int] | None:
        return (
            (self.count(rows), self.count(columns))
            if self.text(rows) and self.text(columns)
            else None
        )


def logged_angles(path: Path | None, heading: str) -> NDArray[np.float64] | None:
    """The second column of a table whose lines start with 1, 2, 3, … after its `heading`."""
    if path is None:
        return None
    lines = read_lines(path)
    first = next((k + 1 for k, line in enumerate(lines) if heading in line.casefold()), 0)
    rows = [match for line in lines[first:] if (match := _LOGGED.match(line))]
    angles = np.array([to_number(row[2]) for row in rows])
    if np.isnan(angles).any() or (np.diff([int(row[1]) for row in rows]) != 1).any():
        raise InputError(f"{path} has a damaged or missing line. Mend it, or move it away.")
    return np.unwrap(angles, period=360)


def beside(path: Path, *names: str) -> Path | None:
    """The first of these files in the folder of `path`, in any letter case."""
    files = {one.name.casefold(): one for one in path.parent.iterdir()}
    return next((files[name.casefold()] for name in names if name.casefold() in files), None)


def _plain(key: str) -> str:
    return "".join(key.casefold().split())
