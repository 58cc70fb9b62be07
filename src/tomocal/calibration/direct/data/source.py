"""Projections of any size, and the parts of them that a fit needs, read piece by piece."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.geometry import ScanGeometry
from tomocal.operators.cores import leave_cores_to_others
from tomocal.operators.resampling import level_rows, on_detector, source_rows

PIXELS_AT_ONCE = 1 << 22
ALL = slice(None)


class Source(Protocol):
    """`row_signal` says how much of the object each levelled row holds."""

    @property
    def geometry(self) -> ScanGeometry: ...

    @property
    def row_signal(self) -> NDArray[np.float64]: ...

    def read(self, rows: slice, views: slice) -> Measurements: ...


@dataclass(frozen=True, eq=False)
class InMemory:
    """`values` is (scan, view, row, column)."""

    values: Tensor
    geometry: ScanGeometry

    @property
    def row_signal(self) -> NDArray[np.float64]:
        return self.values.abs().mean((0, 1, 3)).double().cpu().numpy()

    def read(self, rows: slice, views: slice) -> Measurements:
        values = self.values[:, views, rows]
        return Measurements(values, torch.ones_like(values))


def read_binned(
    source: Source, factor: int, soft: bool = False, views: Iterable[int] | None = None
) -> Measurements:
    """Every row, binned by `factor` both ways, as if the detector had such pixels.

    A `soft` stack is blurred too: resampling edges as sharp as a pixel would bias the tilt.
    """
    chunks = _view_chunks(source.geometry, source.geometry.rows or 1)
    if views is not None:
        chunks = (slice(view, view + 1) for view in views)
    reduce = Measurements.softened if soft else Measurements.binned
    return _joined([reduce(source.read(ALL, some), factor) for some in chunks], 1)


def read_levelled(
    source: Source, geometry: ScanGeometry, rows: slice, views: slice = ALL
) -> Measurements:
    """`rows` once shift_v, the tilt, rolls and scales are removed."""
    leave_cores_to_others()
    if not geometry.mixes_rows:
        return source.read(rows, views)
    span, parts = source_rows(geometry, rows), []
    for some in _view_chunks(geometry, span.stop - span.start, views):
        chunk = geometry.select_views(some)
        needed = source_rows(chunk, rows)
        part = source.read(needed, some)
        values, weights = level_rows(
            torch.stack([part.values, part.weights]), chunk, rows, needed.start
        )[0]
        parts.append(Measurements(values, weights.clamp(0, 1) * on_detector(chunk, rows, weights)))
    return _joined(parts, 1)


def read_bands(source: Source, geometry: ScanGeometry, bands: list[slice]) -> Measurements:
    """The mean of each band of levelled rows. The bands need not be neighbours."""
    parts = []
    for rows in bands:
        band = read_levelled(source, geometry, rows)
        weights = band.weights.mean(2, keepdim=True)
        parts.append(Measurements(band.values.mean(2, keepdim=True), weights * (weights > 0.5)))
    heights = np.array([rows.start + rows.stop - (geometry.rows or 1) for rows in bands]) / 2
    whole = _joined(parts, 2)
    return Measurements(whole.values, whole.weights, heights=heights)


def _joined(parts: list[Measurements], axis: int) -> Measurements:
    values, weights = [part.values for part in parts], [part.weights for part in parts]
    return Measurements(torch.cat(values, axis), torch.cat(weights, axis))


def _view_chunks(geometry: ScanGeometry, rows: int, views: slice = ALL) -> Iterator[slice]:
    step = max(1, PIXELS_AT_ONCE // (rows * geometry.columns))
    start, stop, _ = views.indices(geometry.views)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))
