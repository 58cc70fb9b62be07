"""Projections of any size, and the parts of them that a fit needs, read piece by piece."""

from collections.abc import Callable, Iterable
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
        chunks = [slice(view, view + 1) for view in views]
    reduce = Measurements.softened if soft else Measurements.binned
    return _gathered(lambda some: reduce(source.read(ALL, some), factor), chunks)


def read_levelled(
    source: Source, geometry: ScanGeometry, rows: slice, views: slice = ALL
) -> Measurements:
    """`rows` once shift_v, the tilt, rolls and scales are removed."""
    leave_cores_to_others()
    if not geometry.mixes_rows:
        return source.read(rows, views)

    def read(some: slice) -> Measurements:
        chunk = geometry.select_views(some)
        needed = source_rows(chunk, rows)
        part = source.read(needed, some)
        values, weights = level_rows(
            torch.stack([part.values, part.weights]), chunk, rows, needed.start
        )[0]
        return Measurements(values, weights.clamp(0, 1) * on_detector(chunk, rows, weights))

    span = source_rows(geometry, rows)
    return _gathered(read, _view_chunks(geometry, span.stop - span.start, views))


def read_bands(source: Source, geometry: ScanGeometry, bands: list[slice]) -> Measurements:
    """The mean of each band of levelled rows. The bands need not be neighbours."""
    values, weights = [], []
    for rows in bands:
        band = read_levelled(source, geometry, rows)
        values.append(band.values.mean(2))
        weights.append(band.weights.mean(2))
    heights = np.array([rows.start + rows.stop - (geometry.rows or 1) for rows in bands]) / 2
    shares = torch.stack(weights, 2)
    return Measurements(torch.stack(values, 2), shares * (shares > 0.5), heights=heights)


def _gathered(read: Callable[[slice], Measurements], chunks: list[slice]) -> Measurements:
    """Parts that were kept until the end would pin the freed memory around them in the heap."""
    views, done, whole = sum(some.stop - some.start for some in chunks), 0, None
    for some in chunks:
        part = read(some)
        scans, count, *detector = part.values.shape
        shape = scans, views, *detector
        whole = whole or Measurements(part.values.new_empty(shape), part.weights.new_empty(shape))
        whole.values[:, done : done + count] = part.values
        whole.weights[:, done : done + count] = part.weights
        done += count
    assert whole
    return whole


def _view_chunks(geometry: ScanGeometry, rows: int, views: slice = ALL) -> list[slice]:
    step = max(1, PIXELS_AT_ONCE // (rows * geometry.columns))
    start, stop, _ = views.indices(geometry.views)
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]
