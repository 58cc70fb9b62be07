"""Carrying a calibrated geometry over to another scan from the same scanner."""

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.scan import PER_VIEW
from tomocal.record import Record
from tomocal.scans import PreparedScan, open_scan, scan_from_arrays

if TYPE_CHECKING:
    from tomocal.workflow import ScanFit

# Two readings of one programmed angle differ by less than this.
_SAME_ANGLE_DEG = 0.1


def open_like(saved: Record, scan: Any, angles: Any = None, **settings: Any) -> PreparedScan:
    """Open `scan`, taking the scanner, and the angles if it has none, from `saved`."""
    fan = saved.geometry.fan
    inherited: dict[str, Any] = {"beam": "fan" if fan else "parallel"}
    if saved.nominal.crosses_slices:
        inherited = {"beam": "cone" if fan else "laminography", "lean_deg": saved.geometry.lean_deg}
    if saved.input_rows > 1:
        inherited["axis"] = saved.axis
    inherited["specimen"] = "plate" if saved.plate else "compact"
    if saved.length_unit and settings.get("pixel_size") is None:
        inherited |= {"pixel_size": saved.geometry.pixel_size, "length_unit": saved.length_unit}
    if fan:
        inherited |= {"source_origin": fan.source_origin, "source_detector": fan.source_detector}
    settings |= {k: value for k, value in inherited.items() if settings.get(k) in (None, "auto")}
    nominal = saved.nominal.angles_deg
    if isinstance(scan, str | os.PathLike):
        opened = open_scan(scan, angles, default_angles=nominal, **settings)
    else:
        unstated = angles is None and settings.get("angle_range") is None
        opened = scan_from_arrays(scan, nominal if unstated else angles, **settings)
    # The saved tilt decides the hand, whatever this scan's file says.
    return replace(opened, frame=replace(opened.frame, known_hand=saved.known_hand))


def reuse(
    saved: Record,
    scan: PreparedScan,
    threads: int | None = None,
    reconstruction: str = "auto",
    thickness: float | str | None = None,
) -> "ScanFit":
    geometry = transferred_geometry(saved, scan.unbinned)
    if scan.binning > 1:
        geometry = bin_geometry(geometry, scan.binning)
    from tomocal.operators.cores import using_threads
    from tomocal.workflow import apply_geometry

    with using_threads(threads):
        plate = saved.plate and saved.plate.magnified(1 / scan.binning)
        fit = apply_geometry(scan, geometry, reconstruction, thickness, plate)
    doubts = []
    if saved.verdict == "unreliable":
        doubts.append("The applied geometry was judged unreliable on the scan that it came from.")
    if _has_per_view_corrections(saved) and (lost := int((scan.used & ~saved.used).sum())):
        doubts.append(f"{lost} views were left out of the saved fit, so they are not corrected.")
    calibration = replace(fit.calibration, warnings=(*fit.calibration.warnings, *doubts))
    return replace(fit, calibration=calibration)


def transferred_geometry(saved: Record, scan: PreparedScan) -> ScanGeometry:
    """The saved corrections on the rows of `scan`, and on its views if none is per view."""
    old, new = saved.geometry, scan.geometry
    remedy = "A geometry fits only scans taken the same way; calibrate this one itself."
    if new.columns != old.columns or (old.axis_tilt_deg and scan.input_rows != saved.input_rows):
        raise InputError(
            f"The saved geometry is for a detector of {saved.input_rows} × {old.columns} pixels, "
            f"but {scan.name} has {scan.input_rows} × {new.columns}. {remedy}"
        )
    if old.mixes_rows and new.rows is None:
        raise InputError("The saved geometry moves views along the axis, so it needs several rows.")
    # The centre is stated at the middle row, and a tilted axis crosses other rows elsewhere.
    moved = scan.first_row - saved.first_row + ((new.rows or 1) - (old.rows or 1)) / 2
    geometry = replace(
        new,
        centre_px=old.centre_px + moved * math.tan(math.radians(old.axis_tilt_deg)),
        axis_tilt_deg=old.axis_tilt_deg,
        column_offsets_px=old.column_offsets_px,
        lean_deg=old.lean_deg,
    )
    # A cone's central row stays where it is on the whole detector.
    central = -moved if old.is_cone else 0.0
    if not _has_per_view_corrections(saved):
        angles = -new.angles_deg if saved.is_reversed else new.angles_deg
        return replace(geometry, angles_deg=angles, shift_v_px=old.shift_v_px[0] + central)
    if new.views != old.views:
        raise InputError(
            f"The saved geometry corrects {old.views} views, but {scan.name} has {new.views}. "
            f"{remedy}"
        )
    difference = np.abs((new.angles_deg - saved.nominal.angles_deg + 180) % 360 - 180)
    if difference[view := int(difference.argmax())] > _SAME_ANGLE_DEG:
        raise InputError(
            f"View {view} of {scan.name} is at {new.angles_deg[view]:g}°, but the saved geometry "
            f"corrects a view at {saved.nominal.angles_deg[view]:g}°. {remedy}"
        )
    geometry = replace(geometry, **{name: getattr(old, name) for name in PER_VIEW})
    return replace(geometry, shift_v_px=old.shift_v_px + central)


def _has_per_view_corrections(saved: Record) -> bool:
    geometry = saved.geometry
    turned = geometry.angles_deg != saved.labelled_deg
    shifted = geometry.shift_u_px.any() or np.ptp(geometry.shift_v_px)
    return bool(turned.any() or shifted or geometry.is_posed or geometry.nod_deg.any())
