"""A prepared scan, as a detector with larger pixels would have recorded it."""

import math
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from tomocal.errors import InputError
from tomocal.geometry.binning import bin_geometry, binned_rows
from tomocal.scans.frames import ALL
from tomocal.scans.preparation.rows import Mask, Values
from tomocal.scans.prepared import PreparedScan

_FEWEST_COLUMNS = 12
# Under a horizontal axis, each read touches the whole file.
_VALUES_AT_ONCE, _KEPT_VALUES = 2**24, 2**26


@dataclass(frozen=True, eq=False, kw_only=True)
class BinnedScan(PreparedScan):
    """Defects are found and mended in the small pixels, before these are averaged."""

    _fine: PreparedScan = field(repr=False)

    @property
    def unbinned(self) -> PreparedScan:
        return self._fine

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._fine.warnings

    def read(self, rows: slice = ALL, views: slice = ALL) -> tuple[Values, Mask]:
        if (kept := self._kept) is None:
            return self._read(rows, views)
        values, valid, done = kept
        if (missing := np.arange(len(done))[rows][~done[rows]]).size:
            span = slice(missing.min(), missing.max() + 1)
            values[:, span], valid[:, span] = self._read(span, ALL)
            done[span] = True
        return values[views, rows].copy(), valid[views, rows].copy()

    def headroom(self, rows: slice) -> Values | None:
        covered, height = binned_rows(self._fine.geometry.rows or 1, self.binning)
        if (fine := self._fine.headroom(covered)) is None:
            return None
        return _averaged(fine[None], height, self.binning, self.geometry.columns)[0, rows]

    @cached_property
    def _kept(self) -> tuple[Values, Mask, Mask] | None:
        """A scan that is small once binned is prepared only once."""
        shape = self.geometry.views, self.geometry.rows or 1, self.geometry.columns
        if math.prod(shape) > _KEPT_VALUES:
            return None
        return np.empty(shape, np.float32), np.empty(shape, bool), np.zeros(shape[1], bool)

    def _read(self, rows: slice, views: slice) -> tuple[Values, Mask]:
        geometry, fine = self.geometry, self._fine.geometry
        covered, height = binned_rows(fine.rows or 1, self.binning)
        wanted = range(geometry.rows or 1)[rows]
        shape = len(range(geometry.views)[views]), len(wanted), geometry.columns
        values, valid = np.empty(shape, np.float32), np.empty(shape, bool)
        fitting = _VALUES_AT_ONCE // max(1, shape[0] * height * fine.columns)
        count = max(1, fitting) if wanted.step == 1 else 1
        for first in range(0, len(wanted), count):
            part = slice(first, first + count)
            start = covered.start + wanted[first] * height
            read = self._fine.read(slice(start, start + len(wanted[part]) * height), views)
            values[:, part] = _averaged(read[0], height, self.binning, geometry.columns)
            valid[:, part] = (
                read[1].all() or _averaged(read[1], height, self.binning, geometry.columns) >= 0.5
            )
        return values, valid


def binned_scan(scan: PreparedScan, factor: int) -> PreparedScan:
    if factor == 1:
        return scan
    if scan.geometry.columns // factor < _FEWEST_COLUMNS:
        raise InputError(
            f"bin={factor} leaves fewer than {_FEWEST_COLUMNS} of the {scan.geometry.columns} "
            f"columns of {scan.name}. Choose a smaller one."
        )
    covered, height = binned_rows(scan.geometry.rows or 1, factor)
    note = (
        f"Binning: {height} × {factor} pixels are averaged for the fit and the images, as set. "
        "The geometry is in the input's pixels."
    )
    changed = {
        "geometry": bin_geometry(scan.geometry, factor),
        "row_signal": scan.row_signal[covered].reshape(-1, height).mean(1),
        "notes": (*scan.notes, note),
        "binning": factor,
    }
    same = {one.name: getattr(scan, one.name) for one in fields(PreparedScan)}
    return BinnedScan(**same | changed, _fine=scan)


def _averaged(values: Values | Mask, height: int, width: int, columns: int) -> Values:
    rows = values.reshape(len(values), values.shape[1] // height, height, values.shape[2])
    summed = rows.sum(2, dtype=np.float32)
    parts = [summed[..., first : columns * width : width] for first in range(width)]
    return np.sum(parts, axis=0) / np.float32(height * width)
