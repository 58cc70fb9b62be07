"""The parts of a scan that a fit needs, read piece by piece."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.direct.model.measurements import Measurements
from tomocal.geometry import ScanGeometry
from tomocal.operators.resampling import level_rows, row_positions, source_rows
from tomocal.scans import PreparedScan

PIXELS_AT_ONCE = 1 << 22
_OVERVIEW_PIXELS = 1_500_000
_OVERVIEW_COLUMNS = 64
_OVERVIEW_ROWS = 8
_OVERVIEW_TALL = 256


def overview_factor(geometry: ScanGeometry) -> int:
    """The binning at which the whole stack is small enough to fit at once."""
    wanted = math.ceil(math.sqrt(math.prod(geometry.shape) / _OVERVIEW_PIXELS))
    rows, most = geometry.rows or 1, geometry.columns // _OVERVIEW_COLUMNS
    # A very tall stack gives up half its columns, to stay small.
    most = min(max(most, rows // _OVERVIEW_TALL), 2 * most, rows // _OVERVIEW_ROWS)
    return max(1, min(wanted, most))


def read_overview(scan: PreparedScan, factor: int) -> Measurements:
    """Every row, binned by `factor` both ways."""
    parts = []
    for views in _view_chunks(scan.geometry, scan.geometry.rows or 1):
        values, valid = (torch.from_numpy(array)[None] for array in scan.read(views=views))
        parts.append(Measurements(values, valid.float()).binned(factor))
    return Measurements(
        torch.cat([part.values for part in parts], 1),
        torch.cat([part.weights for part in parts], 1),
    )


def read_levelled(scan: PreparedScan, geometry: ScanGeometry, rows: slice) -> tuple[Tensor, Tensor]:
    """Values and weights, (view, row, column), of `rows` once shift_v and tilt are removed."""
    if not geometry.mixes_rows:
        values, valid = scan.read(rows=rows)
        return torch.from_numpy(values), torch.from_numpy(valid).float()
    count, parts = geometry.rows or 1, []
    span = source_rows(geometry, rows)
    for views in _view_chunks(geometry, span.stop - span.start):
        chunk = geometry.select_views(views)
        source = source_rows(chunk, rows)
        both = torch.from_numpy(np.stack(scan.read(rows=source, views=views), dtype=np.float32))
        both = level_rows(both, chunk, rows, source.start)[0]
        positions = torch.from_numpy(row_positions(chunk, np.arange(count)[rows]))
        both[1] = both[1].clamp(0, 1) * ((positions > -0.5) & (positions < count - 0.5))
        parts.append(both)
    values_and_weights = torch.cat(parts, dim=1)
    return values_and_weights[0], values_and_weights[1]


def telling_rows(scan: PreparedScan, geometry: ScanGeometry, count: int) -> list[int]:
    """Up to `count` rows that hold the object, spread over its height and seen in every view."""
    signal = np.array(scan.row_signal, dtype=np.float64)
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


def read_rows(scan: PreparedScan, geometry: ScanGeometry, rows: list[int]) -> Measurements:
    """The levelled `rows`, which need not be neighbours."""
    parts = [read_levelled(scan, geometry, slice(row, row + 1)) for row in rows]
    values, weights = (torch.cat(tensors, dim=1)[None] for tensors in zip(*parts, strict=True))
    return Measurements(values, weights, heights=np.array(rows) - ((geometry.rows or 1) - 1) / 2)


def _view_chunks(geometry: ScanGeometry, rows: int) -> Iterator[slice]:
    step = max(1, PIXELS_AT_ONCE // (rows * geometry.columns))
    return (slice(first, first + step) for first in range(0, geometry.views, step))
