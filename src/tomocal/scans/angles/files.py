"""Angles from a file of their own, or from an array."""

from pathlib import Path
from typing import Any

import numpy as np

from tomocal.errors import InputError, reading
from tomocal.scans.angles.mdoc import read_mdoc
from tomocal.scans.angles.table import read_angle_table
from tomocal.scans.files import PathLike, existing_file, unpacked_name
from tomocal.scans.limits import MAX_VIEWS
from tomocal.scans.raw import Angles


def read_angles(name: PathLike, column: str | int | None = None) -> Angles:
    path = existing_file(name)
    suffix = path.suffix.lower()
    if suffix == ".mdoc":
        return read_mdoc(path)
    if suffix == ".npy":
        with reading(path):
            return angles_from_array(np.load(path, mmap_mode="r", allow_pickle=False), str(path))
    if suffix == ".xf":
        raise InputError(f"{path} holds IMOD transforms, not angles. Use the .tlt or .rawtlt file.")
    return read_angle_table(path, column)


def angles_from_array(values: Any, source: str, unit: str | None = None) -> Angles:
    shape = tuple(values.shape)
    if values.dtype.kind not in "iuf" or sum(size > 1 for size in shape) > 1:
        raise InputError(
            f"{source} must be one number for each view, not {values.dtype} of shape {shape}."
        )
    if max(shape, default=1) > MAX_VIEWS:
        raise InputError(f"{source} claims {max(shape):,} angles, past the limit of {MAX_VIEWS:,}.")
    everything = tuple(slice(None) for _ in shape)
    return Angles(np.array(values[everything], dtype=np.float64).ravel(), source, unit)


def companion_angle_file(stack: Path) -> Path | None:
    """The angle file that IMOD or SerialEM would keep beside a tilt series."""
    plain = unpacked_name(stack)
    lists = (".tlt", ".rawtlt") if plain.suffix.lower() == ".ali" else (".rawtlt", ".tlt")
    candidates = (plain.with_suffix(suffix) for suffix in lists)
    return next((path for path in candidates if path.is_file()), companion_mdoc(stack))


def companion_mdoc(stack: Path) -> Path | None:
    plain = unpacked_name(stack)
    candidates = [path.with_name(path.name + ".mdoc") for path in (plain, stack)]
    return next(
        (path for path in (*candidates, plain.with_suffix(".mdoc")) if path.is_file()), None
    )
