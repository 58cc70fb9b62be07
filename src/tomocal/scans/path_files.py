"""ASTRA's vectors and RTK's geometry, as files."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError, reading
from tomocal.geometry import rtk
from tomocal.scans.angles.text import read_lines
from tomocal.scans.angles.text_table import decimal_marks, number, table_of, ungrouped

Array = NDArray[np.float64]

_REMEDY = "Save ASTRA's twelve numbers for each view as .txt, .csv or .npy, or give RTK's .xml."


def read_path_file(path: Path) -> Array | dict[str, Array]:
    """ASTRA's rows, or RTK's numbers by their names."""
    with reading(path):
        if path.suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False)
    lines = read_lines(path, "a path", _REMEDY)
    if (text := "\n".join(lines).strip()).startswith("<"):
        return _rtk_numbers(path, text)
    if not any(map(str.isdigit, text)):
        raise InputError(f"{path} holds no numbers. {_REMEDY}")
    table, rows = table_of(path, lines, has_columns=True), []
    data = table.data
    for row in table.above:
        initials = "".join(cell[:1] for cell in row.cells).lower()
        if len(initials) == 12 and "u" in initials and not initials.endswith("uuuvvv"):
            raise InputError(
                f"{path}, line {row.line}: the columns must be the source or the ray, the "
                "detector's middle, u and v, in this order."
            )
    marks = decimal_marks(cell for row in data for cell in row.cells)
    for row in data:
        cells = list(row.cells)
        while cells and not cells[-1]:
            cells.pop()
        values = [number(ungrouped(cell, marks or {".", ","})) for cell in cells]
        if None in values:
            cell = cells[values.index(None)][:40]
            raise InputError(f"{path}, line {row.line}: {cell!r} is not a number. {_REMEDY}")
        if len(values) != 12:
            raise InputError(f"{path}, line {row.line} has {len(values)} numbers. {_REMEDY}")
        rows.append(values)
    return np.array(rows)


def _rtk_numbers(path: Path, text: str) -> dict[str, Array]:
    """A number that all views share stands before them."""
    try:
        # The text is decoded already, whatever its first line says.
        root = ElementTree.fromstring(text[text.find("?>") + 2 :] if text[1] == "?" else text)
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not whole XML: {error}. Copy it again.") from error
    if root.tag != "RTKThreeDCircularGeometry" or root.find("Projection") is None:
        raise InputError(f"{path} is not a geometry of RTK's with any projections. {_REMEDY}")
    names = *rtk.ANGLES, *rtk.SOURCE, *rtk.DETECTOR, "RadiusCylindricalDetector"
    current, views = dict.fromkeys(names, 0.0), []
    for element in root:
        for entry in element.iter():
            if entry.tag in current:
                if (value := number((entry.text or "").strip())) is None:
                    raise InputError(f"{path} gives {entry.tag} as {(entry.text or '')[:40]!r}.")
                current[entry.tag] = value
        if element.tag == "Projection":
            views.append(list(current.values()))
    numbers = dict(zip(names, np.transpose(views), strict=True))
    if numbers.pop(names[-1]).any():
        raise InputError(f"{path} has a cylindrical detector, and only flat ones are supported.")
    return numbers
