"""SerialEM's .mdoc files."""

import re
from pathlib import Path

import numpy as np

from tomocal.errors import InputError
from tomocal.scans.angles.text import read_lines
from tomocal.scans.files import reading
from tomocal.scans.raw import Angles

_SECTION = re.compile(r"\[\s*ZValue\s*=\s*(\d+)\s*\]", re.I)
_FIELD = re.compile(r"(TiltAngle|PixelSpacing)\s*=\s*(.*)", re.I)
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
    return Angles(values, str(path), "degrees", True, spacing, axis_in_title(" ".join(text)))


def axis_in_title(text: str) -> str | None:
    """SerialEM states the axis's angle from the vertical in the titles of its stacks and .mdocs."""
    if match := re.search(r"Tilt axis angle\s*=\s*(-?\d+)", text):
        return "horizontal" if 45 <= int(match[1]) % 180 < 135 else "vertical"
    return None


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
