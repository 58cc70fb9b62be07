"""The direct fit of a scan of any size: the binned stack first, then a few full rows."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tomocal.calibration.direct.fit import fit_geometry
from tomocal.calibration.direct.judge.support import BLIND
from tomocal.calibration.direct.model.parameters import FEWEST_ROWS
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.method import Observer
from tomocal.calibration.result import Calibration
from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.sampling import spread_views
from tomocal.operators.resampling import levelled
from tomocal.scans import PreparedScan
from tomocal.workflow.reading import (
    overview_factor,
    read_overview,
    read_rows,
    telling_rows,
)

# Up to this many ray samples per slice, this many rows.
_ROWS_BY_COST = ((1e7, 16), (1e8, 4), (np.inf, 2))
# Unknowns that all views share need few of them: this many, or as many as these ray samples allow.
_SHARED_VIEWS, _SHARED_SAMPLES = 90, 2e7
# The noise of many nearly round slices adds up to a push on the angles, so few rows fit them.
_MOST_ROWS_FOR_ANGLES = 64


def fit_scan(
    scan: PreparedScan,
    estimate: Collection[str],
    settings: DirectSettings,
    observer: Observer | None,
) -> Calibration:
    """A calibration of the scan's own geometry. Its image and grid are the solver's."""
    nominal = scan.geometry
    if (nominal.rows or 1) < FEWEST_ROWS or not {"shifts", "tilt"} & set(estimate):
        return _fit_rows(scan, nominal, estimate, settings, observer, search=True)
    factor = overview_factor(nominal)
    binned = bin_geometry(nominal, factor)
    postponed = {"angles"} & set(estimate) if (binned.rows or 1) > _MOST_ROWS_FOR_ANGLES else set()
    data, first = read_overview(scan, factor), set(estimate) - postponed
    overview = fit_geometry(data, binned, first, settings, drift=True, observer=observer)
    overview = _unbinned(overview, nominal, factor)
    if factor == 1 and not postponed:
        return overview
    rows = _fit_rows(scan, overview.geometry, estimate, settings, observer, search=False)
    return _refined(overview, rows, bool(postponed))


def _fit_rows(
    scan: PreparedScan,
    geometry: ScanGeometry,
    estimate: Collection[str],
    settings: DirectSettings,
    observer: Observer | None,
    search: bool,
) -> Calibration:
    cost = geometry.views * geometry.columns**2
    per_view = {"angles", "shifts"} & set(estimate)
    count = next(count for most, count in _ROWS_BY_COST if cost <= most)
    rows = telling_rows(scan, geometry, count if per_view else 2)
    if len(rows) == 1 and (geometry.rows or 1) > 1:
        estimate = set(estimate) - {"tilt"}
    views = np.arange(geometry.views)
    if not per_view:
        views = spread_views(
            geometry.angles_deg,
            scan.used,
            max(_SHARED_VIEWS, int(_SHARED_SAMPLES / geometry.columns**2)),
        )
    found = fit_geometry(
        read_rows(scan, geometry, rows).select_views(views),
        levelled(geometry, len(rows)).select_views(views),
        estimate,
        settings,
        search=search,
        drift=True,
        observer=observer,
    )
    fitted, sd = found.geometry, found.uncertainty
    whole = replace(
        geometry,
        centre_px=fitted.centre_px,
        column_offsets_px=fitted.column_offsets_px,
        axis_tilt_deg=geometry.axis_tilt_deg + fitted.axis_tilt_deg,
    )
    if per_view:
        whole = replace(whole, angles_deg=fitted.angles_deg, shift_u_px=fitted.shift_u_px)
    else:
        fixed = np.zeros(geometry.views)
        sd = replace(sd, angle_sd_deg=fixed, shift_u_sd_px=fixed, shift_v_sd_px=fixed)
    return replace(found, geometry=whole, nominal=geometry, uncertainty=sd, used=scan.used)


def _unbinned(binned: Calibration, nominal: ScanGeometry, factor: int) -> Calibration:
    found, start, sd = binned.geometry, binned.nominal, binned.uncertainty
    middles = (np.arange(found.columns) + 0.5) * factor - 0.5

    def by_column(values: np.ndarray) -> np.ndarray:
        return factor * np.interp(np.arange(nominal.columns), middles, values)

    geometry = replace(
        nominal,
        angles_deg=found.angles_deg,
        axis_tilt_deg=found.axis_tilt_deg,
        centre_px=nominal.centre_px + factor * (found.centre_px - start.centre_px),
        shift_u_px=nominal.shift_u_px + factor * (found.shift_u_px - start.shift_u_px),
        shift_v_px=nominal.shift_v_px + factor * (found.shift_v_px - start.shift_v_px),
        column_offsets_px=nominal.column_offsets_px
        + by_column(found.column_offsets_px - start.column_offsets_px),
    )
    uncertainty = replace(
        sd,
        shift_u_sd_px=factor * sd.shift_u_sd_px,
        shift_v_sd_px=factor * sd.shift_v_sd_px,
        column_sd_px=by_column(sd.column_sd_px),
        centre_sd_px=factor * sd.centre_sd_px,
    )
    return replace(binned, geometry=geometry, nominal=nominal, uncertainty=uncertainty)


def _refined(overview: Calibration, rows: Calibration, angles_from_rows: bool) -> Calibration:
    """The overview, corrected by the full-resolution rows if those gave a clear improvement."""
    hopeless = overview.verdict == "unreliable" and overview.geometry == overview.nominal
    better = rows.verdict == "improved" and not hopeless
    chosen = rows if better else overview
    moved = not np.array_equal(chosen.geometry.angles_deg, overview.geometry.angles_deg)
    angles = rows if angles_from_rows or moved else overview
    judged = rows if better and overview.verdict == "unchanged" else overview
    warnings = [one for one in judged.warnings if one != BLIND["angle"]]
    warnings += [one for one in angles.warnings if one == BLIND["angle"]]
    uncertainty = replace(
        chosen.uncertainty,
        angle_sd_deg=angles.uncertainty.angle_sd_deg,
        shift_v_sd_px=overview.uncertainty.shift_v_sd_px,
    )
    return replace(
        judged,
        geometry=chosen.geometry,
        nominal=overview.nominal,
        uncertainty=uncertainty,
        warnings=tuple(warnings),
        steps=overview.steps + rows.steps,
    )
