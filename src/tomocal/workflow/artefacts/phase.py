"""The fringes of propagation-based phase contrast, and Paganin's filter."""

import math
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize

from tomocal.calibration.direct import PIXELS_AT_ONCE, telling_rows
from tomocal.calibration.result import Artefact, Calibration
from tomocal.geometry.sampling import spread_views
from tomocal.scans import PreparedScan
from tomocal.scans.frames import ALL
from tomocal.scans.preparation.rows import Mask, Values
from tomocal.workflow.artefacts.corrected import CorrectedScan, absorbs, rounded

# In lengths of the filter: beyond this, its kernel has died away.
_REACH = 7
_KEPT_VALUES = 2**26
_MOST_ATTENUATION = 30.0
_ROWS, _VIEWS = 3, 128
# A fringe is this many noises deep and this share of the object's height, at so many of its edges.
_NOISES, _LEAST_DEPTH, _FRINGED = 4.0, 0.02, 0.25
# The object begins at this share of its height.
_RISEN = 0.05
# Resampled or sharpened views ring as much as this filter would undo.
_SHORTEST_PX = 0.7
# The detector's blur has done the rest of the filter's work.
_UNBLURRED = 0.9


def paganin(values: Values, length_px: float) -> Values:
    """−log of the transmission under 1/(1 + length²·k²), for (view, row, column)."""
    rows, columns = (np.pi * np.arange(side, dtype="f4") / side for side in values.shape[1:])
    spectrum = fft.dctn(np.exp(-values.clip(-_MOST_ATTENUATION, _MOST_ATTENUATION)), axes=(1, 2))
    spectrum /= 1 + np.float32(length_px**2) * (rows[:, None] ** 2 + columns**2)
    return -np.log(fft.idctn(spectrum, axes=(1, 2)).clip(1e-7))


@dataclass(frozen=True, eq=False, kw_only=True)
class Retrieved(CorrectedScan):
    """`value` is the filter's length in the input's pixels."""

    setting = "phase"
    _kept: list[tuple[range, Values, Mask]] = field(default_factory=list, repr=False)

    @classmethod
    def chosen(cls, scan: PreparedScan, found: Calibration, setting: Any) -> Artefact | None:
        if scan.fresnel_px and scan.settings.delta_beta:
            setting = rounded(scan.fresnel_px * math.sqrt(scan.settings.delta_beta), 4)
        return super().chosen(scan, found, setting)

    @classmethod
    def described(cls, scan: PreparedScan, value: float) -> str:
        ratio = f", or δ/β = {(value / scan.fresnel_px) ** 2:,.0f}" if scan.fresnel_px else ""
        return f"Paganin's filter with a length of {value:g} px{ratio}"

    @classmethod
    def sought(cls, scan: PreparedScan, found: Calibration) -> tuple[float, str] | None:
        """Too short a filter leaves the air beside an edge below zero, and too long a one above."""
        if not absorbs(scan) or scan.is_tilt_series:
            return None
        views = spread_views(found.geometry.angles_deg, found.used, _VIEWS)
        rows = telling_rows(scan.row_signal, found.geometry, _ROWS)
        lines = np.concatenate([scan.read(slice(row, row + 1))[0][views] for row in rows])
        lines = np.concatenate([lines, lines[..., ::-1]])
        line, air, depth = _air_beside_fringes(lines[:, 0])
        # A stripe may lie beside one edge that stands still, but hardly beside both.
        if np.bincount(2 * line // len(lines), minlength=2).min() < _FRINGED * len(lines) / 2:
            return None

        @cache
        def level(length: float) -> float:
            return float(np.median(paganin(lines[line], length)[np.arange(len(line)), 0, air]))

        longest = lines.shape[-1] / 8
        lengths = _SHORTEST_PX * 1.2 ** np.arange(math.log(longest / _SHORTEST_PX, 1.2))
        for shorter, longer in pairwise(lengths):
            if level(shorter) < 0 <= level(longer):
                length = rounded(
                    _UNBLURRED * optimize.brentq(level, shorter, longer) * scan.binning
                )
                return (
                    length,
                    f"The fringes in the air are {math.expm1(depth):.0%} brighter than it",
                )
        return None

    def _read(self, rows: slice, views: slice) -> tuple[Values, Mask]:
        geometry = self.geometry
        if range(geometry.views)[views] != range(geometry.views):
            return self._filtered(rows, views)
        # A few rows draw on many, so a thick block of them is kept.
        if not any(rows.start in kept and rows.stop - 1 in kept for kept, _, _ in self._kept):
            self._kept.clear()
            count = min(_KEPT_VALUES // (geometry.views * geometry.columns), 8 * self._reach)
            block = range(geometry.rows or 1)[rows.start : max(rows.stop, rows.start + count)]
            self._kept.append((block, *self._filtered(slice(block.start, block.stop), ALL)))
        kept, values, valid = self._kept[0]
        part = slice(rows.start - kept.start, rows.stop - kept.start)
        return values[:, part].copy(), valid[:, part].copy()

    @property
    def _reach(self) -> int:
        return math.ceil(_REACH * self.value / self.binning)

    def _filtered(self, rows: slice, views: slice) -> tuple[Values, Mask]:
        geometry, first = self.geometry, max(0, rows.start - self._reach)
        around = slice(first, min(geometry.rows or 1, rows.stop + self._reach))
        wanted, inside = range(geometry.views)[views], slice(rows.start - first, rows.stop - first)
        shape = len(wanted), rows.stop - rows.start, geometry.columns
        values, valid = np.empty(shape, np.float32), np.empty(shape, bool)
        count = max(1, PIXELS_AT_ONCE // ((around.stop - first) * geometry.columns))
        for at in range(0, len(wanted), count):
            some = wanted[at : at + count]
            read, measured = self.inner.read(
                around, slice(some.start, None if some.stop < 0 else some.stop, some.step)
            )
            values[at : at + count] = paganin(read, self.value / self.binning)[:, inside]
            valid[at : at + count] = measured[:, inside]
        return values, valid


def _air_beside_fringes(lines: Values) -> tuple[NDArray[np.intp], NDArray[np.intp], float]:
    """The lines that dip just before they rise, a column just outside each dip, and their depth."""
    smooth, columns = ndimage.gaussian_filter1d(lines, 0.5), np.arange(lines.shape[1])
    # Across the columns, so that stripes count as noise.
    noise = np.quantile(np.median(np.abs(np.diff(smooth)), axis=0), 0.15) / 0.95
    least = max(_NOISES * noise, _LEAST_DEPTH * np.median(lines.max(axis=1)))
    rises = np.argmax(smooth > _RISEN * np.median(lines.max(axis=1)) + least, axis=1)[:, None]
    deepest = np.where(columns < rises, smooth, 0).argmin(axis=1)[:, None]
    depths = -np.take_along_axis(smooth, deepest, 1)
    calm = (columns < deepest) & (smooth > -0.2 * depths)
    air = np.where(calm, columns, -1).max(axis=1, keepdims=True) - 1
    further = np.where(columns < 2 * air - deepest, np.abs(smooth), 0).max(axis=1, keepdims=True)
    is_fringe = (depths > np.maximum(least, 1.5 * further)) & (
        rises - deepest <= 2 * (deepest - air)
    )
    line = np.flatnonzero(is_fringe & (2 * air - deepest >= 2))
    return line, air[line, 0], float(np.median(depths[line])) if line.size else 0.0
