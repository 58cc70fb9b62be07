"""From the angles as found to one angle in degrees for each view."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans.angles.assumed import assumed_angles
from tomocal.scans.angles.likeness import CLEARLY_SMOOTHER, roughness
from tomocal.scans.raw import Angles, RawScan
from tomocal.scans.settings import ScanSettings

Degrees = NDArray[np.float64]

# With no unit, a range up to a turn in radians is radians; a little more could be either.
_RADIANS_UP_TO = 2.1 * math.pi
_DEGREES_FROM = 15.0


def stated_angles(raw: RawScan, settings: ScanSettings) -> Degrees | None:
    """The angles that the files or settings give, or None. Needs no projection data."""
    views = raw.frames.shape[0]
    if settings.angle_range is not None:
        first, last = settings.angle_range
        raw.angles = Angles(np.linspace(first, last, views), "angle_range")
    if raw.angles is None:
        if raw.angles_problem:
            raise InputError(raw.angles_problem)
        if raw.is_tilt_series:
            raise InputError(
                f"{raw.frames.name} has no tilt angles, in it or beside it. "
                "Give angles=FILE or angle_range=[FIRST,LAST]."
            )
        return None
    values, picked = raw.angles.values, raw.frames.picked
    stored_views = raw.frames.stored.shape[raw.frames.layout.index("view")]
    if picked is not None and values.size == stored_views != views:
        values = values[picked]
    if values.size != views:
        raise InputError(_count_mismatch(raw, raw.angles))
    if not np.isfinite(values).all():
        view = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f"The angle of view {view} is {values[view]} in {raw.angles.source}. "
            "Give a finite angle for every view, with angles=FILE or angle_range=[FIRST,LAST]."
        )
    return _in_degrees(values, raw.angles, settings.angle_unit, raw)


def complete_angles(
    degrees: Degrees | None,
    raw: RawScan,
    settings: ScanSettings,
    sample: NDArray[np.float32],
    used: NDArray[np.bool_],
) -> Degrees:
    """Settle what takes the data to decide. `sample` is a few prepared rows of every view."""
    if degrees is None or raw.angles is None:
        degrees, source = assumed_angles(sample, used, raw), "assumed"
    else:
        order = settings.angle_order
        degrees = in_stack_order(degrees, raw, order, lambda a: roughness(sample[used], a[used]))
        source = f"from {raw.angles.source}"
        source += ", negated since its maker counts the other way" * raw.angles.negated
    raw.notes.append(f"Angles: {degrees.min():z.6g}° to {degrees.max():z.6g}°, {source}.")
    return degrees


def _count_mismatch(raw: RawScan, angles: Angles) -> str:
    frames, count = raw.frames, angles.values.size
    sizes = dict(zip(frames.layout, frames.stored.shape, strict=True))
    remedy = "Give one angle for each view; the views must be the first axis, or set layout."
    for axis in ("column", "row"):
        if sizes.get(axis) == count:
            others = iter(name for name in ("row", "column") if name in sizes)
            layout = ",".join("view" if name == axis else next(others) for name in frames.layout)
            remedy = f"It has {count} {axis}s, so its axes may be mixed up: try layout=[{layout}]."
            if frames.has_rows:
                remedy += " Swap row and column in it if the rows run across the axis."
    return (
        f"There are {count} angles in {angles.source}, "
        f"but {frames.shape[0]} views in {frames.name}. {remedy}"
    )


def _in_degrees(values: Degrees, angles: Angles, setting: str, raw: RawScan) -> Degrees:
    span = float(np.ptp(values))
    if span == 0:
        raise InputError(
            f"Every angle in {angles.source} is {values[0]:g}. "
            "Give the rotation angles with angles=FILE or angle_range=[FIRST,LAST]."
        )
    unit = (angles.unit or "").strip().lower() if setting == "auto" else setting
    remedy = "Set angle_unit=degrees or angle_unit=radians."
    if unit.startswith("rad"):
        raw.notes.append("The angles are in radians, and were converted to degrees.")
        return np.degrees(values)
    if unit.startswith(("deg", "°")):
        if span <= _RADIANS_UP_TO and setting == "auto":
            raise InputError(
                f"The angles in {angles.source} are labelled as degrees but span only "
                f"{span:.3g}, as radians would. {remedy}"
            )
        return values
    if unit:
        raise InputError(f"The angles in {angles.source} have the unit {unit!r}. {remedy}")
    if span <= _RADIANS_UP_TO:
        raw.warnings.append(
            f"The angles have no unit and span only {span:.3g}, so they were read as radians "
            f"({math.degrees(span):.4g}°). Set angle_unit=degrees if they are degrees."
        )
        return np.degrees(values)
    if span < _DEGREES_FROM:
        raise InputError(
            f"The angles in {angles.source} span {span:.3g}: degrees or radians? {remedy}"
        )
    return values


def in_stack_order(
    degrees: Degrees, raw: RawScan, order: str, unlikeness: Callable[[Degrees], float]
) -> Degrees:
    """`unlikeness` says how much the views would differ from their neighbours, at given angles."""
    ascending = np.sort(degrees)
    if order in ("ascending", "descending"):
        return ascending if order == "ascending" else ascending[::-1]
    monotonic = (degrees == ascending).all() or (degrees == ascending[::-1]).all()
    if order == "file" or monotonic or not (raw.angles and raw.angles.may_be_reordered):
        return degrees
    as_listed, as_sorted = unlikeness(degrees), unlikeness(ascending)
    was_sorted = as_sorted < as_listed
    finding = "was sorted by ascending angle" if was_sorted else "is in the same order"
    clear = min(as_listed, as_sorted) < CLEARLY_SMOOTHER * max(as_listed, as_sorted)
    (raw.notes if clear else raw.warnings).append(
        f"The .mdoc lists the views as acquired. Judging by which views look alike, the stack "
        f"{'' if clear else 'probably '}{finding} (override: angle_order=file, ascending or "
        "descending)."
    )
    return ascending if was_sorted else degrees
