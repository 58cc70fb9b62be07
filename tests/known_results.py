"""Results made from a known geometry, with no fit."""

from dataclasses import replace

import numpy as np
from scan_phantoms import half_turn, project

from tomocal.calibration.result import Decision, Evidence, Uncertainty
from tomocal.geometry import ImageGrid
from tomocal.record import Record
from tomocal.results import Result
from tomocal.scans import scan_from_arrays


def misaligned(views=40, columns=48, rows=None):
    angles, shift_u, shift_v = np.random.default_rng(0).normal(0, 1, (3, views))
    geometry = half_turn(views, columns, rows, centre_px=columns / 2 + 2, shift_u_px=shift_u)
    geometry = replace(geometry, angles_deg=geometry.angles_deg + angles)
    return replace(geometry, shift_v_px=shift_v, axis_tilt_deg=4) if rows else geometry


def known_result(geometry, axis="vertical", projections=None, **settings):
    from tomocal.workflow import apply_geometry

    projections = project(geometry) if projections is None else projections
    scan = scan_from_arrays(
        projections.swapaxes(1, 2) if axis == "horizontal" else projections,
        half_turn(geometry.views).angles_deg,
        axis=axis,
        pixel_size=geometry.pixel_size,
        stripes=False,
        **settings,
    )
    fit = apply_geometry(scan, geometry)
    calibration = replace(
        fit.calibration,
        uncertainty=replace(
            Uncertainty.filled(geometry, 0.125),
            column_sd_px=np.zeros(geometry.columns),
            axis_tilt_sd_deg=np.nan,
        ),
        verdict="improved",
        evidence=Evidence(0.1, 0.02, 0.01),
        decisions=(Decision("angles", True, "They help."), Decision("tilt", False, "It does not.")),
    )
    return Result.from_fit(scan, replace(fit, calibration=calibration), {"estimate": ["centre"]})


def record_of(geometry):
    return Record(
        geometry=geometry,
        nominal=half_turn(geometry.views, geometry.columns, geometry.rows),
        uncertainty=Uncertainty.filled(geometry, 0),
        used=np.ones(geometry.views, bool),
        grid=ImageGrid(geometry.columns),
        verdict="improved",
        evidence=None,
        warnings=(),
        notes=(),
        settings={},
        scan="scan",
        length_unit=None,
        axis="vertical",
        first_row=0,
        input_rows=geometry.rows or 1,
    )


def blobs(size):
    """A smooth image with no symmetry."""
    y, x = np.mgrid[1 : -1 : size * 1j, -1 : 1 : size * 1j]
    spots = [(0.3, 0.1, 0.2, 1.0), (-0.3, 0.35, 0.1, 2.0), (-0.1, -0.4, 0.15, 0.5)]
    return sum(h * np.exp(-((x - a) ** 2 + (y - b) ** 2) / w**2) for a, b, w, h in spots).astype(
        "f4"
    )
