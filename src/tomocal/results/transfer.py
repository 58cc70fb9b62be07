"""Carrying a calibrated geometry over to another scan from the same scanner."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.result import Plate
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.columns import on_columns, whole_detector
from tomocal.geometry.rows import on_other_rows
from tomocal.geometry.scan import PER_VIEW
from tomocal.geometry.travel import leaves_circle
from tomocal.record import Record
from tomocal.results.computing import Computing
from tomocal.scans import PreparedScan, scan_from_arrays, units
from tomocal.scans.opening import FoundScan, find_scan
from tomocal.scans.raw import RawScan

if TYPE_CHECKING:
    from tomocal.workflow import ScanFit

# Two readings of one programmed angle differ by less than this.
_SAME_ANGLE_DEG = 0.1
_SAME_LENGTH = 1e-3


def open_like(saved: Record, scan: Any, angles: Any = None, **settings: Any) -> PreparedScan:
    """Open `scan`, taking the scanner, and the angles if it has none, from `saved`."""
    if isinstance(scan, str | os.PathLike):
        return with_hand_of(saved, find_like(saved, scan, angles, **settings).prepared())
    if angles is None and settings.get("angle_range") is None:
        angles = saved.nominal.angles_deg
    return with_hand_of(saved, scan_from_arrays(scan, angles, **_inheriting(saved, settings)))


def find_like(saved: Record, scan: Any, angles: Any = None, **settings: Any) -> FoundScan:
    """The first half of `open_like`, for a file."""
    nominal = saved.nominal.angles_deg
    found = find_scan(scan, angles, default_angles=nominal, **_inheriting(saved, settings))
    if differences := "; ".join(_differences(saved, found.raw, settings)):
        found.raw.warnings.append(
            f"The scan's own file and the saved geometry differ in {differences}. The saved "
            "geometry was used; if the scanner was set up anew, calibrate this scan itself."
        )
    return found


def with_hand_of(saved: Record, scan: PreparedScan) -> PreparedScan:
    """The saved tilt decides the hand, whatever this scan's file says."""
    return replace(scan, frame=replace(scan.frame, known_hand=saved.known_hand))


def _inheriting(saved: Record, settings: dict[str, Any]) -> dict[str, Any]:
    geometry = saved.geometry
    inherited: dict[str, Any] = {"beam": "fan" if geometry.fan else "parallel"}
    if settings.get("vectors") is not None:
        raise InputError("The saved geometry is the one to apply. Leave vectors out.")
    if saved.nominal.crosses_slices:
        beam = "cone" if geometry.fan else "laminography" if geometry.lean_deg else "parallel"
        inherited = {"beam": beam, "lean_deg": geometry.lean_deg}
    elif geometry.fan and geometry.rows is None and saved.input_rows > 1:
        inherited = {}  # One row of a cone is a fan, so the file must say which the others are.
    if saved.input_rows > 1:
        inherited["axis"] = saved.axis
    if geometry.pixel_aspect != 1:
        inherited["pixel_aspect"] = geometry.pixel_aspect ** (
            -1 if saved.axis == "horizontal" else 1
        )
    inherited["specimen"] = "plate" if saved.plate else "compact"
    if saved.length_unit:
        usual = saved.length_unit if settings.get("pixel_size") is None else "mm"
        unit = units.length_unit(settings.get("length_unit")) or usual
        width = geometry.pixel_size * (geometry.pixel_aspect if saved.axis == "horizontal" else 1)
        inherited |= _lengths(width, geometry.fan, saved.length_unit, unit)
        inherited["length_unit"] = unit
    unset = {
        name: value for name, value in inherited.items() if settings.get(name) in (None, "auto")
    }
    return settings | unset


def _lengths(pixel_size: float | None, fan: Any, unit: str, to: str) -> dict[str, float]:
    lengths = {"pixel_size": pixel_size, **(vars(fan) if fan else {})}
    return {name: units.convert(length, unit, to) for name, length in lengths.items() if length}


def _differences(saved: Record, raw: RawScan, settings: dict[str, Any]) -> Iterator[str]:
    """Between what the two scanners stated, unless a setting overrules both."""
    nominal, unit = saved.nominal, saved.length_unit
    if raw.fan and not nominal.fan and settings.get("beam") in (None, "auto"):
        yield "the beam, which is not parallel in this scan"
    leans = abs(raw.lean_deg), abs(nominal.lean_deg)
    if raw.lean_deg and settings.get("lean_deg") is None and not math.isclose(*leans, abs_tol=0.01):
        yield "the laminography angle, {:g}° against {:g}°".format(*leans)
    if not (unit and raw.length_unit):
        return
    stated = _lengths(raw.pixel_size, raw.fan, raw.length_unit, unit)
    if raw.pixel_is_at_axis and "pixel_size" in stated and (fan := raw.fan or nominal.fan):
        stated["pixel_size"] *= fan.magnification
    for name, old in _lengths(nominal.pixel_size, nominal.fan, unit, unit).items():
        new = stated.get(name, old)
        if settings.get(name) is None and not math.isclose(new, old, rel_tol=_SAME_LENGTH):
            yield f"{name}, {new:g} against {old:g} {unit}"


