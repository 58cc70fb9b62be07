"""The regularised volume where rays cross slices. A slab is solved with all that its rays meet."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.direct import Measurements
from tomocal.calibration.result import Calibration, Regularisation
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.vectors import slice_heights
from tomocal.operators.devices import slab_bytes
from tomocal.scans import PreparedScan
from tomocal.workflow.fbp_slabs import in_steps
from tomocal.workflow.regularised import OVERLAP, Windows
from tomocal.workflow.source import ScanSource

# The solver's bytes for each voxel and each measurement.
_PER_VOXEL, _PER_PIXEL = 60, 70
# Slabs are made thinner only while that saves this share of the memory.
_SAVING = 0.3
_THINNEST = 16


class VolumeWindows(Windows):
    """Slices count as the result's do, and go on past both of its ends."""

    @cached_property
    def step(self) -> int:
        step, devices = self.calibration.geometry.rows or 1, self.scan.devices
        while step >= 2 * _THINNEST:
            half, needed = _THINNEST * math.ceil(step / 2 / _THINNEST), self.bytes_needed(step)
            suits = needed <= slab_bytes(*devices) and len(self.slabs(step)) >= len(devices)
            if suits or self.bytes_needed(half) > needed * (1 - _SAVING):
                break
            step = half
        return step

    def slabs(self, step: int) -> list[slice]:
        return in_steps(self.calibration.geometry.rows or 1, step)

    def bytes_needed(self, step: int) -> int:
        geometry = self.calibration.geometry
        return max(
            _PER_VOXEL * len(slices) * self.chosen.size**2
            + _PER_PIXEL * len(rows) * geometry.views * geometry.columns
            for rows, slices in map(self.around, self.slabs(step))
        )

    def around(self, slab: slice) -> tuple[range, range]:
        """The rows that show the object in `slab`, and all slices that those rows show."""
        slices, (firsts, lasts) = self._slices, self._shadows
        near = (slices >= slab.start - OVERLAP) & (slices < slab.stop + OVERLAP)
        first = max(0, math.floor(firsts[near].min(initial=1e9)))
        stop = min(self.calibration.geometry.rows or 1, math.ceil(lasts[near].max(initial=-1)) + 1)
        met = slices[(lasts > first - 2) & (firsts < stop + 1)]
        if first >= stop or not met.size:
            return range(0), range(0)
        return range(first, stop), range(met[0], met[-1] + 1)

    def nearest(self, row: int) -> slice:
        inside = int(np.clip(row, self._slices[0], self._slices[-1]))
        return slice(inside, inside + 1)

    def _window(self, rows: slice, slices: range) -> tuple[Measurements, ScanGeometry, ImageGrid]:
        found, whole = self.calibration, self.calibration.geometry
        lowered = whole.shift_v_px + ((whole.rows or 1) - rows.start - rows.stop) / 2
        grid = VolumeGrid(
            self.chosen.size,
            found.grid.pixel_size,
            slices=len(slices),
            middle=float(self._heights(np.array(slices)).mean()),
            is_filled=self.chosen.filled,
        )
        data = ScanSource(self.scan).read(rows, slice(None))
        return data, replace(whole, rows=rows.stop - rows.start, shift_v_px=lowered), grid

    def _heights(self, slices: NDArray[np.int64]) -> NDArray[np.float64]:
        found = self.calibration
        return slice_heights(found.geometry)[0] + slices * found.grid.pixel_size

    @cached_property
    def _slices(self) -> NDArray[np.int64]:
        """Those that hold the object."""
        ends = np.array([self.chosen.lowest, self.chosen.highest]) - self._heights(np.zeros(1, int))
        first, last = np.round(ends / self.calibration.grid.pixel_size).astype(int)
        return np.arange(first, last + 1)

    @cached_property
    def _shadows(self) -> list[NDArray[np.float64]]:
        """The first and the last row on which any view shows each of `_slices`."""
        found, turn = self.calibration, np.linspace(0, 2 * np.pi, 32, endpoint=False)
        rim = self.chosen.size / 2 * found.grid.pixel_size * np.stack([np.cos(turn), np.sin(turn)])
        heights, geometry = self._heights(self._slices), found.geometry.select_views(found.used)
        knots = np.linspace(heights[0], heights[-1], 17)
        rows = [pixels_of(geometry, np.vstack([rim, z + 0 * turn]))[:, 1] for z in knots]
        return [np.interp(heights, knots, end(rows, (1, 2))) for end in (np.min, np.max)]


def windows_of(scan: PreparedScan, found: Calibration, chosen: Regularisation) -> Windows:
    return (VolumeWindows if found.geometry.crosses_slices else Windows)(scan, found, chosen)
