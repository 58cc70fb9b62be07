"""Rings: an offset for each detector pixel, which preparation could not tell from the object."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from tomocal.calibration.direct import PIXELS_AT_ONCE, telling_rows
from tomocal.calibration.result import Artefact, Calibration
from tomocal.scans import PreparedScan
from tomocal.scans.preparation.rows import Mask, Values
from tomocal.workflow.artefacts.corrected import CorrectedScan
from tomocal.workflow.artefacts.partial_stripes import PartialStripe
from tomocal.workflow.artefacts.stripes import StripeFinder

_ROWS, _FEWEST_VIEWS, _FEWEST_COLUMNS = 3, 48, 32
_WIDEST_SHARE, _SLANTED_DEG = 8, 10
# Offsets must be this many times what noise leaves in a column's mean.
_CLEAR = 5.0


@dataclass(frozen=True, eq=False, kw_only=True)
class WithoutRings(CorrectedScan):
    """`value` is the width of the widest stripe, in the input's pixels."""

    setting = "rings"
    _known: dict[int, tuple[Values, list[PartialStripe]]] = field(default_factory=dict, repr=False)

    @classmethod
    def chosen(cls, scan: PreparedScan, found: Calibration, setting: Any) -> Artefact | None:
        if isinstance(setting, str) or _can_be_judged(found):
            return super().chosen(scan, found, setting)
        return Artefact(
            setting,
            f"Not corrected, though set. That needs {_FEWEST_VIEWS} views, {_FEWEST_COLUMNS} "
            f"columns and an axis within {_SLANTED_DEG}° of upright.",
        )

    @classmethod
    def described(cls, scan: PreparedScan, value: float) -> str:
        return f"Stripes up to {value:g} px wide are taken out of each row"

    @classmethod
    def sought(cls, scan: PreparedScan, found: Calibration) -> tuple[float, str] | None:
        if not _can_be_judged(found):
            return None
        widest = float(scan.unbinned.geometry.columns // _WIDEST_SHARE)
        trial, sizes, ratios = cls.of(scan, found, widest), [], []
        rows = telling_rows(scan.row_signal, found.geometry, _ROWS)
        for row in rows:
            sinogram = trial.read(slice(row, row + 1))[0][found.used, 0]
            offsets = trial._known[row][0]
            sizes.append(np.sqrt(np.mean(offsets**2)))
            # Wide stripes count for more, as they survive denoising.
            wide = 2.3 * np.sqrt(np.mean(ndimage.gaussian_filter1d(offsets, 1.5) ** 2))
            ratios.append(max(sizes[-1], wide) * np.sqrt(len(sinogram)) / _noise(sinogram))
        partial = sum(bool(trial._known[row][1]) for row in rows)
        if np.median(ratios) < _CLEAR and partial < len(rows) / 2:
            return None
        changing = ", and some last for only a part of the scan" * bool(partial)
        return widest, f"Their offsets have an RMS of {np.mean(sizes):.2g}{changing}"

    def _read(self, rows: slice, views: slice) -> tuple[Values, Mask]:
        values, valid = self.inner.read(rows, views)
        if not _can_be_judged(self.found):
            return values, valid
        if range(self.geometry.views)[views] == range(self.geometry.views):
            self._judge(values, rows.start)
        count = max(1, 4 * PIXELS_AT_ONCE // (self.geometry.views * self.geometry.columns))
        for row in range(rows.start, rows.stop):
            if row not in self._known:
                self._judge(self.inner.read(slice(row, min(row + count, rows.stop)))[0], row)
            (offsets, partial), own = self._known[row], values[:, row - rows.start]
            own -= offsets
            for stripe in partial:
                own[:, stripe.columns] -= stripe.offsets(self._finder.times[views])
        values[~self.used[views]] = 0
        return values, valid

    @cached_property
    def _finder(self) -> StripeFinder:
        return StripeFinder(self.found.geometry, self.found.used)

    def _judge(self, values: Values, first: int) -> None:
        """Of all views of the rows from `first` on."""
        for row, sinogram in enumerate(values.swapaxes(0, 1), first):
            if row not in self._known:
                offsets, partial = self._finder(sinogram, row)
                offsets -= ndimage.gaussian_filter1d(offsets, 2 * self.value / self.binning)
                self._known[row] = offsets.astype(np.float32), partial


def _can_be_judged(found: Calibration) -> bool:
    """Under a slanted axis, a row is no sinogram."""
    is_upright = abs(found.geometry.axis_tilt_deg) <= _SLANTED_DEG
    return (
        is_upright
        and found.used.sum() >= _FEWEST_VIEWS
        and found.geometry.columns >= _FEWEST_COLUMNS
    )


def _noise(sinogram: Values) -> float:
    """From differences both ways, which leave no stripe. It is never quite zero."""
    some = sinogram[:256].astype(float)
    sizes = np.abs(np.diff(np.diff(some, axis=0), 3)) / np.sqrt(40)
    return max(float(np.quantile(sizes, 0.7)) / 1.036, 1e-3 * float(np.ptp(some)), 1e-30)