def reuse(saved: Record, scan: PreparedScan, computing: Computing) -> "ScanFit":
    geometry = transferred_geometry(saved, scan.unbinned)
    if scan.picked_columns:
        geometry = on_columns(geometry, scan.picked_columns)
    if scan.binning > 1:
        geometry = bin_geometry(geometry, scan.binning)
    from tomocal.operators.cores import using_threads
    from tomocal.workflow import apply_geometry

    with using_threads(computing.threads):
        plate = saved.plate and _on_rows_of(scan, saved, saved.plate)
        fit = apply_geometry(scan, geometry, plate=plate, **computing.of_image)
    doubts = []
    if saved.verdict == "unreliable":
        doubts.append("The applied geometry was judged unreliable on the scan that it came from.")
    if saved.geometry.motion:
        doubts.append("The motion belongs to the sample that it was fitted to, and is not applied.")
    if _has_per_view_corrections(saved) and (lost := int((scan.used & ~saved.used).sum())):
        doubts.append(f"{lost} views were left out of the saved fit, so they are not corrected.")
    calibration = replace(fit.calibration, warnings=(*fit.calibration.warnings, *doubts))
    return replace(fit, calibration=calibration)


def transferred_geometry(saved: Record, scan: PreparedScan) -> ScanGeometry:
    """The saved corrections on the rows of `scan`, and on its views if none is per view."""
    old, new = saved.geometry, scan.geometry
    if scan.picked_columns and scan.input_columns:
        new = on_columns(new, whole_detector(scan.picked_columns, scan.input_columns))
    remedy = "A geometry fits only scans taken the same way; calibrate this one itself."
    varies_by_row = (
        old.axis_tilt_deg or old.is_warped or old.is_cone or old.nod_deg.any() or old.travels
    )
    if new.columns != old.columns or (varies_by_row and scan.input_rows != saved.input_rows):
        raise InputError(
            f"The saved geometry is for a detector of {saved.input_rows} × {old.columns} pixels, "
            f"but {scan.name} has {scan.input_rows} × {new.columns}. {remedy}"
        )
    if old.mixes_rows and new.rows is None:
        raise InputError("The saved geometry moves views along the axis, so it needs several rows.")
    carried = on_other_rows(old, new.rows, _rows_moved(saved, scan))
    geometry = replace(
        new,
        centre_px=carried.centre_px,
        axis_tilt_deg=old.axis_tilt_deg,
        column_offsets_px=old.column_offsets_px,
        lean_deg=old.lean_deg,
        detector_axes=old.axes()[:1],
        height=old.height[0],
        pixel_aspect=old.pixel_aspect,
        lens=carried.lens,
    )
    if old.is_cone and not saved.length_unit and not scan.length_unit:
        geometry = replace(geometry, fan=old.fan)
    # Only a cone's fit knows the row that the source faces.
    along = carried.shift_v_px + (0.0 if old.is_cone else new.shift_v_px[0])
    labels = _counted_like(saved, scan)
    if not _has_per_view_corrections(saved):
        angles = -labels if saved.is_reversed else labels
        return replace(geometry, angles_deg=angles, shift_v_px=along[0])
    if new.views != old.views:
        raise InputError(
            f"The saved geometry corrects {old.views} views, but {scan.name} has {new.views}. "
            f"{remedy}"
        )
    difference = np.abs((labels - saved.nominal.angles_deg + 180) % 360 - 180)
    if difference[view := int(difference.argmax())] > _SAME_ANGLE_DEG:
        raise InputError(
            f"View {view} of {scan.name} is at {new.angles_deg[view]:g}°, but the saved geometry "
            f"corrects a view at {saved.nominal.angles_deg[view]:g}°. {remedy}"
        )
    geometry = replace(geometry, **{name: getattr(carried, name) for name in PER_VIEW})
    return replace(geometry, shift_v_px=along, detector_axes=old.detector_axes)


def _rows_moved(saved: Record, scan: PreparedScan) -> float:
    """From the middle of the saved rows to that of the scan's."""
    old, new = saved.geometry.rows or 1, scan.unbinned.geometry.rows or 1
    return scan.first_row - saved.first_row + (new - old) / 2


def _on_rows_of(scan: PreparedScan, saved: Record, plate: Plate) -> Plate:
    """A plate that rises along the axis needs more depth further from where it was fitted."""
    span = (scan.unbinned.geometry.rows or 1) + 2 * abs(_rows_moved(saved, scan))
    further = max(0.0, span - (saved.geometry.rows or 1))
    depth = plate.depth_px + further * abs(math.sin(math.radians(plate.pitch_deg)))
    return replace(plate, depth_px=depth).magnified(1 / scan.binning)


def _counted_like(saved: Record, scan: PreparedScan) -> NDArray[np.float64]:
    """If only one of the scans had its maker's angles negated, both still turn the same way."""
    old, new = saved.nominal.angles_deg, scan.geometry.angles_deg
    are_opposed = (old[-1] - old[0]) * (new[-1] - new[0]) < 0
    return -new if are_opposed and saved.angles_negated != scan.angles_negated else new


def _has_per_view_corrections(saved: Record) -> bool:
    geometry = saved.geometry
    turned = geometry.angles_deg != saved.labelled_deg
    shifted = geometry.shift_u_px.any() or np.ptp(geometry.shift_v_px)
    posed = geometry.is_posed or geometry.nod_deg.any() or len(geometry.axes()) > 1
    return bool(turned.any() or shifted or posed or leaves_circle(geometry))
