"""Whether a scan can be used at all, and which of its views."""

import numpy as np

from tomocal.errors import InputError, listed
from tomocal.scans import limits
from tomocal.scans.preparation.rows import Mask, Values
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings

_LEAST_VIEWS = 3
_LEAST_COLUMNS = 8


def describe_shape(raw: RawScan) -> None:
    views, rows, columns = raw.frames.shape
    detector = f"{rows} rows × {columns} columns" if raw.frames.has_rows else f"{columns} columns"
    if views < _LEAST_VIEWS:
        raise InputError(
            f"{raw.frames.name} has {views} view{'s' * (views > 1)} of {detector}, but a scan "
            f"needs at least {_LEAST_VIEWS}. If its axes are in another order, set layout."
        )
    dtype = raw.frames.stored.dtype.name
    raw.notes.insert(0, f"Scan: {views} views of {detector}, {dtype}, {raw.format}.")


def not_excluded(raw: RawScan, settings: ScanSettings) -> Mask:
    used = np.ones(raw.frames.shape[0], bool)
    if settings.exclude_views:
        if (last := max(settings.exclude_views)) >= used.size:
            raise InputError(f"exclude_views names view {last}, but the last is {used.size - 1}.")
        used[list(settings.exclude_views)] = False
        raw.notes.append(f"Left out {listed('view', np.flatnonzero(~used))}, as set.")
    return used


def check_detector(raw: RawScan, columns: int, fan_rows: int) -> None:
    limits.check_shape(raw.frames.name, (raw.frames.shape[0], 1, columns))
    if columns < _LEAST_COLUMNS:
        raise InputError(
            f"{raw.frames.name} has {columns} pixels across the axis, but a scan needs at least "
            f"{_LEAST_COLUMNS}. If its axes are in another order, set layout."
        )
    if fan_rows > 1:
        raw.warnings.append(
            "Each row is treated as a fan of its own. In a cone beam that holds only near the "
            "central row; set operator=cone, or pick those rows with rows=[START,STOP]."
        )


def check_content(raw: RawScan, values: Values, valid: Mask, signal: str) -> None:
    if not valid.any():
        raise InputError(
            f"{raw.frames.name} has no usable values when read as {signal}: all are NaN, masked, "
            "or at or below the dark field. Check signal, flat, dark and mask."
        )
    if values.max(where=valid, initial=-np.inf) == values.min(where=valid, initial=np.inf):
        raise InputError(
            f"{raw.frames.name} has the same value everywhere in the rows examined. "
            "Check the file, or pick the rows that hold the object with rows=[START,STOP]."
        )


def leave_out(raw: RawScan, used: Mask, found: Mask, why: str) -> Mask:
    if (views := np.flatnonzero(found & used)).size:
        raw.warnings.append(
            f"Left out {views.size} {why} view{'s' * (views.size > 1)}: "
            f"{listed('view', views)} (override: blank_views=false)."
        )
    if (left := int((used & ~found).sum())) < _LEAST_VIEWS:
        raise InputError(
            f"Only {left} views of {raw.frames.name} are neither blank nor excluded, but a scan "
            f"needs at least {_LEAST_VIEWS}. Check signal, exclude_views and blank_views."
        )
    return used & ~found
