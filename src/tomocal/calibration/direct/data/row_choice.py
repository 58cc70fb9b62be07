"""Which rows of a stack say most about its geometry."""

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import binned_rows
from tomocal.geometry.sampling import views_by_angle
from tomocal.operators.resampling import row_positions


def telling_rows(signal: NDArray[np.float64], geometry: ScanGeometry, count: int) -> list[int]:
    """Up to `count` rows that hold the object, spread over its height and seen in every view."""
    rows = np.arange(len(signal))
    if len(rows) <= count:
        return rows.tolist()
    if geometry.mixes_rows:
        positions = row_positions(geometry, rows)
        seen = (positions.min((0, 2)) >= 0) & (positions.max((0, 2)) <= len(rows) - 1)
        rows = rows[seen] if seen.any() else rows
    rows = rows[signal[rows] >= 0.25 * signal[rows].max()]
    middles = ((np.arange(count) + 0.5) * len(rows) / count).astype(int)
    return np.unique(rows[middles]).tolist()


def detailed_bands(
    binned: Measurements, geometry: ScanGeometry, count: int, thickness: int
) -> list[slice]:
    """The `count` bands that change most with the angle, judged on the `binned` stack.

    A round slice adds only noise, and the noise of many adds up to a push on the angles.
    """
    values, weights, _ = binned.sinograms(geometry)
    order = views_by_angle(geometry.angles_deg, binned.used_views())
    slopes, weights = values[order].diff(), weights[order][..., 1:]
    slopes = weights * (slopes - slopes.mean(0))
    # Neighbours in angle share their detail, but neither their noise nor their jitter.
    detail = binned.by_scan(slopes[1:] * slopes[:-1]).sum((0, 1, 3)).cpu().numpy()
    rows = geometry.rows or 1
    covered, height = binned_rows(rows, binned.factor)
    by_row = np.zeros(rows)
    by_row[covered] = detail.repeat(height)
    firsts = np.arange(0, rows, thickness)
    best = np.argsort(-np.add.reduceat(by_row, firsts), kind="stable")[:count]
    return [slice(first, min(first + thickness, rows)) for first in np.sort(firsts[best]).tolist()]
