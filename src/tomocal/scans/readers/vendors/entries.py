"""Settings files as Windows programs write them: any code page, and any locale's numbers."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from tomocal.errors import InputError
from tomocal.scans.angles.text import read_lines
from tomocal.scans.angles.text_table import decimal_marks, number, ungrouped

# After one space, it may be part of a specimen's name.
_COMMENT = re.compile(r"(\t|  )[#;] .*")


def settings_lines(path: Path) -> list[str]:
    return read_lines(path, "a settings file", "Copy it again.")


@dataclass(frozen=True)
class Entries:
    """By section and key, in lower case. A key without a section finds the first of its name."""

    path: Path
    values: dict[tuple[str, str], list[str]]

    @classmethod
    def read(cls, path: Path, separator: str = "=") -> "Entries":
        section, values = "", dict[tuple[str, str], list[str]]()
        for line in settings_lines(path):
            # A spreadsheet may have added quotes and empty cells.
            line = _COMMENT.sub("", line).lstrip('" \t').rstrip('",; \t')
            key, found, value = line.partition(separator)
            if line.startswith("[") and line.endswith("]"):
                section = _plain(line[1:-1])
            elif found:
                stated = values.setdefault((section, _plain(key)), [])
                stated.append(value.strip('" \t'))
                values.setdefault(("", _plain(key)), stated)
        return cls(path, values)

    def text(self, key: str, section: str = "") -> str:
        first, *others = dict.fromkeys(self.values.get((_plain(section), _plain(key)), [""]))
        if others:
            raise InputError(
                f"{self.path} gives {key} as both {first[:40]!r} and {others[0][:40]!r}. Keep one."
            )
        return first

    def optional(self, key: str, section: str = "") -> float | None:
        return self.number(key, section) if self.text(key, section) else None

    def number(self, key: str, section: str = "") -> float:
        """The file's other numbers say whether `1,300` has a decimal comma."""
        text = self.text(key, section)
        value = number(ungrouped(text, self._decimal_marks or {".", ","}))
        if value is None or not math.isfinite(value):
            problem = f"gives {key} as {text[:40]!r}" if text else f"lacks {key}"
            raise InputError(f"{self.path} {problem}. It may be cut short; copy it again.")
        return value

    def positive(self, key: str, section: str = "") -> float:
        if (value := self.number(key, section)) <= 0:
            raise InputError(f"{self.path} gives {key} as {value:g}, but it must be positive.")
        return value

    def count(self, key: str, section: str = "") -> int:
        value = self.positive(key, section)
        if value % 1:
            value = number(ungrouped(self.text(key, section), set())) or value
        if value % 1:
            raise InputError(
                f"{self.path} gives {key} as {value:g}, but it must be a whole number."
            )
        return int(value)

    def optional_count(self, key: str, section: str = "") -> int | None:
        return self.count(key, section) if self.optional(key, section) else None

    def shape(self, rows: str, columns: str) -> tuple[int, int] | None:
        height, width = self.optional_count(rows), self.optional_count(columns)
        return (height, width) if height and width else None

    def aspect(self, height: str, width: str) -> float:
        return self.positive(height) / self.positive(width) if self.optional(height) else 1.0

    def is_on(self, key: str, section: str = "") -> bool:
        return self.text(key, section).upper().startswith(("ON", "YES", "TRUE", "1"))

    @cached_property
    def _decimal_marks(self) -> set[str]:
        texts = {text for stated in self.values.values() for text in stated}
        return decimal_marks([text for text in texts if number(text) is not None])


def beside(path: Path, *names: str) -> Path | None:
    """The first of these files in the folder of `path`, in any letter case."""
    files = {one.name.casefold(): one for one in sorted(path.parent.iterdir())}
    return next((files[name.casefold()] for name in names if name.casefold() in files), None)


def _plain(key: str) -> str:
    return "".join(key.casefold().split())
