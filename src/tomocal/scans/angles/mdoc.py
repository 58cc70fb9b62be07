"""SerialEM's .mdoc files."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError, reading
from tomocal.scans.angles.axis_angle import axis_angle_in
from tomocal.scans.angles.text import read_lines
from tomocal.scans.raw import Angles, AxisAngle

_SECTION = re.compile(r"\[\s*ZValue\s*=\s*(\d+)\s*\]", re.I)
_FIELD = re.compile(r"(TiltAngle|PixelSpacing)\s*=\s*(.*)", re.I)
_DATE = re.compile(r"(\d+)-([a-z]{3})-(\d+)\s+(\d+):(\d+):(\d+)", re.I)
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_SPELLING = {"tiltangle": "TiltAngle", "pixelspacing": "PixelSpacing"}


def read_mdoc(path: Path) -> Angles:
    """The tilt angles in the order of their ZValue, and the pixel size."""
    from mdocfile.data_models import Mdoc

    text = read_lines(path)
    lines = _needed_lines(path, text)
    if not any(line.startswith("[") for line in lines):
        raise InputError(f"{path} has no [ZValue = n] blocks. Use the .mdoc of the tilt series.")
    with reading(path):
        mdoc = Mdoc.from_lines(lines)
    tilts: dict[int, float] = {}
    for section in mdoc.section_data:
        if section.TiltAngle is None:
            raise InputError(f"{path}: [ZValue = {section.ZValue}] has no TiltAngle. Add it.")
        if section.ZValue in tilts:
            raise InputError(f"{path} has [ZValue = {section.ZValue}] twice. Keep one.")
        tilts[section.ZValue] = section.TiltAngle
    spacing = mdoc.global_data.PixelSpacing or mdoc.section_data[0].PixelSpacing
    values = np.array([tilts[z] for z in sorted(tilts)])
    spacing = spacing if spacing and spacing > 0 else None
    return Angles(values, str(path), "degrees", True, spacing, _axis_angle(path, text))


def acquired_tilts(path: Path) -> NDArray[np.float64] | None:
    """In the order of acquisition, or None. A sorted file still tells it by each view's date."""
    sections = _SECTION.split("\n".join(read_lines(path)))
    found, dates = {}, {}
    for number, text in zip(map(int, sections[1::2]), sections[2::2], strict=True):
        tilt, date = (
            re.search(rf"^\s*{key}\s*=(.*)", text, re.I | re.M) for key in ("TiltAngle", "DateTime")
        )
        with suppress(ValueError):
            found[number] = float(tilt[1].replace(",", ".") if tilt else "")
        if date and (parts := _DATE.search(date[1])) and parts[2].lower() in _MONTHS:
            day, month, year, *clock = parts.groups()
            dates[number] = int(year), _MONTHS.index(month.lower()), int(day), *map(int, clock)
    order = sorted(found)
    if found.keys() <= dates.keys():
        order.sort(key=dates.__getitem__)
    return np.array([found[number] for number in order]) if order else None


def read_axis_angle(path: Path) -> AxisAngle | None:
    return _axis_angle(path, read_lines(path))


def _axis_angle(path: Path, text: list[str]) -> AxisAngle | None:
    degrees = axis_angle_in("\n".join(text))
    return None if degrees is None else AxisAngle(degrees, path.name)


def _needed_lines(path: Path, text: list[str]) -> list[str]:
    """Only the fields that matter: mdocfile refuses a file over any field it cannot validate."""
    lines = []
    for number, line in enumerate(text, start=1):
        if section := _SECTION.fullmatch(line.strip()):
            lines.append(f"[ZValue = {section[1]}]")
        elif field := _FIELD.fullmatch(line.strip()):
            name = _SPELLING[field[1].lower()]
            try:
                value = float(field[2].replace(",", "."))
            except ValueError:
                raise InputError(
                    f"{path}, line {number}: {name} is {field[2][:40]!r}. Make it a number."
                ) from None
            lines.append(f"{name} = {value!r}")
    return lines
