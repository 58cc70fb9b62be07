"""The reconstruction and the corrected projections, a few rows at a time."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from tomocal.calibration.direct import (
    PIXELS_AT_ONCE,
    read_levelled,
)
from tomocal.calibration.result import Calibration
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.coverage import sweeps_wider_circle
from tomocal.operators import align_projections
from tomocal.operators.resampling import levelled, source_rows
from tomocal.reconstructors.faded_fbp import faded_fbp
from tomocal.scans import PreparedScan
from tomocal.workflow.source import ScanSource


def output_grid(geometry: ScanGeometry) -> ImageGrid:
    """As wide as the detector, or as the circle that an off-centre full turn sweeps."""
    size = geometry.columns
    if sweeps_wider_circle(geometry):
        size = 2 * math.ceil(max(geometry.centre_px, geometry.columns - 1 - geometry.centre_px)) + 1
    return ImageGrid(size, geometry.pixel_size_at_axis)


def reconstruct_slabs(
    scan: PreparedScan, calibration: Calibration
) -> Iterator[NDArray[np.float32]]:
    """The volume as (rows, size, size) slabs, in row order."""
    for rows in _slabs(calibration.geometry, calibration.grid.size**2):
        yield volume_rows(scan, calibration, rows)


def corrected_slabs(scan: PreparedScan, calibration: Calibration) -> Iterator[NDArray[np.float32]]:
    """(view, rows, column) slabs of line integrals whose axis is the upright middle column."""
    for rows in _slabs(calibration.geometry, 0):
        yield corrected_rows(scan, calibration.geometry, rows)


def volume_rows(scan: PreparedScan, calibration: Calibration, rows: slice) -> NDArray[np.float32]:
    if (scan.geometry.rows or 1) == 1:
        return calibration.image[None]
    return reconstruct_rows(scan, calibration, rows)


def corrected_rows(scan: PreparedScan, geometry: ScanGeometry, rows: slice) -> NDArray[np.float32]:
    values = read_levelled(ScanSource(scan), geometry, rows).values[0]
    return align_projections(values, levelled(geometry, values.shape[1]))[0].numpy()


def reconstruct_rows(
    scan: PreparedScan, calibration: Calibration, rows: slice
) -> NDArray[np.float32]:
    """Filtered backprojection of `rows` from the usable views."""
    geometry, used = calibration.geometry, calibration.used & scan.used
    values = read_levelled(ScanSource(scan), geometry, rows).values[0, torch.from_numpy(used)]
    flat = levelled(geometry, values.shape[1]).select_views(used)
    return faded_fbp(values, flat, calibration.grid).numpy()


def rows_at_once(geometry: ScanGeometry, pixels_per_slice: int = 0) -> int:
    middle = (geometry.rows or 1) // 2
    per_row = max(pixels_per_slice, geometry.views * geometry.columns)
    # Thin slabs would read the rows that shifts and tilt pull in again and again.
    span = source_rows(geometry, slice(middle, middle + 1))
    return max(PIXELS_AT_ONCE // per_row, min(span.stop - span.start, 8))


def _slabs(geometry: ScanGeometry, pixels_per_slice: int) -> Iterator[slice]:
    count, step = geometry.rows or 1, rows_at_once(geometry, pixels_per_slice)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))
